"""A time column as ticks that can be subtracted."""

import datetime
import re
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxmhe.logs.dialect import DATE_ORDERS, Dialect
from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.numbers import NumberReader, as_number, marks_of, plain
from jaxmhe.logs.timing import counts, zones
from jaxmhe.logs.timing.dates import DAY, as_iso, looks_like_date, nanoseconds_of_day, order_of, period_start
from jaxmhe.logs.timing.scale import SERIAL, Scale
from jaxmhe.logs.wording import bad_cell, quoted

_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?!24)\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[-+]\d\d:\d\d)?")
_LONG_YEAR = re.compile(r"^[^:]*\d{4}")
_OFFSET = re.compile(r"(?:Z|[-+]\d\d(?::?\d\d)?)$")


def is_stamp(text: str) -> bool:
    """Whether text is a date, a time of day, a month or a quarter."""
    return looks_like_date(zones.split_zone(text)[0]) or bool(period_start(text))


class StampReader:
    """Reads a time column whose first cells are `cells`; later ones must be of the same kind."""

    def __init__(self, name: str, cells: np.ndarray, rows: np.ndarray, dialect: Dialect, file_mark: str | None) -> None:
        self._name = name
        self._numbers = NumberReader(name, dialect, file_mark)
        self._format = counts.compact_format(name, cells[:CHUNK_ROWS].tolist(), dialect) or dialect.date_format
        self._home = self._local = None if dialect.timezone is None else zones.chosen_zone(dialect.timezone)
        self._names_zone, self._offset = False, None  # what the stamps themselves say of their zone
        self._before = np.zeros(0, np.int64)  # the last ticks, which settle midnight and the hour that comes twice
        self._has_short_years = False
        self.notes: list[str] = []
        first, has_pattern = str(cells[0]), "%" in str(self._format)
        if not has_pattern and marks_of(first):
            self._start_numbers(cells[:500].tolist())
        elif not has_pattern and nanoseconds_of_day(first) is not None:
            self._read, self.scale = self._read_clocks, Scale("clock", 10**9)
            if first.count(":") == 1 and self._format is None:
                self.notes.append(f"Read {quoted(first)} as hours and minutes. If not, pass --date-format '%M:%S'.")
        elif self._format in ("serial", "number"):
            raise bad_cell(rows[0], name, first, f"is not a number, so --date-format {self._format} does not fit.")
        else:
            self._start_dates(cells, int(rows[0]))
        if self._home is not None and not self.scale.is_dated:
            raise ValueError(
                f"--timezone has no effect, as {quoted(name)} holds no dates. Add them with another --time."
            )

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The ticks of `cells`: integers wherever the column allows, so that no digit is lost."""
        chunks = (slice(start, start + CHUNK_ROWS) for start in range(0, len(cells), CHUNK_ROWS))
        ticks = np.concatenate([self._read(cells[chunk].tolist(), rows[chunk].tolist()) for chunk in chunks])
        if self._has_short_years:
            ticks = self._in_one_century(ticks)
        if self.scale.kind != "date" or self._offset is not None or self._local is None:
            return ticks
        instants = zones.in_sequence(ticks, self._local, self._before)
        for index in np.flatnonzero(zones.on_wall(instants, self._local) != ticks):
            if ticks[index] % DAY:  # a bare date stands, even where the clocks skip midnight
                problem = f"never came in {self._local}, whose clocks went forward. If the logger's did not, "
                raise bad_cell(rows[index], self._name, cells[index], problem + "give --timezone its fixed offset.")
        self._before = np.r_[self._before, instants][-2:]
        return instants

    def peek(self, cell: str, row: int) -> float:
        """One cell's tick, which has no bearing on how the next is read."""
        before = self._before
        try:
            return self.read(np.array([cell], object), np.array([row])).item()
        finally:
            self._before = before

    def rewind(self, start: np.ndarray) -> None:
        """Get ready for another series, which begins near the first of these ticks."""
        self._before = start[: int(self.scale.kind == "clock")]

    def _start_numbers(self, cells: list[str]) -> None:
        numbers = [number for number in map(as_number, cells) if number is not None]
        scale, self.notes = counts.scale_of(self._name, numbers, self._format)
        self._read, self.scale = self._read_numbers, replace(scale, zone=self._home)
        if self._format in DATE_ORDERS:
            self.notes.append(f"--date-format {self._format} has no effect, as {quoted(cells[0])} is no such date.")
        if scale.kind == "serial" and self._home is not None:
            self._read, self.scale = self._read_local_serials, Scale("date", 10**9, self._home)

    def _start_dates(self, cells: np.ndarray, row: int) -> None:
        first, pattern = str(cells[0]), str(self._format)
        stamp, suffix = zones.split_zone(first)
        if "%" not in pattern:
            self._names_zone = bool(suffix) and ":" in stamp
        elif zones.zone_named(suffix, self._home) and not re.search(f"%z|%Z|{re.escape(suffix)}", pattern):
            self._names_zone = True
            self._format = pattern + " %z" * isinstance(zones.zone_named(suffix, self._home), datetime.timezone)
        if self._names_zone:
            zone = zones.zone_named(suffix, self._home)
            if zone is None:
                problem = "is in a zone that is unknown or ambiguous. Name its region with --timezone."
                raise bad_cell(row, self._name, first, problem)
            self._local = zone if not isinstance(zone, datetime.timezone) else self._local
        self._format = self._format or self._date_order(cells, row)
        self._has_short_years = "%y" in self._format or not ("%" in self._format or _LONG_YEAR.search(stamp))
        texts, pattern = self._spelled([first])
        with suppress(ValueError, re.error):  # reading the column reports the cell
            self._offset = pd.to_datetime(texts, format=pattern).tz
        self._read, self.scale = self._read_dates, Scale("date", 10**9, self._home or self._local or self._offset)

    def _date_order(self, cells: np.ndarray, row: int) -> str:
        first = str(cells[0])
        if not is_stamp(first):
            raise self._not_a_time(first, row)
        order = "ymd" if first[:4].isdigit() or period_start(first) else order_of(map(self._with_offset, cells))
        if order is None:
            problem = "may have its day or its month first. Choose with --date-format dmy, mdy or ymd."
            raise bad_cell(row, self._name, first, problem)
        if order != "ymd" or (period_start(first) and not re.search(r"\d{4}", first)):
            day = as_iso(self._with_offset(first), order)[:10]
            self.notes.append(f"Read {quoted(first)} as {day}. If not, set --date-format.")
        return order

    def _in_one_century(self, ticks: np.ndarray) -> np.ndarray:
        """Years of two digits stand for 1969 to 2068, but a log that passes from 68 to 69 is all in the past."""
        dates = pd.DatetimeIndex(ticks.astype("datetime64[ns]"))
        leaps = np.flatnonzero(np.abs(np.diff(ticks / DAY)) > 90 * 365)
        if len(leaps) != 1:
            return ticks
        is_late = (np.arange(len(ticks)) <= leaps[0]) == (ticks[leaps[0]] > ticks[leaps[0] + 1])
        dates = dates.where(~is_late, dates - pd.DateOffset(years=100))
        self.notes = [f"Read the years of two digits as {dates.min().year} to {dates.max().year}."]
        return dates.to_numpy().astype("datetime64[ns]").astype(np.int64)

    def _with_offset(self, cell: str) -> str:
        """A stamp whose zone is spelled as an offset, or left off if it is the region of the whole column."""
        stamp, suffix = zones.split_zone(cell) if self._names_zone else (cell, "")
        zone = zones.zone_named(suffix, self._home)
        if isinstance(zone, datetime.timezone):
            return f"{stamp} {zones.offset_text(zone)}"
        return stamp if zone is not None and zone is self._local else cell

    def _spelled(self, cells: list[str]) -> tuple[list[str], str]:
        """The cells, and the pattern by which pandas reads them."""
        order, cells = str(self._format), list(map(self._with_offset, cells)) if self._names_zone else cells
        if order not in DATE_ORDERS:
            return cells, order
        return [cell if _PLAIN_ISO.fullmatch(cell) else as_iso(cell, order) for cell in cells], "ISO8601"

    def _read_dates(self, cells: list[str], rows: list[int]) -> np.ndarray:
        texts, pattern = self._spelled(cells)
        try:
            dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True).tz_localize(None)
        except (ValueError, re.error) as error:
            raise ValueError(f"--date-format {pattern!r} is not a strptime pattern: {error}.") from None
        is_valid = (dates.year > 1677) & (dates.year < 2262)  # the range of 64-bit nanoseconds; NaT fails too
        if not is_valid.all():
            index = int(np.argmin(is_valid))
            raise self._not_a_time(cells[index], rows[index])
        if pattern == "ISO8601":
            for text, cell, row in zip(texts, cells, rows, strict=True):
                if (_OFFSET.search(text, 12) is None) != (self._offset is None):
                    raise bad_cell(row, self._name, cell, "breaks the pattern: give a UTC offset in all rows or none.")
        return dates.to_numpy().astype("datetime64[ns]").astype(np.int64)

    def _read_clocks(self, cells: list[str], rows: list[int]) -> np.ndarray:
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

    def _read_local_serials(self, cells: list[str], rows: list[int]) -> np.ndarray:
        days = self._read_numbers(cells, rows)
        for index in np.flatnonzero(~((days > 0) & (days < counts.SERIAL_RANGE[1]))):
            raise self._not_a_time(cells[index], rows[index])
        return (SERIAL.wall(days) + 500_000) // 10**6 * 10**6

    def _read_numbers(self, cells: list[str], rows: list[int]) -> np.ndarray:
        with suppress(ValueError, OverflowError):
            return np.array([int(cell) for cell in cells], np.int64)
        ticks = self._numbers.read(cells, rows)
        for index in np.flatnonzero(np.isnan(ticks)):
            raise self._not_a_time(cells[index], rows[index])
        if 2**53 < np.abs(ticks).max() < 2**63:  # too many digits for a float, written as 1,732,... or ...934.0
            return np.array([int(Decimal(plain(cell, marks_of(cell)[0]))) for cell in cells], np.int64)
        return ticks

    def _not_a_time(self, cell: str, row: int) -> ValueError:
        problem = "is not a time as this column spells them. Correct it, or give the pattern with --date-format."
        return bad_cell(row, self._name, cell, problem)
