"""What a time column of bare numbers holds: dates, seconds since 1970, a spreadsheet's days, or a unit of its own."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmhe.logs.dialect import DATE_ORDERS, Dialect
from jaxmhe.logs.timing.dates import SECONDS_PER_DAY
from jaxmhe.logs.timing.scale import SERIAL_1970, SERIAL_2100, TimeScale
from jaxmhe.logs.timing.ticks import mean_near_median, round_to_digits
from jaxmhe.logs.wording import quoted

_EPOCH_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
_EPOCH_1990 = 6.3e8  # seconds since 1970
_EPOCH_2103 = 4.2e9
_SERIAL_1910 = 3_654  # below it, a number under the name 'date' may be a year
_DATE_NAME = re.compile(r"(?<!up)(?:date|datum)|serial|excel|^days?$|^month$")
_UNIT_NAME = re.compile(
    r"\b(?:[mµun]?s|m?secs?|\w*seconds?|min|minutes?|index|sample|step|frame|count|tick|of day)s?\b"
)
_FIELD_DIGITS = {  # by the letters of strptime
    "Y": r"(?:19|20)\d\d",
    "y": r"\d\d",
    "m": r"(?:0[1-9]|1[0-2])",
    "d": r"(?:0[1-9]|[12]\d|3[01])",
    "H": r"(?:[01]\d|2[0-3])",
    "M": r"[0-5]\d",
    "S": r"[0-6]\d",
}
_USUAL_MULTIPLES = [1, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 20, 30]
_USUAL_SAMPLE_TIMES = np.outer([0.001, 0.01, 0.1, 1, 60, 3600], _USUAL_MULTIPLES).ravel()  # in seconds


def find_compact_pattern(name: str, cells: Sequence[str], dialect: Dialect) -> str | None:
    """Find the strptime pattern of dates that are only digits, such as 20240131.

    Where they could as well be a counter, the column's name, the dialect or the other cells must speak for dates.
    """
    order = dialect.date_format
    first = cells[0]
    if order not in (None, *DATE_ORDERS) or not first.isdecimal() or len(first) not in (6, 8, 10, 12, 14):
        return None
    expects_dates = order is not None or bool(_DATE_NAME.search(name.lower()))

    spans_years = len({cell[:4] for cell in cells}) > 1
    has_monthly_step = (dialect.sample_time or 0) > 2e6
    may_be_months = expects_dates or spans_years or has_monthly_step
    if order in (None, "ymd") and may_be_months and _all_match(cells, "%Y%m"):
        return "%Y%m"

    if len(first) == 10 and len(cells) == 1 and first < "2" and not expects_dates:
        return None  # these may be seconds since 1970, of the 2030s
    date = "".join(f"%{field}" for field in order or "ymd")
    patterns = [date.replace("y", "Y") + _clock_pattern(digits=len(first) - 8)]
    if expects_dates:
        patterns.append(date + _clock_pattern(digits=len(first) - 6))
    return next((pattern for pattern in patterns if _all_match(cells, pattern)), None)


def find_scale(
    name: str, numbers: Sequence[float], date_format: str | None, serial: TimeScale
) -> tuple[TimeScale, list[str]]:
    """Find the scale of a column that starts with these numbers, and give notes that announce it."""
    plain_numbers = TimeScale("number")
    if date_format == "serial":
        return serial, []
    if date_format == "number":
        return plain_numbers, []

    first = numbers[0]
    for per_second, unit in _EPOCH_UNITS.items():
        if _EPOCH_1990 <= first / per_second <= _EPOCH_2103:
            return TimeScale("epoch", per_second), [f"Read {quoted(name)} as {unit} since 1970."]

    words = name.lower().replace("_", " ")
    earliest = _SERIAL_1910 if words.startswith("dat") else SERIAL_1970
    if not earliest <= first < SERIAL_2100 or _UNIT_NAME.search(words):
        return plain_numbers, []
    if not _DATE_NAME.search(words) and not _has_step_of_a_clock(numbers):
        note = f"Took {quoted(name)} as plain numbers. If they are a spreadsheet's serial dates, "
        return plain_numbers, [note + "pass --date-format serial."]
    half_second = 0.5 * serial.per_second  # so that the date is rounded to the nearest second
    start = serial.to_axis(np.array([first]) + half_second)[0].astype("datetime64[s]").item()
    note = f"Read {quoted(name)} as a spreadsheet's serial dates, from {start}. If not, pass --date-format number."
    return serial, [note]


def _clock_pattern(digits: int) -> str:
    """The pattern of the hours, minutes and seconds that so many digits hold."""
    return "".join(["%H", "%M", "%S"][: max(digits, 0) // 2])


def _all_match(cells: Sequence[str], pattern: str) -> bool:
    expression = re.compile("".join(_FIELD_DIGITS[field] for field in pattern.split("%")[1:]))
    return all(map(expression.fullmatch, cells))


def _has_step_of_a_clock(numbers: Sequence[float]) -> bool:
    """Whether the step is a round time if the unit is a day, and no round number: 0.0104167 is, and 0.25 is not."""
    intervals = np.diff(np.unique(numbers))
    if not len(intervals):
        return False
    step = mean_near_median(intervals)
    if abs(round_to_digits(step, 3) / step - 1) < 1e-5:
        return False
    return bool(np.abs(step * SECONDS_PER_DAY / _USUAL_SAMPLE_TIMES - 1).min() < 0.003)
