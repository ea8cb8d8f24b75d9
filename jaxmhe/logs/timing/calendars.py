"""Steps that the calendar sets and the clock does not: months, weekdays, and days across daylight saving.

Times here are wall times. Days and months are numbered from the start of 1970.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxmhe.logs.timing.dates import DAY, HOUR, SECONDS_PER_DAY
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.timing.ticks import lower_median
from jaxmhe.logs.wording import counted

_SECONDS_PER_MONTH = 2_629_800  # a twelfth of 365.25 days
_MONTH_TOLERANCE = 3.5 * DAY  # a month's first or last working day is this near to its end
_ORIGIN = np.datetime64("1970-01-01")
# The limits of 64-bit nanoseconds.
_LAST_DAY = 106_750
_LAST_SECOND = 9.2e9


@dataclass(frozen=True)
class Calendar:
    """Numbers the months, weekdays or days, and says when in each the sample is due."""

    unit: Literal["month", "weekday", "day"]
    stride: int  # units from one sample to the next
    offset: int  # nanoseconds from the unit's start; negative to count back from it, for the end of a month
    roll: Literal["forward", "backward"] | None = None  # the way in which a monthly sample moves off a weekend

    @property
    def seconds(self) -> float:
        """The nominal sample time."""
        return self.stride * (_SECONDS_PER_MONTH if self.unit == "month" else SECONDS_PER_DAY)

    @property
    def step_text(self) -> str:
        """The step, for a message."""
        return counted(self.stride, self.unit)

    def nearest_unit(self, wall: np.ndarray) -> np.ndarray:
        """Number each time by the unit whose sample is nearest to it."""
        days = (wall - self.offset + DAY // 2) // DAY
        if self.unit == "month":
            return _as_dates(days + 15).astype("datetime64[M]").astype(np.int64)
        if self.unit == "weekday":
            return np.busday_count(_ORIGIN, _as_dates(days))
        return days

    def due_time(self, units: np.ndarray) -> np.ndarray:
        """The time at which each unit's sample is due."""
        day_offset, time_of_day = divmod(self.offset, DAY)
        if self.unit == "month":
            last_days = _first_day(units + 1) - 1
            days = np.minimum(_first_day(units) + day_offset, last_days)  # the 30th of February is its last day
            if self.roll:
                days = np.busday_offset(_as_dates(days), 0, self.roll).astype(np.int64)
        elif self.unit == "weekday":
            days = np.busday_offset(_ORIGIN, units).astype(np.int64) + day_offset
        else:
            days = units + day_offset
        if np.any(days > _LAST_DAY):
            raise ValueError("The steps run past the last time that can be written. Forecast fewer steps.")
        return days * DAY + time_of_day


def find_calendar(
    ticks: np.ndarray, scale: TimeScale, sample_time: float | None, min_weekends: int = 2
) -> Calendar | None:
    """Find the calendar that rising ticks keep, if any. To count as weekdays, they must skip `min_weekends`."""
    seconds = ticks / scale.per_second
    if not scale.is_dated or np.abs(seconds).max() > _LAST_SECOND or (np.diff(seconds) < SECONDS_PER_DAY / 2).any():
        return None
    wall = scale.to_wall(ticks)
    if len(wall) < 2 and sample_time is None:
        return None
    calendar = _monthly(wall, sample_time)
    if calendar is None and sample_time is None:
        calendar = _on_weekdays(wall, min_weekends)
    is_region = scale.zone is not None and scale.zone.utcoffset(None) is None
    if calendar is None and is_region:  # at a fixed offset, days are equal steps
        calendar = _daily(wall, sample_time)
    return calendar


def _monthly(wall: np.ndarray, sample_time: float | None) -> Calendar | None:
    """Fit a calendar of months, counted from each month's start or from its end."""
    first_month = wall[0].astype("datetime64[ns]").astype("datetime64[M]").astype(np.int64)
    elapsed_seconds = wall / 1e9 - wall[0] / 1e9
    months = first_month + np.rint(elapsed_seconds / _SECONDS_PER_MONTH).astype(np.int64)
    stride = _find_stride(months, sample_time, _SECONDS_PER_MONTH)
    if stride is None:
        return None

    from_start = wall - _first_day(months) * DAY
    from_end = wall - _first_day(months + 1) * DAY
    is_at_end = _trimmed_range(from_end) < _trimmed_range(from_start) or (from_end >= -DAY).all()
    offsets = from_end if is_at_end else from_start
    if _trimmed_range(offsets) > _MONTH_TOLERANCE or np.ptp(offsets) > 4 * _MONTH_TOLERANCE:
        return None
    intervals = np.diff(wall)
    if np.ptp(offsets) > DAY / 2 and not (intervals % intervals.min()).any():  # equal steps, such as 30 days
        return None

    fixed = Calendar("month", stride, _typical_offset(offsets))
    rolling = replace(fixed, roll="backward" if is_at_end else "forward")
    return rolling if _count_on_time(rolling, wall) > _count_on_time(fixed, wall) else fixed


def _on_weekdays(wall: np.ndarray, min_weekends: int) -> Calendar | None:
    """Fit a calendar with a sample from Monday to Friday."""
    days, offsets = _split_days(wall)
    dates = _as_dates(days)
    if not np.is_busday(dates).all() or np.ptp(offsets) > DAY / 2 or np.diff(days).min() < 1:
        return None
    weekday_steps = np.busday_count(dates[:-1], dates[1:])
    is_daily = np.median(weekday_steps) == 1 or min_weekends == 0
    weekends = np.count_nonzero(np.diff(days) > weekday_steps)
    if not is_daily or weekends < min_weekends:
        return None
    return Calendar("weekday", 1, _typical_offset(offsets))


def _daily(wall: np.ndarray, sample_time: float | None) -> Calendar | None:
    """Fit a calendar of local days, which have 23 or 25 hours where the clocks change."""
    days, offsets = _split_days(wall)
    stride = _find_stride(days, sample_time, SECONDS_PER_DAY)
    usual_offset = int(lower_median(offsets))
    keeps_local_time = 2 * np.count_nonzero(offsets == usual_offset) > len(wall) and np.ptp(offsets) <= HOUR
    if stride is None or not keeps_local_time:
        return None
    return Calendar("day", stride, usual_offset)


def _find_stride(units: np.ndarray, sample_time: float | None, seconds_per_unit: int) -> int | None:
    """Count the units in a step. It is None if the rows, or the given sample time, do not fit whole ones."""
    steps = np.diff(units)
    if (steps <= 0).any():
        return None
    common_step = int(np.gcd.reduce(steps))
    if sample_time is None:
        return common_step if steps.min() == common_step else None
    stride = round(sample_time / seconds_per_unit)
    is_whole = stride > 0 and abs(sample_time / (stride * seconds_per_unit) - 1) < 0.02
    return stride if is_whole and common_step % stride == 0 else None


def _split_days(wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split times into days and offsets. Each takes the day on which it is nearest to the first one's time of day."""
    days = (wall - wall[0] % DAY + DAY // 2) // DAY
    return days, wall - days * DAY


def _count_on_time(calendar: Calendar, wall: np.ndarray) -> int:
    return int(np.count_nonzero(calendar.due_time(calendar.nearest_unit(wall)) == wall))


def _trimmed_range(offsets: np.ndarray) -> float:
    """The range, without one value in twenty at each end."""
    ordered = np.sort(offsets)
    trimmed = (len(offsets) + 10) // 20
    return float(ordered[-1 - trimmed] - ordered[trimmed])


def _typical_offset(offsets: np.ndarray) -> int:
    """The commonest offset, or failing that the middle one."""
    values, counts = np.unique(offsets, return_counts=True)
    if len(values) == 2 and np.ptp(values) == HOUR:  # summer and winter at one UTC offset: 23:00 has the wrong date
        return int(values[1])
    if counts.max() > 1:
        return int(values[counts.argmax()])
    return int(values[len(values) // 2])


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _as_dates(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[D]")
