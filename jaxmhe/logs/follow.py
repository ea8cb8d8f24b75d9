"""Reading a log that is still being written, one line at a time."""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import BinaryIO

from jaxmhe.logs.columns import Request, requested
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.limits import HEAD_ROWS, MAX_LINE
from jaxmhe.logs.lines import LineReader, Row
from jaxmhe.logs.tables.layout import Layout
from jaxmhe.logs.tables.records import find_delimiter, is_value, split
from jaxmhe.logs.tables.source import LEGACY_ENCODING, encoding_of, format_of, is_utf8
from jaxmhe.logs.tables.text import cleaned, lay_out


def follow_rows(
    stream: BinaryIO,
    y: str | Sequence[str] | None,
    u: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    dialect: Dialect = AUTOMATIC,
    *,
    scale: str | None = None,
    tag: str | None = None,
    value: str | None = None,
) -> Iterator[Row]:
    """Yield each row as soon as its line arrives. Once the columns are found, a bad line is a gap with a note."""
    return follow_request(stream, requested(y, u, time, scale, tag, value), dialect)


def follow_request(
    stream: BinaryIO, request: Request, dialect: Dialect, expected: float | None = None
) -> Iterator[Row]:
    """`expected` is the sample time of a model, for a dialect that gives none."""
    if request.tag is not None and request.y is None:
        raise ValueError("Choose the output's tag with --y.")
    lines = map(request.shielded, _lines(stream, dialect.encoding))
    head, delimiter, layout = _await_data(lines, request, dialect)
    reader = LineReader(delimiter, layout, request, dialect, expected)
    notes = layout.notes
    for number, line in enumerate(chain(head[layout.first_row - 1 :], lines), layout.first_row):
        for row in reader.rows(number, line):
            row = row if request.scale is None else replace(row, u=row.u[:-1], scale=float(row.u[-1]))
            yield replace(row, note=" ".join([*notes, row.note or ""]).strip()) if notes else row
            notes = []


def _lines(stream: BinaryIO, declared: str | None) -> Iterator[str]:
    """Decoded lines. TextIOWrapper would need the encoding before the first line has shown it."""
    data = stream.readline(MAX_LINE)
    if format_of(data) != "text":
        raise ValueError("--follow reads lines of text, and this file is none. Leave it out, or unpack gzip with zcat.")
    encoding = encoding_of(data, declared)
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    unit = len("\n\n".encode(encoding)) - len("\n".encode(encoding))
    text = ""
    while data:
        if len(data) % unit:  # readline stops inside a little-endian line end
            data += stream.read(-len(data) % unit)
        is_legacy = declared is None and encoding == "utf-8" and not is_utf8(data)  # the first line may be ASCII
        text = (text + (data.decode(LEGACY_ENCODING, "replace") if is_legacy else decoder.decode(data)))[-MAX_LINE:]
        if text.endswith("\n"):
            yield from map(cleaned, text.rstrip("\r\n").split("\r"))
            text = ""
        data = stream.readline(MAX_LINE)
    if cleaned(text):
        yield from map(cleaned, text.rstrip("\r").split("\r"))


def _await_data(lines: Iterator[str], request: Request, dialect: Dialect) -> tuple[list[str], str, Layout]:
    """Read up to the first row of data. Lines such as 'Rate,10' or 'Heater 1' above it only look like one."""
    head: list[str] = []
    numeric_lines = 0
    for line in lines:
        head.append(line)
        if len(head) <= (dialect.header_row or 0):
            continue
        _, cells = next(split([line], find_delimiter([line], dialect), strict=False))
        numeric_lines += 2 * sum(map(is_value, cells)) > len(cells)
        with suppress(ValueError):
            _, layout = lay_out(head, request, dialect)
            request.locate(layout.names)
            has_settled = numeric_lines > 0 or len(head) >= layout.first_row + 3
            if layout.header is not None or dialect.header_row == 0 or has_settled:
                break
        if numeric_lines == 2 or len(head) > HEAD_ROWS + (dialect.header_row or 0):
            break
    return head, *lay_out(head, request, dialect)
