"""What a time column of bare numbers holds: dates, seconds since 1970, a spreadsheet's days, or a unit of its own."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmhe.logs.dialect import DATE_ORDERS, NUMBER_FORMATS, Dialect
from jaxmhe.logs.timing.scale import SERIAL, Scale
from jaxmhe.logs.wording import quoted

_EPOCH_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
_EPOCH_RANGE = (6.3e8, 4.2e9)  # 1990 to 2103, in seconds
SERIAL_RANGE = (25_569, 73_051)  # 1970 to 2100, in days
_EARLIEST = 3_654  # 1910, under a name that leaves no doubt; below it a date may be a year
_DATE_NAME = re.compile(r"(?<!up)(?:date|datum)|serial|excel|^days?$|^month$")
_UNIT_NAME = re.compile(
    r"\b(?:[mµun]?s|m?secs?|\w*seconds?|min|minutes?|index|sample|step|frame|count|tick|of day)s?\b"
)
_FIELDS = {"Y": r"(?:19|20)\d\d", "y": r"\d\d", "m": "(?:0[1-9]|1[0-2])", "d": r"(?:0[1-9]|[12]\d|3[01])"}
_FIELDS |= {"H": r"(?:[01]\d|2[0-3])", "M": r"[0-5]\d", "S": r"[0-6]\d"}
_CLOCK_STEPS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_ROUND_SECONDS = np.outer([0.001, 0.01, 0.1, 1, 60, 3600], np.r_[_CLOCK_STEPS, 2.5, 8]).ravel()


def compact_format(name: str, cells: Sequence[str], dialect: Dialect) -> str | None:
    """The pattern of dates that are only digits. Where they could be a counter, something else must speak for that."""
    order, size = dialect.date_format, len(cells[0])
    if order not in (None, *DATE_ORDERS) or not cells[0].isdecimal() or size not in range(6, 15, 2):
        return None

    def fits(pattern: str) -> bool:
        form = re.compile("".join(_FIELDS[field] for field in pattern.split("%")[1:]))
        return all(map(form.fullmatch, cells))

    is_meant = order is not None or bool(_DATE_NAME.search(name.lower()))
    is_monthly = is_meant or len({cell[:4] for cell in cells}) > 1 or (dialect.sample_time or 0) > 2e6
    if order in (None, "ymd") and is_monthly and fits("%Y%m"):
        return "%Y%m"
    day = "".join(f"%{field}" for field in order or "ymd")
    patterns = [day.replace("y", "Y") + "%H%M%S"[: max(size - 8, 0)]] + [day + "%H%M%S"[: size - 6]] * is_meant
    # Ten digits may also be seconds since 1970, of the 2030s.
    return next(filter(fits, patterns), None) if size != 10 or is_meant or len(cells) > 1 or cells[0] >= "2" else None


def scale_of(name: str, numbers: Sequence[float], declared: str | None) -> tuple[Scale, list[str]]:
    """The scale of a column that starts with these numbers, and notes that announce it."""
    if declared in NUMBER_FORMATS:
        return SERIAL if declared == "serial" else Scale("number"), []
    for per_second, unit in _EPOCH_UNITS.items():
        if _EPOCH_RANGE[0] <= numbers[0] / per_second <= _EPOCH_RANGE[1]:
            return Scale("epoch", per_second), [f"Read {quoted(name)} as {unit} since 1970."]
    words = name.lower().replace("_", " ")
    least = _EARLIEST if words.startswith("dat") else SERIAL_RANGE[0]
    if not least <= numbers[0] < SERIAL_RANGE[1] or _UNIT_NAME.search(words):
        return Scale("number"), []
    if not _DATE_NAME.search(words) and not _steps_as_a_clock(numbers):
        doubt = f"Took {quoted(name)} as plain numbers. If they are a spreadsheet's serial dates, "
        return Scale("number"), [doubt + "pass --date-format serial."]
    start = SERIAL.axis(np.array(numbers[:1]) + 0.5 * SERIAL.per_second)[0].astype("datetime64[s]").item()
    found = f"Read {quoted(name)} as a spreadsheet's serial dates, from {start}. If not, pass --date-format number."
    return SERIAL, [found]


def usual_interval(intervals: np.ndarray) -> float:
    """The mean of those near the median, which leaves out gaps and averages the stamps' rounding away."""
    median = np.quantile(intervals, 0.5, method="lower")
    return intervals[np.abs(intervals - median) <= median / 2].mean()


def _steps_as_a_clock(numbers: Sequence[float]) -> bool:
    """Whether the step is a round time if the unit is a day, and no round number: 0.0104167 is, and 0.25 is not."""
    intervals = np.diff(np.unique(numbers))
    if not len(intervals):
        return False
    step = usual_interval(intervals)
    is_round = abs(float(f"{step:.3g}") / step - 1) < 1e-5
    return not is_round and bool(np.abs(step * 86_400 / _ROUND_SECONDS - 1).min() < 0.003)
