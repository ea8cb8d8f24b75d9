"""Joining several time columns into one stamp: a date and a time of day, or year to second, and a zone."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from jaxmhe.logs.columns import fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import as_number, missing_spellings
from jaxmhe.logs.timing.dates import DAY, HOUR, MILLISECOND, clock_text, full_year, nanoseconds_of_day
from jaxmhe.logs.timing.scale import SERIAL, SERIAL_1970, SERIAL_2100, TimeScale
from jaxmhe.logs.timing.zones import MAX_OFFSET_HOURS, offset_text, parse_zone

_ROLE_NAMES = {  # the role that a folded name gives a column; without one, its position decides
    "year": "y+|yr|year|jahr",
    "quarter": "q|qtr|quart.*|trimest.*",
    "month": "mm?|mo|mon|month|monat",
    "week": "(?:iso)?week|wk|kw",
    "day": "dd?|dy|day|tag",
    "day of year": "doy|[jy]day|dayofyear|julian.*",
    "hour": "hh?|hrs?|hours?",
    "hhmm": "hh:?mm|hrmn",
    "hhmmss": "hh:?mm:?ss",
    "milliseconds": "ms|msec|milli.*",
    "zone": ".*(?:zone|tz|offset).*",
}
_CLOCK_AFTER_DATE = re.compile(r"(?<=\d)[ T](\d\d?:\d\d.*)$")
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)")


def joined_name(names: Sequence[str]) -> str:
    """What the output calls the time column."""
    return names[0] if len(names) == 1 else "time"


class StampJoiner:
    """Spells a row's time cells as one stamp. It refuses nothing: what is no time is reported when it is read."""

    def __init__(self, names: Sequence[str], dialect: Dialect, serial: TimeScale = SERIAL) -> None:
        self._serial = serial
        self._roles = [_role_of(name) for name in names]
        self._missing = missing_spellings(dialect)
        self._date_format = dialect.date_format or ""
        # What each column has held so far tells hours from hhmm, and from fractions of a day.
        self._largest = np.zeros(len(names))
        self._has_fractions = np.zeros(len(names), bool)

    def join(self, columns: Sequence[Sequence[str]]) -> list[str]:
        """Make a stamp for each row of a chunk. It is empty where a part is missing."""
        if len(columns) == 1:
            return ["" if cell.lower() in self._missing else cell for cell in map(str.strip, columns[0])]
        columns = [list(map(_tidy, cells)) for cells in columns]
        for position, cells in enumerate(columns):
            self._observe(position, cells)
        return [self._join_row(list(cells)) for cells in zip(*columns, strict=True)]

    def _observe(self, position: int, cells: Sequence[str]) -> None:
        values = [as_number(cell) for cell in set(cells) if ":" not in cell]
        numbers = [value for value in values if value is not None]
        self._largest[position] = max([self._largest[position], *numbers])
        self._has_fractions[position] |= not all(number.is_integer() for number in numbers)

    def _join_row(self, parts: list[str]) -> str:
        zone = _zone_in(parts[-1], is_zone_column=self._roles[-1] == "zone")
        if zone:
            parts = parts[:-1]
        if not self._missing.isdisjoint(map(str.lower, parts)):
            return ""
        if "%" in self._date_format:  # the user's pattern describes the cells as they stand
            return " ".join([*parts, zone]).strip()
        if len(parts) == 1:
            return f"{parts[0]} {zone}" if ":" in parts[0] else parts[0]

        if len(parts) == 2 and _is_clock(parts[0]) and as_number(parts[1]) is None:  # the date comes second
            parts = parts[::-1]
        date, clock_parts = self._split_date(parts)
        clock = self._join_clock(clock_parts, last_column=len(parts) - 1) if clock_parts else ""
        if not clock:
            return date
        return " ".join(filter(None, [date, clock, zone]))

    def _split_date(self, parts: list[str]) -> tuple[str, list[str]]:
        """Spell the date that the first parts hold, if any, and give the parts that are left for the time of day."""
        roles = self._roles
        first = parts[0]
        date = _whole_date_in(first, self._serial)
        if date:
            return date, parts[1:]
        if not first.isalnum() or roles[0] == "hour":
            return "", parts

        counts_days_of_year = roles[1] == "day of year" or (roles[:2] == ["year", "day"] and "month" not in roles[:3])
        if counts_days_of_year or roles[1] == "week":
            return _date_by_count(first, parts[1], counts_weeks=roles[1] == "week"), parts[2:]
        if len(parts) == 2:
            return self._join_period(parts), []

        fields = dict(zip(roles[:3], parts, strict=False))
        if not self._date_format and fields.keys() == {"year", "month", "day"} and fields["year"].isdecimal():
            return f"{full_year(fields['year'])}-{fields['month']}-{fields['day']}", parts[3:]
        return "-".join(part.zfill(2) for part in parts[:3]), parts[3:]  # the spacing will show the order

    def _join_period(self, parts: list[str]) -> str:
        """Spell a year and its month or quarter."""
        year, period = reversed(parts) if self._roles[1] == "year" else parts
        if year.isdecimal():
            year = full_year(year)
        if period.isdecimal() and "quarter" in self._roles:
            period = f"Q{period}"
        return f"{year}-{period}"

    def _join_clock(self, parts: list[str], last_column: int) -> str:
        """Spell the time of day. `last_column` is the position of the last part among the time columns."""
        if len(parts) == 1:
            return self._clock_in(parts[0], last_column)
        if self._roles[last_column] == "milliseconds":
            return f"{self._join_clock(parts[:-1], last_column - 1)}.{parts[-1]:0>3}"
        if not parts[0].isdecimal():  # such as '3:15' and 'PM'
            return " ".join(parts)
        whole, point, fraction = parts[-1].replace(",", ".").partition(".")
        fields = [field.zfill(2) for field in (*parts[:-1], whole)]
        return ":".join(fields) + point + fraction

    def _clock_in(self, cell: str, column: int) -> str:
        """Spell the time of day that one cell holds: as 13:30, 13.30.00, 1330, hours, or a fraction of a day."""
        if ":" in cell:  # it may be a whole stamp, which a spreadsheet shows as a time
            clock = _CLOCK_AFTER_DATE.search(cell)
            return clock[1] if clock else cell
        number = as_number(cell)
        if number is None or not 0 <= number < 1e6:
            return cell.replace(".", ":", 2)

        role = self._roles[column]
        largest = self._largest[column]
        is_compact = role in ("hhmm", "hhmmss") or largest > 24 or (len(cell) > 2 and cell.isdecimal())
        if is_compact:
            if not cell.isdecimal():
                return cell
            has_seconds = role == "hhmmss" or largest > 2400 or len(cell) > 4
            digits = cell.zfill(6 if has_seconds else 4)
            return ":".join(re.findall("..", digits))

        is_fraction_of_day = self._has_fractions[column] and largest <= 1 and role != "hour"
        unit = DAY if is_fraction_of_day else HOUR
        return clock_text(round(number * unit / MILLISECOND) * MILLISECOND)


def _role_of(name: str) -> str | None:
    for role, pattern in _ROLE_NAMES.items():
        if re.fullmatch(pattern, fold(name)):
            return role
    return None


@lru_cache(maxsize=4096)
def _whole_date_in(cell: str, serial: TimeScale) -> str:
    """The date that a cell holds by itself. It is '' for a time of day, or for one field such as a year."""
    compact = _COMPACT_DATE.fullmatch(cell)
    if compact:
        return "-".join(compact.groups())
    if len(cell) == 5 and cell.isdecimal() and SERIAL_1970 <= int(cell) < SERIAL_2100:
        return str(serial.to_axis(np.array([int(cell)]))[0])[:10]
    if cell.isalnum() or _is_clock(cell):
        return ""
    return _CLOCK_AFTER_DATE.sub("", cell)  # a spreadsheet's dates come with a time


@lru_cache(maxsize=4096)
def _date_by_count(year: str, count: str, counts_weeks: bool) -> str:
    """Spell the day with this number in its year, or the Monday of this ISO week."""
    with suppress(ValueError, OverflowError):
        new_year = datetime.date(int(full_year(year)), 1, 1)
        if counts_weeks:
            return str(datetime.date.fromisocalendar(new_year.year, int(count), 1))
        date = new_year + datetime.timedelta(days=int(count) - 1)
        if date.year == new_year.year:
            return str(date)
    return f"{year} {count}"  # no date, which is reported when it is read


@lru_cache(maxsize=4096)
def _tidy(cell: str) -> str:
    """Strip a cell of blanks and needless decimals. Arrays and workbooks write the year as 2023.0."""
    text = cell.strip()
    number = as_number(text) if "." in text else None
    return text if number is None else f"{number:.15g}"


@lru_cache(maxsize=4096)
def _zone_in(cell: str, is_zone_column: bool) -> str:
    """The zone that the last time cell gives, or ''. Hours need a sign, unless the column is named as a zone."""
    if parse_zone(cell) or (cell.isalpha() and is_zone_column):
        return cell
    hours = as_number(cell)
    if hours is None or abs(hours) > MAX_OFFSET_HOURS or not (cell[0] in "+-" or is_zone_column):
        return ""
    return offset_text(datetime.timedelta(minutes=round(hours * 60)))


@lru_cache(maxsize=4096)
def _is_clock(cell: str) -> bool:
    return nanoseconds_of_day(cell) is not None
