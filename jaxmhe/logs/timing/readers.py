"""Choosing the reader for a time column, and the readers of times of day and of bare numbers."""

from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np

from jaxmhe.logs.dialect import DATE_ORDERS, NUMBER_FORMATS, Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, HEAD_ROWS
from jaxmhe.logs.numbers import NumberReader, as_number, possible_marks, python_spelling
from jaxmhe.logs.timing import counts, zones
from jaxmhe.logs.timing.date_reader import DateReader
from jaxmhe.logs.timing.dates import DAY, MILLISECOND, SECOND, nanoseconds_of_day
from jaxmhe.logs.timing.scale import SERIAL, SERIAL_2100, TimeScale
from jaxmhe.logs.timing.stamp_reader import StampReader
from jaxmhe.logs.wording import cell_error, quoted


def choose_reader(
    name: str, cells: np.ndarray, rows: np.ndarray, dialect: Dialect, file_mark: str | None, serial: TimeScale = SERIAL
) -> StampReader:
    """Make the reader for a column that starts with these cells. `file_mark` is the file's decimal mark."""
    date_format = counts.find_compact_pattern(name, cells[:CHUNK_ROWS].tolist(), dialect) or dialect.date_format
    has_pattern = date_format is not None and "%" in date_format
    user_zone = None if dialect.timezone is None else zones.parse_user_zone(dialect.timezone)
    first = str(cells[0])

    if not has_pattern and possible_marks(first):
        numbers = [number for number in map(as_number, cells[:HEAD_ROWS].tolist()) if number is not None]
        scale, notes = counts.find_scale(name, numbers, date_format, serial)
        reader = _CountReader(name, replace(scale, zone=user_zone), NumberReader(name, dialect, file_mark))
        reader.notes += notes
        if date_format in DATE_ORDERS:
            reader.notes.append(f"--date-format {date_format} has no effect, as {quoted(first)} is no such date.")
    elif date_format in NUMBER_FORMATS:
        raise cell_error(rows[0], name, first, f"is not a number, so --date-format {date_format} does not fit.")
    elif not has_pattern and nanoseconds_of_day(first) is not None:
        reader = _ClockReader(name, TimeScale("clock", SECOND))
        if first.count(":") == 1 and date_format is None:
            reader.notes.append(f"Read {quoted(first)} as hours and minutes. If not, pass --date-format '%M:%S'.")
    else:
        reader = DateReader(name, cells, int(rows[0]), date_format, user_zone)

    if user_zone is not None and not reader.scale.is_dated:
        raise ValueError(f"--timezone has no effect, as {quoted(name)} holds no dates. Add them with another --time.")
    return reader


class _ClockReader(StampReader):
    """Reads times of day with no date. Each takes the day that is nearest to the last, so a log may pass midnight."""

    def _read_chunk(self, cells: list[str], rows: list[int]) -> np.ndarray:
        ticks = self._last_ticks[-1:].tolist()
        for cell, row in zip(cells, rows, strict=True):
            tick = nanoseconds_of_day(cell)
            if tick is None:
                raise self._not_a_time(cell, row)
            if ticks and tick < DAY:  # 24 hours or more are an elapsed time
                days = max(round((ticks[-1] - tick) / DAY), 0)
                tick += days * DAY
            ticks.append(tick)
        self._last_ticks = np.array(ticks[-1:], np.int64)
        return np.array(ticks[-len(cells) :], np.int64)


class _CountReader(StampReader):
    """Reads bare numbers. Serial days in a zone become dates, since an hour of them comes twice."""

    def __init__(self, name: str, scale: TimeScale, number_reader: NumberReader) -> None:
        becomes_date = scale.kind == "serial" and scale.zone is not None
        super().__init__(name, TimeScale("date", SECOND, scale.zone) if becomes_date else scale)
        self._scale_of_numbers = scale
        self._number_reader = number_reader

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        numbers = super().read(cells, rows)
        if self.scale.kind != "date" or self.scale.zone is None:
            return numbers
        is_valid = (numbers > 0) & (numbers < SERIAL_2100)
        if not is_valid.all():
            index = int(np.argmin(is_valid))
            raise self._not_a_time(cells[index], rows[index])
        milliseconds = (self._scale_of_numbers.to_wall(numbers) + MILLISECOND // 2) // MILLISECOND
        return self._localise(milliseconds * MILLISECOND, self.scale.zone, cells, rows)

    def _read_chunk(self, cells: list[str], rows: list[int]) -> np.ndarray:
        with suppress(ValueError, OverflowError):
            return np.array([int(cell) for cell in cells], np.int64)
        ticks = self._number_reader.read(cells, rows)
        is_missing = np.isnan(ticks)
        if is_missing.any():
            index = int(np.argmax(is_missing))
            raise self._not_a_time(cells[index], rows[index])
        if 2**53 < np.abs(ticks).max() < 2**63:  # too many digits for a float, written as 1,732,... or ...934.0
            return np.array([_exact_integer(cell) for cell in cells], np.int64)
        return ticks


def _exact_integer(cell: str) -> int:
    return int(Decimal(python_spelling(cell, possible_marks(cell)[0])))
