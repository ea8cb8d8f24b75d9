"""Spelling a sheet's cells as text.

A sheet stores a time as a number of days. It is converted here, as openpyxl rounds it to milliseconds and splits a
day's end. Times in this file are in microseconds.
"""

import datetime
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, Literal, Protocol

import numpy as np

from jaxmhe.logs.timing.dates import SECONDS_PER_DAY, clock_text
from jaxmhe.logs.timing.ticks import lower_median, mean_near_median

_MILLISECOND = 1000
_SECOND = 10**6
_DAY = SECONDS_PER_DAY * _SECOND
_LONGEST_CLOCK = 366  # days; a larger number is a date, whatever its format shows

CellDisplay = Literal["plain", "elapsed", "clock", "date"]


class SheetCell(Protocol):
    """What is used of openpyxl's cells."""

    @property
    def value(self) -> Any: ...  # a number, a text or None

    @property
    def number_format(self) -> str: ...


class CellSpeller:
    """Spells the cells of one sheet."""

    def __init__(self, head: Iterable[Sequence[SheetCell]], epoch: datetime.datetime, joins_time: bool) -> None:
        """Learn from the sheet's first rows how fine each column's times are.

        Args:
            head: The first rows.
            epoch: The workbook's day 0.
            joins_time: Whether several time columns are joined. An elapsed time is then a time of day, and otherwise
                a number of seconds.
        """
        self._epoch = epoch
        self._joins_time = joins_time
        days_by_column: dict[int, list[float]] = {}
        for row in head:
            for position, cell in enumerate(row):
                if _display(cell) != "plain":
                    days_by_column.setdefault(position, []).append(cell.value)
        self._resolutions = {position: _resolution(days) for position, days in days_by_column.items()}
        self._clock_columns = {position for position, days in days_by_column.items() if min(days) < 1}

    def spell(self, row: Sequence[SheetCell]) -> list[str]:
        return [self._spell_cell(position, cell) for position, cell in enumerate(row)]

    def _spell_cell(self, position: int, cell: SheetCell) -> str:
        value = cell.value
        display = _display(cell)
        if display != "plain":
            return self._spell_time(position, value, display)
        if isinstance(value, float):
            text = repr(value)
            return f"{text}0" if text[-4:-3] == "." else text  # 1.234 may pass for a thousand, and 1.2340 cannot
        return "" if value is None else str(value)

    def _spell_time(self, position: int, days: float, display: CellDisplay) -> str:
        resolution = self._resolutions.get(position, _MILLISECOND)
        whole_days, fraction = divmod(days, 1)
        time = int(whole_days) * _DAY + round(fraction * _DAY / resolution) * resolution
        if display == "elapsed" and not self._joins_time:
            return str(time / _SECOND)

        may_pass_midnight = display != "date" or position in self._clock_columns
        if 0 <= days < (_LONGEST_CLOCK if may_pass_midnight else 1):
            return clock_text(nanoseconds=1000 * time)

        if 0 < days < 60 and self._epoch.year == 1899:  # spreadsheets count a 29 February 1900
            time += _DAY
        try:
            return str(self._epoch + datetime.timedelta(microseconds=time))
        except OverflowError:
            return "#VALUE!"


def _display(cell: SheetCell) -> CellDisplay:
    """Tell how a spreadsheet shows a cell."""
    may_be_time = type(cell.value) in (int, float) and abs(cell.value) < 1e9
    return _display_of_format(cell.number_format) if may_be_time else "plain"


@lru_cache(maxsize=256)
def _display_of_format(number_format: str) -> CellDisplay:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return "plain"
    if is_timedelta_format(number_format):
        return "elapsed"
    without_literals = re.sub(r'\[.*?\]|".*?"', "", number_format)
    return "date" if re.search("[dy]", without_literals, re.IGNORECASE) else "clock"


def _resolution(days: list[float]) -> int:
    """What to round a column's times to: a millisecond, which hides formulas' rounding, unless the step needs less."""
    intervals = np.abs(np.diff(days)) * _DAY
    if not len(intervals) or not 0 < lower_median(intervals) < _SECOND:
        return _MILLISECOND
    step = mean_near_median(intervals)
    tolerance = 0.7 + 10 / len(days) + 1e-5 * step  # a date's last digit, and the 15 digits that spreadsheets keep
    for resolution in (_MILLISECOND, 100, 25, 5):
        nearest_multiple = resolution * max(round(step / resolution), 1)
        if abs(step - nearest_multiple) <= tolerance:
            return resolution
    return 1
