"""Reading a log that is still being written, one line at a time."""

import codecs
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.columns import Request, usable_scales
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.limits import HEAD_ROWS, MAX_LINE
from jaxmhe.logs.numbers import NumberReader
from jaxmhe.logs.tables.layout import Layout
from jaxmhe.logs.tables.records import find_delimiter, is_value, split
from jaxmhe.logs.tables.rows import RowRules
from jaxmhe.logs.tables.source import LEGACY_ENCODING, encoding_of, format_of, is_utf8
from jaxmhe.logs.tables.text import cleaned, lay_out
from jaxmhe.logs.timing.pace import Pace
from jaxmhe.logs.wording import counted, quoted


@dataclass(frozen=True, eq=False)
class Row:
    """One sample of a stream, or with `skipped` a line that must not reach the estimator."""

    y: float  # NaN for a gap
    u: NDArray[np.float64]  # (inputs,)
    time: str | None = None
    note: str | None = None
    skipped: bool = False
    scale: float | None = None


def follow_rows(
    stream: BinaryIO,
    y: str | None,
    u: Sequence[str] = (),
    time: str | None = None,
    dialect: Dialect = AUTOMATIC,
    *,
    scale: str | None = None,
) -> Iterator[Row]:
    """Yield each row as soon as its line arrives. Once the columns are found, a bad line is a gap with a note."""
    request = Request(y, tuple(u), time, scale=scale)
    lines = _lines(stream, dialect.encoding)
    head, delimiter, layout = _await_data(lines, request, dialect)
    reader = _LineReader(delimiter, layout, request, dialect)
    notes = layout.notes
    for number, line in enumerate(chain(head[layout.first_row - 1 :], lines), layout.first_row):
        for row in reader.rows(number, line):
            row = row if scale is None else replace(row, u=row.u[:-1], scale=float(row.u[-1]))
            yield replace(row, note=" ".join([*notes, row.note or ""]).strip()) if notes else row
            notes = []


def _lines(stream: BinaryIO, declared: str | None) -> Iterator[str]:
    """Decoded lines. TextIOWrapper would need the encoding before the first line has shown it."""
    data = stream.readline(MAX_LINE)
    if format_of(data) != "text":
        raise ValueError("--follow reads lines of text, not .xlsx or .mat. Leave it out to read this file.")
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


class _LineReader:
    """Turns lines into rows, remembering the last inputs and the last time."""

    def __init__(self, delimiter: str, layout: Layout, request: Request, dialect: Dialect) -> None:
        self._delimiter = delimiter
        self._positions, self._time_position = request.locate(layout.names)
        self._names = [layout.names[position] for position in self._positions]
        self._readers = [NumberReader(name, dialect, layout.decimal) for name in self._names]
        self._rules = RowRules(layout, dialect, pads=False)
        self._pace = Pace(layout.names[self._time_position or 0], dialect, layout.decimal)
        self._inputs = np.full(len(self._positions) - 1, np.nan)
        self._scaled = request.scale is not None

    def rows(self, number: int, line: str) -> Iterator[Row]:
        """The gaps for any samples dropped before a line, then its own row."""
        try:
            cells = self._rules.sample(*next(split([line], self._delimiter, number)))
        except ValueError as error:
            yield self._bad_line(error, self._pace.assume())
            return
        if cells is None:
            return
        time, notes = None, []
        if self._time_position is not None:
            arrival = self._pace.place(cells[self._time_position].strip(), number)
            if arrival.verdict == "skip":
                yield Row(math.nan, np.nan_to_num(self._inputs), arrival.time, arrival.note, skipped=True)
                return
            if arrival.verdict == "bad":
                yield self._bad_line(arrival.note, arrival.time)
                return
            time, notes = arrival.time, [arrival.note] if arrival.note else []
            for index, stamp in enumerate(arrival.dropped):
                note = f"Filled in {counted(len(arrival.dropped), 'dropped sample')} before row {number}."
                yield self._row(math.nan, stamp, [] if index else [note])
        yield self._sample(number, cells, time, notes)

    def _sample(self, number: int, cells: list[str], time: str | None, notes: list[str]) -> Row:
        chosen = zip(self._readers, self._positions, strict=True)
        try:
            values = np.concatenate([reader.read([cells[position]], [number]) for reader, position in chosen])
            if self._scaled:
                values[-1:] = usable_scales(values[:1], values[-1:], self._names[-1], [number])
        except ValueError as error:
            return self._bad_line(error, time)
        is_empty = np.isnan(values[1:])
        held = [quoted(name) for name, empty in zip(self._names[1:], is_empty, strict=True) if empty]
        if held:
            notes.append(f"Row {number} has no value for input {', '.join(held)}; the last one is held.")
        self._inputs = np.where(is_empty, self._inputs, values[1:])
        return self._row(float(values[0]), time, notes)

    def _bad_line(self, problem: object, time: str | None) -> Row:
        return self._row(math.nan, time, [f"{problem} The line was taken as a gap."])

    def _row(self, y: float, time: str | None, notes: list[str]) -> Row:
        is_early = bool(np.isnan(self._inputs).any())
        if is_early:
            notes = [*notes, "It is skipped, as there is no earlier input to hold."]
        return Row(y, np.nan_to_num(self._inputs), time, " ".join(notes) or None, skipped=is_early)
