"""Dates and times of day in their usual spellings, rewritten as ISO 8601."""

import re
from collections.abc import Iterable
from functools import lru_cache

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_CLOCK = r"(\d{1,4}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?:\s*([ap])\.?m\.?)?"
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})[-/., ] ?(\d{1,4})"
    rf"(?:(?:T|_|,?\s+){_CLOCK}\s*(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:T\d\d)?)?|\d{8}T\d{4,6}(?:\.\d+)?(?:Z|[-+][\d:]+)?")


def looks_like_date(text: str) -> bool:
    """Whether text is a date, a time of day or both."""
    if date := _DATE.fullmatch(text):
        fields = date.group(1, 3)
        if all(field.isdigit() for field in fields):
            return date[2] != " "  # three numbers with spaces between them are three columns
        return all(field.isdigit() or field.lower() in _MONTHS for field in fields)
    return bool(_TIME_OF_DAY.fullmatch(text) or _ISO.fullmatch(text))


def nanoseconds_of_day(text: str) -> int | None:
    """A time of day, or an elapsed time, in hours, minutes and seconds. None for other text."""
    clock = _TIME_OF_DAY.fullmatch(text)
    if clock is None or int(clock[2]) > 59 or int(clock[3] or 0) > 60:
        return None
    seconds = (_hour(clock[1], clock[5]) * 60 + int(clock[2])) * 60 + int(clock[3] or 0)
    return seconds * 10**9 + int((clock[4] or "")[:9].ljust(9, "0"))


def order_of(cells: Iterable[str]) -> str | None:
    """The order of day, month and year that the cells show, or None if it could be either."""
    for cell in cells:
        date = _DATE.fullmatch(cell)
        if date is None:
            continue
        first, separator, second, third = date.group(1, 2, 3, 4)
        if not first.isdigit():
            return "mdy"
        if len(first) == 4:
            return "ymd"
        if not second.isdigit() or separator == ".":  # nobody writes the month first with points
            return "dmy"
        if separator == "-" and len(third) <= 2:  # 21-11-22 may start with the year
            return None
        if max(int(first), int(second)) > 12:
            return "dmy" if int(first) > 12 else "mdy"
    return None


def as_iso(cell: str, order: str) -> str:
    """A date in ISO 8601, or '' if the cell is not one."""
    date = _DATE.fullmatch(cell)
    if date is None:
        return cell if _ISO.fullmatch(cell) else ""
    first, _, second, third, hour, minute, seconds, fraction, half, zone = date.groups()
    day = _iso_day(first, second, third, order)
    if hour is None or not day:
        return day
    offset = "" if zone is None else "Z" if zone.isalpha() else zone
    return f"{day} {_hour(hour, half):02}:{minute}:{seconds or '00'}.{(fraction or '0')[:9]}{offset}"


@lru_cache(maxsize=1024)
def _iso_day(first: str, second: str, third: str, order: str) -> str:
    if not first.isdigit():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    fields = dict(zip(order, (first, second, third), strict=True))
    year, month, day = fields["y"], str(_MONTHS.get(fields["m"].lower(), fields["m"])), fields["d"]
    if not (year + month + day).isdigit():
        return ""
    century = "" if len(year) > 2 else "20" if int(year) < 69 else "19"
    return f"{century}{year:0>2}-{month:0>2}-{day:0>2}"


def _hour(hour: str, half: str | None) -> int:
    return int(hour) if half is None else int(hour) % 12 + 12 * (half.lower() == "p")
