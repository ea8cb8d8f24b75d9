"""Reading a column of dates, with or without times of day and zones."""

import datetime
import re

import numpy as np
import pandas as pd

from jaxmhe.logs.dialect import DATE_ORDERS
from jaxmhe.logs.timing import zones
from jaxmhe.logs.timing.dates import DAY, SECOND, find_order, looks_like_date, period_start, to_iso
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.timing.stamp_reader import StampReader
from jaxmhe.logs.wording import cell_error, quoted

_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ](?!24)\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[-+]\d\d:\d\d)?")
_FOUR_DIGIT_YEAR = re.compile(r"^[^:]*\d{4}")
_UTC_OFFSET = re.compile(r"(?:Z|[-+]\d\d(?::?\d\d)?)$")
_AFTER_DATE = 12  # in ISO 8601 an offset is looked for from here, as the date's '-31' looks like one


def is_stamp(text: str) -> bool:
    """Whether text is a date, a time of day, a month or a quarter."""
    stamp, _ = zones.split_zone(text)
    return looks_like_date(stamp) or bool(period_start(text))


class DateReader(StampReader):
    """Reads dates as nanoseconds since 1970: in UTC if their zone is known, and otherwise as they are written."""

    def __init__(
        self, name: str, cells: np.ndarray, row: int, date_format: str | None, user_zone: datetime.tzinfo | None
    ) -> None:
        """Work out how a column spells its dates.

        Args:
            name: The column's name.
            cells: Its first cells.
            row: The first cell's row.
            date_format: A strptime pattern, an order such as "dmy", or None to find the order from the cells.
            user_zone: The zone that --timezone names.
        """
        super().__init__(name, TimeScale("date", SECOND))
        first = str(cells[0])
        pattern = date_format if date_format and "%" in date_format else None
        stamp, suffix = zones.split_zone(first)
        suffix_zone = zones.parse_zone(suffix, user_zone)

        # A suffix is a last word that names the zone, such as CET. It is dealt with here, unless the pattern covers it.
        if pattern is None:
            self._has_suffix = bool(suffix) and ":" in stamp
        else:
            self._has_suffix = suffix_zone is not None and not re.search(f"%z|%Z|{re.escape(suffix)}", pattern)
        if self._has_suffix and suffix_zone is None:
            problem = "is in a zone that is unknown or ambiguous. Name its region with --timezone."
            raise cell_error(row, name, first, problem)
        suffix_is_offset = self._has_suffix and isinstance(suffix_zone, datetime.timezone)
        suffix_is_region = self._has_suffix and not suffix_is_offset
        self._user_zone = user_zone
        self._local_zone = suffix_zone if suffix_is_region else user_zone  # of stamps that have no offset

        if pattern is None:
            self._format = date_format or self._find_order(cells, row)
            self._has_short_years = not _FOUR_DIGIT_YEAR.search(stamp)
        else:
            self._format = f"{pattern} %z" if suffix_is_offset else pattern
            self._has_short_years = "%y" in pattern

        self._first_offset = self._offset_of(first)
        self.scale = TimeScale("date", SECOND, user_zone or self._local_zone or self._first_offset)

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ticks = super().read(cells, rows)
        if self._has_short_years:
            ticks = self._in_one_century(ticks)
        if self._first_offset is None and self._local_zone is not None:
            ticks = self._localise(ticks, self._local_zone, cells, rows)
        return ticks

    def _read_chunk(self, cells: list[str], rows: list[int]) -> np.ndarray:
        texts, pattern = self._for_pandas(cells)
        try:
            dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True).tz_localize(None)
        except (ValueError, re.error) as error:
            raise ValueError(f"--date-format {pattern!r} is not a strptime pattern: {error}.") from None
        is_valid = (dates.year > 1677) & (dates.year < 2262)  # the range of 64-bit nanoseconds; NaT fails too
        if not is_valid.all():
            index = int(np.argmin(is_valid))
            raise self._not_a_time(cells[index], rows[index])
        if pattern == "ISO8601":
            expects_offset = self._first_offset is not None
            for text, cell, row in zip(texts, cells, rows, strict=True):
                has_offset = _UTC_OFFSET.search(text, _AFTER_DATE) is not None
                if has_offset != expects_offset:
                    problem = "breaks the pattern: give a UTC offset in all rows or none."
                    raise cell_error(row, self._name, cell, problem)
        return _as_ticks(dates)

    def _find_order(self, cells: np.ndarray, row: int) -> str:
        """Find the order of day, month and year, and note it unless the year is plainly first."""
        first = str(cells[0])
        if not is_stamp(first):
            raise self._not_a_time(first, row)
        is_period = bool(period_start(first))
        order = "ymd" if first[:4].isdigit() or is_period else find_order(map(self._respell_suffix, cells))
        if order is None:
            problem = "may have its day or its month first. Choose with --date-format dmy, mdy or ymd."
            raise cell_error(row, self._name, first, problem)
        if order != "ymd" or (is_period and not re.search(r"\d{4}", first)):
            day = to_iso(self._respell_suffix(first), order)[:10]
            self.notes.append(f"Read {quoted(first)} as {day}. If not, set --date-format.")
        return order

    def _offset_of(self, cell: str) -> datetime.tzinfo | None:
        """The offset from UTC that a cell gives, if any."""
        texts, pattern = self._for_pandas([cell])
        try:
            return pd.to_datetime(texts, format=pattern).tz
        except (ValueError, re.error):
            return None  # reading the column reports the cell

    def _for_pandas(self, cells: list[str]) -> tuple[list[str], str]:
        """Respell cells so that pandas can read them, and give the pattern by which it does."""
        if self._has_suffix:
            cells = list(map(self._respell_suffix, cells))
        if self._format not in DATE_ORDERS:
            return cells, self._format
        return [cell if _PLAIN_ISO.fullmatch(cell) else to_iso(cell, self._format) for cell in cells], "ISO8601"

    def _respell_suffix(self, cell: str) -> str:
        """Spell a stamp's zone as an offset, or leave it off if it is the region of the whole column."""
        if not self._has_suffix:
            return cell
        stamp, suffix = zones.split_zone(cell)
        zone = zones.parse_zone(suffix, self._user_zone)
        if isinstance(zone, datetime.timezone):
            return f"{stamp} {zones.offset_text(zone.utcoffset(None))}"
        if zone is not None and zone is self._local_zone:
            return stamp
        return cell

    def _in_one_century(self, ticks: np.ndarray) -> np.ndarray:
        """Move a log that passes from the year 68 to 69 wholly into the past. Two digits stand for 1969 to 2068."""
        leaps = np.flatnonzero(np.abs(np.diff(ticks / DAY)) > 90 * 365)
        if len(leaps) != 1:
            return ticks
        leap = leaps[0]
        is_before_leap = np.arange(len(ticks)) <= leap
        leaps_back = ticks[leap] > ticks[leap + 1]
        is_in_future = is_before_leap if leaps_back else ~is_before_leap
        dates = pd.DatetimeIndex(ticks.astype("datetime64[ns]"))
        dates = dates.where(~is_in_future, dates - pd.DateOffset(years=100))
        self.notes = [f"Read the years of two digits as {dates.min().year} to {dates.max().year}."]
        return _as_ticks(dates)


def _as_ticks(dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[ns]").astype(np.int64)
