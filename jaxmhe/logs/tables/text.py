"""Reading CSV, TSV and space-separated text."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import IO

from jaxmhe.logs.columns import Request, Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import HEAD_ROWS, MAX_LINE, MAX_ROWS, check_rows
from jaxmhe.logs.tables.layout import Layout, find_layout
from jaxmhe.logs.tables.records import BLANKS, WORDS, find_delimiter, is_comment, is_value, split
from jaxmhe.logs.tables.rows import collect
from jaxmhe.logs.tables.source import BLOCK, LEGACY_ENCODING, encoding_of
from jaxmhe.logs.wording import counted, quoted

_GROUPED = re.compile(r"(?<![\d.:])\d{1,3}\.\d{3}(?![\d.])")  # a point in a date or a time leaves no doubt


def read_text(stream: IO[bytes], request: Request, dialect: Dialect) -> Table:
    """The chosen columns of a seekable stream of delimited text."""
    encoding = encoding_of(stream.read(BLOCK), dialect.encoding)
    stream.seek(0)
    line_count = sum(block.count(b"\n") for block in iter(partial(stream.read, BLOCK), b""))
    check_rows(line_count - 1)
    stream.seek(0)
    with io.TextIOWrapper(stream, encoding, errors="replace") as text:  # type: ignore[type-var]
        lines = _Lines(text)
        rest = iter(lines) if request.tag is None else map(request.shielded, lines)
        head = list(islice(rest, HEAD_ROWS + min(dialect.header_row or 0, MAX_ROWS)))
        delimiter, layout = lay_out(head, request, dialect)
        body = chain(head[layout.first_row - 1 :], rest)
        table = collect(
            split(body, delimiter, layout.first_row), layout, request, dialect, pads=delimiter not in BLANKS
        )
    if not lines.last.endswith("\n") and not is_comment(lines.last):
        table.notes.extend(_check_ending(lines.last, lines.before_last, lines.count, delimiter))
    if encoding == LEGACY_ENCODING and dialect.encoding is None and not "".join(layout.names).isascii():
        table.notes.append("The file is not UTF-8, so it was read as Windows-1252. If names look odd, set --encoding.")
    if dialect.decimal is None:
        table.notes.extend(_decimal_doubts(head[layout.first_row - 1 :], delimiter, layout))
    return table


def lay_out(head: list[str], request: Request, dialect: Dialect) -> tuple[str, Layout]:
    """The delimiter and the layout of a file that starts with these lines."""

    def with_(delimiter: str) -> tuple[str, Layout]:
        return delimiter, find_layout(list(split(head, delimiter, strict=False)), request, dialect, delimiter in BLANKS)

    delimiter, layout = with_(find_delimiter(head, dialect))
    stamps = sum(" " in cell and is_value(cell) for cell in layout.example) if delimiter == " " else 0
    # A date and its time of day are two columns if the header has a name for each, or else if --time joins columns.
    if stamps and (len(layout.names) >= len(layout.example) + stamps if layout.header else len(request.time) > 1):
        return with_(WORDS)
    return delimiter, layout


def cleaned(line: str) -> str:
    """A line without byte-order marks, the end-of-file mark of DOS, or the zeros that a power cut leaves."""
    return line.strip("\ufeff\x1a\0")


class _Lines:
    """The lines of a text, remembering how it ends."""

    def __init__(self, text: IO[str]) -> None:
        self._text = text
        self.last = self.before_last = ""
        self.count = 0

    def __iter__(self) -> Iterator[str]:
        while line := self._text.readline(MAX_LINE):
            self.count += 1
            if len(line) == MAX_LINE:
                raise ValueError(f"Row {self.count} is over {MAX_LINE:,} characters long. Put one sample on each row.")
            line = cleaned(line)
            self.before_last, self.last = self.last, line
            yield line


def _check_ending(last: str, before_last: str, row: int, delimiter: str) -> list[str]:
    """Look for signs that a last line with no line end was cut off."""
    cells, above = (next(split([line], delimiter, strict=False))[1] for line in (last, before_last))
    if not any(map(is_value, cells)) or not any(map(is_value, above)):
        return []
    if len(cells) < len(above):
        raise ValueError(
            f"The file looks cut off: its last row, {row}, ends after {counted(len(cells), 'cell')} of {len(above)}. "
            "Copy the file again, or delete that row."
        )
    if len(cells[-1].strip(" -")) < len(above[-1].strip(" -")):
        return [f"The file stops at {quoted(cells[-1])} in row {row} with no line end. Check that it is not cut off."]
    return []


def _decimal_doubts(lines: list[str], delimiter: str, layout: Layout) -> list[str]:
    """Say which way was taken where the numbers can be read in two."""
    text = "".join(lines)
    if layout.decimal is None and delimiter == ";" and _GROUPED.search(text) and len(layout.names) > 1:
        return ["Took the points in numbers as decimal marks. If they separate thousands, pass --decimal ','."]
    if layout.decimal == "," and len(layout.names) == 1 and '"' not in text:
        return ["Took the commas as decimal marks in one column. If they separate two columns, pass --delimiter ','."]
    if layout.header is None and delimiter == "," and len(layout.names) == 2 and "." not in text:
        return ["Took the commas as separating two columns. If they are decimal marks, pass --decimal ','."]
    return []
