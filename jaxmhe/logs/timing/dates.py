"""Dates and times of day in their usual spellings, rewritten as ISO 8601."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache

DAY = 86_400 * 10**9  # nanoseconds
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
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/ ]?(?P<part>Q[1-4]|M\d\d?|[a-z]{3,9})",
        r"(?P<year>\d{4})[-/](?P<part>\d\d?)",
        r"(?P<part>Q[1-4]|[a-z]{3,9})[-/.,]? ?(?P<year>\d{4})",
        r"(?P<part>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<part>[a-z]{3})-(?P<year>\d\d)",  # as spreadsheets show a month
    )
]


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


def clock_text(nanoseconds: int) -> str:
    """Hours, minutes and seconds, with only the decimals that are needed. The hours may pass 24."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{fraction:09}".rstrip(".0")


def period_start(text: str) -> str:
    """The first day of a month or quarter such as 'Jan 2010', '2010M01' or '2010-Q1', or '' for other text."""
    period = next(filter(None, (pattern.fullmatch(text) for pattern in _PERIODS)), None)
    if period is None:
        return ""
    part = period["part"].lower()
    month = str(3 * int(part[1]) - 2) if re.fullmatch(r"q\d", part) else re.sub(r"^m(?=\d)", "", part)
    return _iso_day(period["year"], month, "1", "ymd")


def possible_orders(cell: str) -> list[str]:
    """The orders of day, month and year that a date's form allows. There are none if it is no such date."""
    date = _DATE.fullmatch(cell)
    if date is None or not date[1].isdigit() or len(date[1]) == 4:
        return []
    month_first = ["mdy"] if date[3].isdigit() and date[2] != "." else []
    return ["dmy", *month_first, *(["ymd"] if len(date[4]) <= 2 and len(date[1]) == 2 else [])]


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
        return cell if _ISO.fullmatch(cell) else period_start(cell)
    first, _, second, third, hour, minute, seconds, fraction, half, zone = date.groups()
    day = _iso_day(first, second, third, order)
    if hour is None or not day:
        return day
    offset = "" if zone is None else "Z" if zone.isalpha() else zone
    hours = _hour(hour, half)
    if hours == 24:  # meters stamp the end of a day so
        day, hours = _next_day(day), 0
    return f"{day} {hours:02}:{minute}:{seconds or '00'}.{(fraction or '0')[:9]}{offset}"


def full_year(year: str) -> str:
    """Two digits stand for 1969 to 2068."""
    return year if len(year) > 2 else f"{20 if int(year) < 69 else 19}{year:0>2}"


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
    return f"{full_year(year)}-{month:0>2}-{day:0>2}"


def _next_day(day: str) -> str:
    try:
        return str(datetime.date.fromisoformat(day) + datetime.timedelta(1))
    except (ValueError, OverflowError):
        return day  # it is refused when it is read


def _hour(hour: str, half: str | None) -> int:
    return int(hour) if half is None else int(hour) % 12 + 12 * (half.lower() == "p")
