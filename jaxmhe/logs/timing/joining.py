"""Several time columns as one stamp: a date and a time of day, or year to second, and a zone."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from jaxmhe.logs.columns import fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import as_number, missing_spellings
from jaxmhe.logs.timing.counts import SERIAL_RANGE
from jaxmhe.logs.timing.dates import clock_text, full_year, nanoseconds_of_day
from jaxmhe.logs.timing.scale import SERIAL
from jaxmhe.logs.timing.zones import zone_named

_ZONE_NAME = re.compile(".*(?:zone|tz|offset).*")
_HOUR_NAME = re.compile("h|hh|hrs?|hours?")
_QUARTER_NAME = re.compile("q|qtr|quarter")
_MIDNIGHT = re.compile(r"[ T]0?0:00(?::00(?:\.0+)?)?$")
_COMPACT_DAY = re.compile(r"(\d{4})(\d\d)(\d\d)")


def joined_name(names: Sequence[str]) -> str:
    """What the output calls the time column."""
    return names[0] if len(names) == 1 else "time"


class Joiner:
    """Spells a row's time cells as one stamp. It refuses nothing: what is no time is reported when it is read."""

    def __init__(self, names: Sequence[str], dialect: Dialect) -> None:
        self._names = [fold(name) for name in names]
        self._missing = missing_spellings(dialect)
        self._format = dialect.date_format or ""

    def joined(self, columns: Sequence[Sequence[str]]) -> list[str]:
        """A stamp for each row, empty where a part is missing."""
        if len(columns) == 1:
            return ["" if cell.lower() in self._missing else cell for cell in map(str.strip, columns[0])]
        return [self._stamp([_tidied(cell) for cell in cells]) for cells in zip(*columns, strict=True)]

    def _stamp(self, parts: list[str]) -> str:
        zone = _zone(parts[-1], self._names[-1])
        parts = parts[:-1] if zone else parts
        if any(part.lower() in self._missing for part in parts):
            return ""
        if len(parts) == 1 or "%" in self._format:
            return " ".join([*parts, zone]).strip()
        day, clock = self._day(parts[::-1] if len(parts) == 2 and _is_clock(parts[0]) else parts)
        return " ".join(filter(None, [day, _clock(clock, self._names[-1 - bool(zone)]), zone if clock else ""]))

    def _day(self, parts: list[str]) -> tuple[str, list[str]]:
        """The date, and the parts that are left for the time of day."""
        first, second = parts[:2]
        if compact := _COMPACT_DAY.fullmatch(first):
            return "-".join(compact.groups()), parts[1:]
        if len(first) == 5 and first.isdecimal() and SERIAL_RANGE[0] <= int(first) < SERIAL_RANGE[1]:
            fraction = as_number(second) if len(parts) == 2 and not _HOUR_NAME.fullmatch(self._names[1]) else None
            clock = [clock_text(round(fraction * 86_400_000) * 10**6)] if fraction and 0 < fraction < 1 else parts[1:]
            return _serial_day(first), clock
        if _is_clock(first) or (first.isdecimal() and _HOUR_NAME.fullmatch(self._names[0])):
            return "", parts
        if not first.isalnum():
            return _MIDNIGHT.sub("", first), parts[1:]  # a spreadsheet's dates come with a midnight
        if len(parts) == 2:
            return f"{first}-{'Q' * (second.isdecimal() and bool(_QUARTER_NAME.fullmatch(self._names[1])))}{second}", []
        if first.isdecimal() and len(parts[2]) <= 2 and self._format in ("", "ymd"):
            return "-".join([full_year(first), second, parts[2]]), parts[3:]
        return "/".join(parts[:3]), parts[3:]


@lru_cache(maxsize=4096)
def _tidied(cell: str) -> str:
    """Arrays and workbooks write the year as 2023.0."""
    text = cell.strip()
    number = as_number(text) if "." in text else None
    return text if number is None else f"{number:.15g}"


@lru_cache(maxsize=4096)
def _zone(cell: str, name: str) -> str:
    """The zone that a last column's cell gives, or ''. A bare number is one only under a name that says so."""
    if zone_named(cell) or (cell.isalpha() and _ZONE_NAME.fullmatch(name)):
        return cell
    hours = as_number(cell)
    if hours is None or abs(hours) > 14 or not (cell[0] in "+-" or _ZONE_NAME.fullmatch(name)):
        return ""
    minutes = round(abs(hours) * 60)
    return f"{'-' if hours < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"


@lru_cache(maxsize=4096)
def _serial_day(cell: str) -> str:
    return str(SERIAL.axis(np.array([int(cell)]))[0])[:10]


def _is_clock(cell: str) -> bool:
    return nanoseconds_of_day(cell) is not None


def _clock(parts: list[str], name: str) -> str:
    """From a time as it stands, from hour, minute and second, or from digits such as 930 or 093000."""
    if not parts or not parts[0].isdecimal():
        return " ".join(parts)
    if len(parts) == 1 and (len(parts[0]) > 2 or "mm" in name):
        digits = parts[0].zfill(6 if len(parts[0]) > 4 or "ss" in name else 4)
        return ":".join(re.findall("..", digits))
    whole, point, fraction = parts[-1].replace(",", ".").partition(".")
    fields = [field.zfill(2) for field in (*parts[:-1], whole)]
    return ":".join(fields + ["00"] * (3 - len(fields))) + (point + fraction if len(fields) == 3 else point)
