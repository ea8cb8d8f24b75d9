"""What a time column of bare numbers counts: seconds since 1970, a spreadsheet's days, or a unit of its own."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmhe.logs.timing.scale import SERIAL, Scale
from jaxmhe.logs.wording import quoted

_EPOCH_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
_EPOCH_RANGE = (6.3e8, 4.2e9)  # 1990 to 2103, in seconds
SERIAL_RANGE = (25_569, 73_051)  # 1970 to 2100, in days
_DATE_NAME = re.compile(r"dat[eu]|serial|excel|\bdays?\b|month")
_UNIT_NAME = re.compile(r"\b(?:[mµun]?s|m?secs?|\w*seconds?|min|minutes?|index|sample|step|frame|count|tick)s?\b")
_CLOCK_STEPS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_ROUND_SECONDS = np.outer([0.001, 0.01, 0.1, 1, 60, 3600], np.r_[_CLOCK_STEPS, 2.5, 8]).ravel()


def scale_of(name: str, numbers: Sequence[float], declared: str | None) -> tuple[Scale, list[str]]:
    """The scale of a column that starts with these numbers, and notes that announce it."""
    if declared in ("serial", "number"):
        return SERIAL if declared == "serial" else Scale("number"), []
    for per_second, unit in _EPOCH_UNITS.items():
        if _EPOCH_RANGE[0] <= numbers[0] / per_second <= _EPOCH_RANGE[1]:
            return Scale("epoch", per_second), [f"Read {quoted(name)} as {unit} since 1970."]
    words = name.lower().replace("_", " ")
    if not SERIAL_RANGE[0] <= numbers[0] < SERIAL_RANGE[1] or _UNIT_NAME.search(words):
        return Scale("number"), []
    if not _DATE_NAME.search(words) and not _steps_as_a_clock(numbers):
        doubt = f"Took {quoted(name)} as plain numbers. If they are a spreadsheet's serial dates, "
        return Scale("number"), [doubt + "pass --date-format serial."]
    start = SERIAL.axis(np.array(numbers[:1]) + 0.5 * SERIAL.per_second)[0].astype("datetime64[s]").item()
    found = f"Read {quoted(name)} as a spreadsheet's serial dates, from {start}. If not, pass --date-format number."
    return SERIAL, [found]


def _steps_as_a_clock(numbers: Sequence[float]) -> bool:
    """Whether the step is a round time if the unit is a day, and no round number: 0.0104167 is, and 0.25 is not."""
    intervals = np.diff(np.unique(numbers))
    if not len(intervals):
        return False
    median = np.quantile(intervals, 0.5, method="lower")
    step = intervals[np.abs(intervals - median) <= median / 2].mean()
    is_round = abs(float(f"{step:.3g}") / step - 1) < 1e-5
    return not is_round and bool(np.abs(step * 86_400 / _ROUND_SECONDS - 1).min() < 0.003)
