"""Several time columns as one stamp: a date and a time of day, or year to second, and a zone."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from jaxmhe.logs.columns import fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import as_number, missing_spellings
from jaxmhe.logs.timing.counts import SERIAL_RANGE
from jaxmhe.logs.timing.dates import DAY, clock_text, full_year, nanoseconds_of_day
from jaxmhe.logs.timing.scale import SERIAL
from jaxmhe.logs.timing.zones import zone_named

_ROLES = {  # that a folded name gives a column; without one, its place does
    "year": "y+|yr|year|jahr",
    "quarter": "q|qtr|quart.*|trimest.*",
    "month": "mm?|mo|mon|month|monat",
    "week": "(?:iso)?week|wk|kw",
    "day": "dd?|dy|day|tag",
    "ordinal": "doy|[jy]day|dayofyear|julian.*",
    "hour": "hh?|hrs?|hours?",
    "hhmm": "hh:?mm|hrmn",
    "hhmmss": "hh:?mm:?ss",
    "milliseconds": "ms|msec|milli.*",
    "zone": ".*(?:zone|tz|offset).*",
}
_CLOCK_OF_STAMP = re.compile(r"(?<=\d)[ T](\d\d?:\d\d.*)$")
_COMPACT_DAY = re.compile(r"(\d{4})(\d\d)(\d\d)")


def joined_name(names: Sequence[str]) -> str:
    """What the output calls the time column."""
    return names[0] if len(names) == 1 else "time"


class Joiner:
    """Spells a row's time cells as one stamp. It refuses nothing: what is no time is reported when it is read."""

    def __init__(self, names: Sequence[str], dialect: Dialect) -> None:
        self._roles = [next((role for role in _ROLES if re.fullmatch(_ROLES[role], fold(name))), "") for name in names]
        self._missing = missing_spellings(dialect)
        self._format = dialect.date_format or ""
        self._largest = np.zeros(len(names))  # in each column so far, which tells hours from hhmm
        self._has_fractions = np.zeros(len(names), bool)

    def joined(self, columns: Sequence[Sequence[str]]) -> list[str]:
        """A stamp for each row, empty where a part is missing."""
        if len(columns) == 1:
            return ["" if cell.lower() in self._missing else cell for cell in map(str.strip, columns[0])]
        columns = [list(map(_tidied, cells)) for cells in columns]
        for index, cells in enumerate(columns):
            numbers = [number for cell in set(cells) if ":" not in cell and (number := as_number(cell)) is not None]
            self._largest[index] = max([self._largest[index], *numbers])
            self._has_fractions[index] |= not all(number.is_integer() for number in numbers)
        return [self._stamp(list(cells)) for cells in zip(*columns, strict=True)]

    def _stamp(self, parts: list[str]) -> str:
        zone = _zone(parts[-1], self._roles[-1] == "zone")
        parts = parts[:-1] if zone else parts
        if not self._missing.isdisjoint(map(str.lower, parts)):
            return ""
        if "%" in self._format:
            return " ".join([*parts, zone]).strip()
        if len(parts) == 1:
            return f"{parts[0]} {zone}" if ":" in parts[0] else parts[0]
        is_swapped = len(parts) == 2 and _is_clock(parts[0]) and as_number(parts[1]) is None
        day, rest = self._day(parts[::-1] if is_swapped else parts)
        clock = self._clock(rest, len(parts) - 1) if rest else ""
        return " ".join(filter(None, [day, clock, clock and zone]))

    def _day(self, parts: list[str]) -> tuple[str, list[str]]:
        """The date, and the parts that are left for the time of day."""
        first, second, roles = parts[0], parts[1], self._roles
        if (whole := _whole_day(first)) is not None:
            return (whole, parts[1:]) if whole else ("", parts)
        if roles[0] == "hour":
            return "", parts
        if roles[1] in ("ordinal", "week") or (roles[:2] == ["year", "day"] and "month" not in roles[:3]):
            return _counted_day(first, second, roles[1] == "week"), parts[2:]
        if len(parts) == 2:
            year, part = (second, first) if roles[1] == "year" else (first, second)
            quarter = "Q" * (part.isdecimal() and "quarter" in roles)
            return f"{full_year(year) if year.isdecimal() else year}-{quarter}{part}", []
        named = dict(zip(roles[:3], parts, strict=False))
        if not self._format and named.keys() == {"year", "month", "day"} and named["year"].isdecimal():
            return f"{full_year(named['year'])}-{named['month']}-{named['day']}", parts[3:]
        return "-".join(part.zfill(2) for part in parts[:3]), parts[3:]  # the spacing will show the order

    def _clock(self, parts: list[str], last: int) -> str:
        """The time of day. `last` is the place of the last part among the columns."""
        if len(parts) > 1 and self._roles[last] == "milliseconds":
            return f"{self._clock(parts[:-1], last - 1)}.{parts[-1]:0>3}"
        if len(parts) == 1 and ":" in parts[0]:  # it may be a whole stamp that a spreadsheet shows as a time
            return found[1] if (found := _CLOCK_OF_STAMP.search(parts[0])) else parts[0]
        if len(parts) > 1:
            whole, point, fraction = parts[-1].replace(",", ".").partition(".")
            fields = [field.zfill(2) for field in (*parts[:-1], whole)]
            return ":".join(fields) + point + fraction if parts[0].isdecimal() else " ".join(parts)
        number, role, largest = as_number(parts[0]), self._roles[last], self._largest[last]
        if number is None or not 0 <= number < 1e6:
            return parts[0].replace(".", ":", 2)
        if role in ("hhmm", "hhmmss") or largest > 24 or (len(parts[0]) > 2 and parts[0].isdecimal()):
            is_long = role == "hhmmss" or largest > 2400 or len(parts[0]) > 4
            return ":".join(re.findall("..", parts[0].zfill(6 if is_long else 4))) if parts[0].isdecimal() else parts[0]
        unit = DAY if self._has_fractions[last] and largest <= 1 and role != "hour" else DAY // 24
        return clock_text(round(number * unit / 10**6) * 10**6)


@lru_cache(maxsize=4096)
def _whole_day(cell: str) -> str | None:
    """The date of a first cell that holds one, '' if it holds a time of day, and None if it is only a field."""
    if compact := _COMPACT_DAY.fullmatch(cell):
        return "-".join(compact.groups())
    if len(cell) == 5 and cell.isdecimal() and SERIAL_RANGE[0] <= int(cell) < SERIAL_RANGE[1]:
        return str(SERIAL.axis(np.array([int(cell)]))[0])[:10]
    if cell.isalnum():
        return None
    return "" if _is_clock(cell) else _CLOCK_OF_STAMP.sub("", cell)  # a spreadsheet's dates come with a time


@lru_cache(maxsize=4096)
def _counted_day(year: str, count: str, is_week: bool) -> str:
    """By its number in the year, or the Monday of an ISO week."""
    with suppress(ValueError, OverflowError):
        start = datetime.date(int(full_year(year)), 1, 1)
        if is_week:
            return str(datetime.date.fromisocalendar(start.year, int(count), 1))
        if (day := start + datetime.timedelta(int(count) - 1)).year == start.year:
            return str(day)
    return f"{year} {count}"


@lru_cache(maxsize=4096)
def _tidied(cell: str) -> str:
    """Arrays and workbooks write the year as 2023.0."""
    text = cell.strip()
    number = as_number(text) if "." in text else None
    return text if number is None else f"{number:.15g}"


@lru_cache(maxsize=4096)
def _zone(cell: str, is_named: bool) -> str:
    """The zone that a last column's cell gives, or ''. A bare number is one only under a name that says so."""
    if zone_named(cell) or (cell.isalpha() and is_named):
        return cell
    hours = as_number(cell)
    if hours is None or abs(hours) > 14 or not (cell[0] in "+-" or is_named):
        return ""
    minutes = round(abs(hours) * 60)
    return f"{'-' if hours < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"


@lru_cache(maxsize=4096)
def _is_clock(cell: str) -> bool:
    return nanoseconds_of_day(cell) is not None
