"""Dates and times of day in their usual spellings, rewritten as ISO 8601."""

import datetime
import re
from collections.abc import Iterable
from functools import lru_cache

SECONDS_PER_DAY = 86_400
# In nanoseconds.
MILLISECOND = 10**6
SECOND = 10**9
HOUR = 3600 * SECOND
DAY = SECONDS_PER_DAY * SECOND

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)"
    r"(?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
)
_TIME_OF_DAY = re.compile(_CLOCK, re.IGNORECASE)
_DATE = re.compile(  # its first, second and third field are the day, the month and the year, in some order
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?P<separator>[-/. ]) ?(?P<second>\d{1,2}|[a-z]{3,9})[-/., ] ?(?P<third>\d{1,4})"
    rf"(?:(?:T|_|,?\s+){_CLOCK}\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_OTHER_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:T\d\d)?)?|\d{8}T\d{4,6}(?:\.\d+)?(?:Z|[-+][\d:]+)?")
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
    date = _DATE.fullmatch(text)
    if date is None:
        return bool(_TIME_OF_DAY.fullmatch(text) or _OTHER_ISO.fullmatch(text))
    words = [field for field in date.group("first", "second") if not field.isdigit()]
    if not words:
        return date["separator"] != " "  # three numbers with spaces between them are three columns
    return all(word.lower() in _MONTHS for word in words)


def nanoseconds_of_day(text: str) -> int | None:
    """Read a time of day, or an elapsed time, in hours, minutes and seconds. Other text gives None."""
    clock = _TIME_OF_DAY.fullmatch(text)
    if clock is None:
        return None
    minutes = int(clock["minute"])
    seconds = int(clock["seconds"] or 0)
    if minutes > 59 or seconds > 60:  # a leap second is the 60th
        return None
    hours = _hour_of_24(clock["hour"], clock["half"])
    nanoseconds = int((clock["fraction"] or "")[:9].ljust(9, "0"))
    return hours * HOUR + (minutes * 60 + seconds) * SECOND + nanoseconds


def clock_text(nanoseconds: int) -> str:
    """Spell hours, minutes and seconds, with only the decimals that are needed. The hours may pass 24."""
    seconds, fraction = divmod(nanoseconds, SECOND)
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    decimals = f".{fraction:09}".rstrip(".0")
    return f"{hours:02}:{minutes:02}:{seconds:02}{decimals}"


def period_start(text: str) -> str:
    """The first day of a month or quarter such as 'Jan 2010', '2010M01' or '2010-Q1', or '' for other text."""
    for pattern in _PERIODS:
        period = pattern.fullmatch(text)
        if period:
            return _iso_day(period["year"], _first_month(period["part"].lower()), "1", "ymd")
    return ""


def possible_orders(cell: str) -> list[str]:
    """The orders of day, month and year that a date's form allows; none if it starts with a year or a word."""
    date = _DATE.fullmatch(cell)
    if date is None or not date["first"].isdigit() or len(date["first"]) == 4:
        return []
    orders = ["dmy"]
    if date["second"].isdigit() and date["separator"] != ".":
        orders.append("mdy")
    if len(date["first"]) == 2 and len(date["third"]) <= 2:
        orders.append("ymd")
    return orders


def find_order(cells: Iterable[str]) -> str | None:
    """Find the order of day, month and year from the first cell that shows it, or None if it could be either."""
    for cell in cells:
        date = _DATE.fullmatch(cell)
        if date is None:
            continue
        first, separator, second, third = date.group("first", "separator", "second", "third")
        if not first.isdigit():
            return "mdy"
        if len(first) == 4:
            return "ymd"
        if not second.isdigit() or separator == ".":  # nobody writes the month first with points
            return "dmy"
        if separator == "-" and len(third) <= 2:  # 21-11-22 may start with the year
            return None
        if int(first) > 12:
            return "dmy"
        if int(second) > 12:
            return "mdy"
    return None


def to_iso(cell: str, order: str) -> str:
    """Rewrite a date in ISO 8601, or give '' if the cell is not one."""
    date = _DATE.fullmatch(cell)
    if date is None:
        return cell if _OTHER_ISO.fullmatch(cell) else period_start(cell)
    first, _, second, third, hour, minute, seconds, fraction, half, zone = date.groups()
    day = _iso_day(first, second, third, order)
    if hour is None or not day:
        return day
    hours = _hour_of_24(hour, half)
    if hours == 24:  # meters stamp the end of a day so
        day = _next_day(day)
        hours = 0
    offset = zone or ""
    if offset.isalpha():  # UTC or GMT
        offset = "Z"
    return f"{day} {hours:02}:{minute}:{seconds or '00'}.{(fraction or '0')[:9]}{offset}"


def full_year(year: str) -> str:
    """Add the century to a year of two digits, which stands for 1969 to 2068."""
    if len(year) > 2:
        return year
    century = "20" if int(year) < 69 else "19"
    return f"{century}{year:0>2}"


@lru_cache(maxsize=1024)
def _iso_day(first: str, second: str, third: str, order: str) -> str:
    """Join a date's three fields as year-month-day. A month's name or a whole year in front overrules `order`."""
    if not first.isdigit():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    fields = dict(zip(order, (first, second, third), strict=True))
    year = fields["y"]
    month = str(_MONTHS.get(fields["m"].lower(), fields["m"]))
    day = fields["d"]
    if not (year + month + day).isdigit():
        return ""
    return f"{full_year(year)}-{month:0>2}-{day:0>2}"


def _first_month(part: str) -> str:
    """The number or name of the month that starts a part of a year, such as 'q2', 'm04' or 'apr'."""
    if re.fullmatch(r"q\d", part):
        return str(3 * int(part[1]) - 2)
    return re.sub(r"^m(?=\d)", "", part)


def _next_day(day: str) -> str:
    try:
        return str(datetime.date.fromisoformat(day) + datetime.timedelta(days=1))
    except (ValueError, OverflowError):
        return day  # it is refused when it is read


def _hour_of_24(hour: str, half: str | None) -> int:
    """Convert an hour that may be marked 'a' for a.m. or 'p' for p.m."""
    if half is None:
        return int(hour)
    return int(hour) % 12 + (12 if half.lower() == "p" else 0)
