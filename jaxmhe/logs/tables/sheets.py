"""A sheet's cells as text. Times are converted here, as openpyxl rounds them to milliseconds and splits a day's end."""

import datetime
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from jaxmhe.logs.timing.counts import usual_interval
from jaxmhe.logs.timing.dates import clock_text

_DAY = 86_400 * 10**6  # microseconds
_LONGEST_CLOCK = 366  # days; a larger number is a date, whatever its format shows
Shown = Literal["number", "elapsed", "clock", "date"]


class CellTexts:
    """Spells the cells of a sheet whose first rows are `head`. Those show how fine each column's times are."""

    def __init__(self, head: Iterable[Sequence[Any]], epoch: datetime.datetime, is_joined: bool) -> None:
        """An elapsed time is a number of seconds, unless it `is_joined` to a date."""
        self._epoch, self._is_joined = epoch, is_joined
        times: dict[int, list[float]] = {}
        for row in head:
            for position, cell in enumerate(row):
                if _shown(cell) != "number":
                    times.setdefault(position, []).append(cell.value)
        self._grains = {position: _grain(days) for position, days in times.items()}
        self._clocks = {position for position, days in times.items() if min(days) < 1}

    def of(self, row: Sequence[Any]) -> list[str]:
        return [self._text(position, cell) for position, cell in enumerate(row)]

    def _text(self, position: int, cell: Any) -> str:
        value, shown = cell.value, _shown(cell)
        if shown == "number":
            # 1.234 would look like a thousand next to text with decimal commas.
            return f"{value:.17e}" if isinstance(value, float) else "" if value is None else str(value)
        grain, (days, part) = self._grains.get(position, 1000), divmod(value, 1)
        time = int(days) * _DAY + round(part * _DAY / grain) * grain
        if shown == "elapsed" and not self._is_joined:
            return str(time / 1e6)
        if 0 <= value < 1 or (0 <= value < _LONGEST_CLOCK and (shown != "date" or position in self._clocks)):
            return clock_text(1000 * time)
        leap = _DAY * (0 < value < 60 and self._epoch.year == 1899)  # spreadsheets count a 29 February 1900
        try:
            return str(self._epoch + datetime.timedelta(microseconds=time + leap))
        except OverflowError:
            return "#VALUE!"


def _shown(cell: Any) -> Shown:
    return _shown_by(cell.number_format) if type(cell.value) in (int, float) and abs(cell.value) < 1e9 else "number"


@lru_cache(maxsize=256)
def _shown_by(number_format: str) -> Shown:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return "number"
    has_day = re.search("[dy]", re.sub(r'\[.*?\]|".*?"', "", number_format), re.IGNORECASE)
    return "elapsed" if is_timedelta_format(number_format) else "date" if has_day else "clock"


def _grain(days: list[float]) -> int:
    """In microseconds: a millisecond, which hides the rounding of formulas, unless the step needs less."""
    intervals = np.abs(np.diff(days)) * _DAY
    median = np.quantile(intervals, 0.5, method="lower") if len(intervals) else 0
    if not 0 < median < 1e6:
        return 1000
    step = usual_interval(intervals)
    doubt = 0.7 + 10 / len(days) + 1e-5 * step  # a date's last digit, and the 15 digits that spreadsheets keep
    return next((grain for grain in (1000, 100, 25, 5) if abs(step - grain * max(round(step / grain), 1)) <= doubt), 1)
