"""Choosing the reader for a time column, and the readers of times of day and of bare numbers."""

import datetime
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np

from jaxmhe.logs.dialect import DATE_ORDERS, NUMBER_FORMATS, Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, HEAD_ROWS
from jaxmhe.logs.numbers import NumberReader, as_number, marks_of, plain
from jaxmhe.logs.timing import counts, zones
from jaxmhe.logs.timing.date_reader import DateReader
from jaxmhe.logs.timing.dates import DAY, nanoseconds_of_day
from jaxmhe.logs.timing.reader import StampReader
from jaxmhe.logs.timing.scale import SERIAL, Scale
from jaxmhe.logs.wording import bad_cell, quoted


def reader_for(name: str, cells: np.ndarray, rows: np.ndarray, dialect: Dialect, file_mark: str | None) -> StampReader:
    """The reader of a column that starts with these cells."""
    form = counts.compact_format(name, cells[:CHUNK_ROWS].tolist(), dialect) or dialect.date_format
    home = None if dialect.timezone is None else zones.chosen_zone(dialect.timezone)
    first, has_pattern = str(cells[0]), "%" in str(form)
    if not has_pattern and marks_of(first):
        reader = _CountReader(name, cells[:HEAD_ROWS].tolist(), NumberReader(name, dialect, file_mark), form, home)
    elif form in NUMBER_FORMATS:
        raise bad_cell(rows[0], name, first, f"is not a number, so --date-format {form} does not fit.")
    elif not has_pattern and nanoseconds_of_day(first) is not None:
        reader = _ClockReader(name, Scale("clock", 10**9))
        if first.count(":") == 1 and form is None:
            reader.notes.append(f"Read {quoted(first)} as hours and minutes. If not, pass --date-format '%M:%S'.")
    else:
        reader = DateReader(name, cells, int(rows[0]), form, home)
    if home is not None and not reader.scale.is_dated:
        raise ValueError(f"--timezone has no effect, as {quoted(name)} holds no dates. Add them with another --time.")
    return reader


class _ClockReader(StampReader):
    def _read(self, cells: list[str], rows: list[int]) -> np.ndarray:
        ticks = self._before[-1:].tolist()
        for cell, row in zip(cells, rows, strict=True):
            tick = nanoseconds_of_day(cell)
            if tick is None:
                raise self._not_a_time(cell, row)
            if ticks and tick < DAY:  # take the nearest day, to pass midnight
                tick += max(round((ticks[-1] - tick) / DAY), 0) * DAY
            ticks.append(tick)
        self._before = np.array(ticks[-1:], np.int64)
        return np.array(ticks[-len(cells) :], np.int64)


class _CountReader(StampReader):
    """Serial days in a zone become dates, since an hour of them comes twice."""

    def __init__(
        self, name: str, cells: list[str], numbers: NumberReader, form: str | None, home: datetime.tzinfo | None
    ) -> None:
        scale, notes = counts.scale_of(name, [number for number in map(as_number, cells) if number is not None], form)
        super().__init__(name, Scale("date", 10**9, home) if scale == SERIAL and home else replace(scale, zone=home))
        self._numbers, self.notes = numbers, notes
        if form in DATE_ORDERS:
            notes.append(f"--date-format {form} has no effect, as {quoted(cells[0])} is no such date.")

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ticks = super().read(cells, rows)
        if self.scale.kind != "date" or self.scale.zone is None:
            return ticks
        for index in np.flatnonzero(~((ticks > 0) & (ticks < counts.SERIAL_RANGE[1]))):
            raise self._not_a_time(cells[index], rows[index])
        return self._localised((SERIAL.wall(ticks) + 500_000) // 10**6 * 10**6, self.scale.zone, cells, rows)

    def _read(self, cells: list[str], rows: list[int]) -> np.ndarray:
        with suppress(ValueError, OverflowError):
            return np.array([int(cell) for cell in cells], np.int64)
        ticks = self._numbers.read(cells, rows)
        for index in np.flatnonzero(np.isnan(ticks)):
            raise self._not_a_time(cells[index], rows[index])
        if 2**53 < np.abs(ticks).max() < 2**63:  # too many digits for a float, written as 1,732,... or ...934.0
            return np.array([int(Decimal(plain(cell, marks_of(cell)[0]))) for cell in cells], np.int64)
        return ticks
