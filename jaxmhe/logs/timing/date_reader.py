"""Reading a column of dates, with or without times of day and zones."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxmhe.logs.dialect import DATE_ORDERS
from jaxmhe.logs.timing import zones
from jaxmhe.logs.timing.dates import DAY, as_iso, looks_like_date, order_of, period_start
from jaxmhe.logs.timing.reader import StampReader
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import bad_cell, quoted

_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?!24)\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[-+]\d\d:\d\d)?")
_LONG_YEAR = re.compile(r"^[^:]*\d{4}")
_OFFSET = re.compile(r"(?:Z|[-+]\d\d(?::?\d\d)?)$")


def is_stamp(text: str) -> bool:
    """Whether text is a date, a time of day, a month or a quarter."""
    return looks_like_date(zones.split_zone(text)[0]) or bool(period_start(text))


class DateReader(StampReader):
    """`form` is an order or a pattern, or None to find the order. `home` is the zone of --timezone."""

    def __init__(self, name: str, cells: np.ndarray, row: int, form: str | None, home: datetime.tzinfo | None) -> None:
        super().__init__(name, Scale("date", 10**9))
        first, pattern = str(cells[0]), form if form and "%" in form else None
        stamp, suffix = zones.split_zone(first)
        zone = zones.zone_named(suffix, home)
        if pattern is None:
            self._names_zone = bool(suffix) and ":" in stamp
        else:
            self._names_zone = zone is not None and not re.search(f"%z|%Z|{re.escape(suffix)}", pattern)
            form = pattern + " %z" * (self._names_zone and isinstance(zone, datetime.timezone))
        if self._names_zone and zone is None:
            raise bad_cell(
                row, name, first, "is in a zone that is unknown or ambiguous. Name its region with --timezone."
            )
        is_region = self._names_zone and not isinstance(zone, datetime.timezone)
        self._home, self._local, self._offset = home, zone if is_region else home, None
        self._format = form or self._date_order(cells, row)
        self._has_short_years = "%y" in pattern if pattern else not _LONG_YEAR.search(stamp)
        texts, pattern = self._spelled([first])
        with suppress(ValueError, re.error):  # reading the column reports the cell
            self._offset = pd.to_datetime(texts, format=pattern).tz
        self.scale = Scale("date", 10**9, home or self._local or self._offset)

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ticks = super().read(cells, rows)
        ticks = self._in_one_century(ticks) if self._has_short_years else ticks
        return (
            ticks
            if self._offset is not None or self._local is None
            else self._localised(ticks, self._local, cells, rows)
        )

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
        leaps = np.flatnonzero(np.abs(np.diff(ticks / DAY)) > 90 * 365)
        if len(leaps) != 1:
            return ticks
        dates = pd.DatetimeIndex(ticks.astype("datetime64[ns]"))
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

    def _read(self, cells: list[str], rows: list[int]) -> np.ndarray:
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
