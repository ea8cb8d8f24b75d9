"""Steps that the calendar sets and the clock does not: months, weekdays, and days across daylight saving."""

from dataclasses import dataclass, replace
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from jaxmhe.logs.timing.dates import DAY
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import counted

_MONTH = 2_629_800  # seconds: a twelfth of 365.25 days
_LEEWAY = 3.5 * DAY  # a month's first or last working day is this near to its end
_ORIGIN = np.datetime64("1970-01-01")
_LAST_DAY = 106_750  # since 1970, that 64-bit nanoseconds can hold


@dataclass(frozen=True)
class Calendar:
    """Numbers the months, weekdays or days, and says when in each the sample is due. Times are as `Scale.wall`."""

    unit: Literal["month", "weekday", "day"]
    stride: int
    offset: int  # nanoseconds from the unit's start; negative to count back from it, for the end of a month
    roll: Literal["forward", "backward"] | None = None  # off a weekend

    @property
    def seconds(self) -> float:
        """The nominal sample time."""
        return self.stride * (_MONTH if self.unit == "month" else 86_400)

    @property
    def pace(self) -> str:
        return counted(self.stride, self.unit)

    def index(self, wall: np.ndarray) -> np.ndarray:
        """The number of the unit whose sample is nearest."""
        days = (wall - self.offset + DAY // 2) // DAY
        if self.unit == "month":
            return (days + 15).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return np.busday_count(_ORIGIN, days.astype("datetime64[D]")) if self.unit == "weekday" else days

    def wall(self, index: np.ndarray) -> np.ndarray:
        """When the sample of each unit is due. The 30th of February is its last day."""
        days, time = divmod(self.offset, DAY)
        if self.unit == "month":
            days = np.minimum(_first_day(index) + days, _first_day(index + 1) - 1)
            days = np.busday_offset(days.astype("datetime64[D]"), 0, self.roll).astype(np.int64) if self.roll else days
        else:
            days += np.busday_offset(_ORIGIN, index).astype(np.int64) if self.unit == "weekday" else index
        if np.any(days > _LAST_DAY):
            raise ValueError("The steps run past the last time that can be written. Forecast fewer steps.")
        return days * DAY + time


def calendar_of(ticks: np.ndarray, scale: Scale, sample_time: float | None, weekends: int = 2) -> Calendar | None:
    """The calendar that rising ticks keep, if any. Weekdays must skip so many `weekends`."""
    seconds = ticks / scale.per_second
    if not scale.is_dated or np.abs(seconds).max() > 9.2e9 or (np.diff(seconds) < 43_200).any():
        return None
    wall = scale.wall(ticks)
    if len(wall) < 2 and sample_time is None:
        return None
    found = _months(wall, sample_time) or (_weekdays(wall, weekends) if sample_time is None else None)
    return found or (_days(wall, sample_time) if isinstance(scale.zone, ZoneInfo) else None)


def _months(wall: np.ndarray, sample_time: float | None) -> Calendar | None:
    first = wall[0].astype("datetime64[ns]").astype("datetime64[M]").astype(np.int64)
    months = first + np.rint((wall / 1e9 - wall[0] / 1e9) / _MONTH).astype(np.int64)
    stride = _stride(months, sample_time, _MONTH)
    from_start, from_end = wall - _first_day(months) * DAY, wall - _first_day(months + 1) * DAY
    at_end = _spread(from_end) < _spread(from_start) or (from_end >= -DAY).all()
    offsets, intervals = from_end if at_end else from_start, np.diff(wall)
    if not stride or _spread(offsets) > _LEEWAY or np.ptp(offsets) > 4 * _LEEWAY:
        return None
    if np.ptp(offsets) > DAY / 2 and not (intervals % intervals.min()).any():  # such as every 30 days
        return None
    plain = Calendar("month", stride, _typical(offsets))
    rolled = replace(plain, roll="backward" if at_end else "forward")
    return max(plain, rolled, key=lambda calendar: np.count_nonzero(calendar.wall(plain.index(wall)) == wall))


def _spread(offsets: np.ndarray) -> float:
    """Their range, without one in twenty at each end."""
    ordered, odd = np.sort(offsets), (len(offsets) + 10) // 20
    return float(ordered[-1 - odd] - ordered[odd])


def _weekdays(wall: np.ndarray, weekends: int) -> Calendar | None:
    days, offsets = _whole_days(wall)
    dates = days.astype("datetime64[D]")
    if not np.is_busday(dates).all() or np.ptp(offsets) > DAY / 2 or np.diff(days).min() < 1:
        return None
    steps = np.busday_count(dates[:-1], dates[1:])
    is_daily = np.median(steps) == 1 or not weekends
    has_weekends = np.count_nonzero(np.diff(days) > steps) >= weekends
    return Calendar("weekday", 1, _typical(offsets)) if is_daily and has_weekends else None


def _days(wall: np.ndarray, sample_time: float | None) -> Calendar | None:
    days, offsets = _whole_days(wall)
    stride, usual = _stride(days, sample_time, 86_400), int(np.quantile(offsets, 0.5, method="lower"))
    is_local = 2 * np.count_nonzero(offsets == usual) > len(wall) and np.ptp(offsets) <= DAY / 24
    return Calendar("day", stride, usual) if stride and is_local else None


def _whole_days(wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stamp's day and its time on that day, taking the day on which it is nearest to the first stamp's time."""
    days = (wall - wall[0] % DAY + DAY // 2) // DAY
    return days, wall - days * DAY


def _stride(index: np.ndarray, sample_time: float | None, unit: int) -> int:
    """The units in a step, or 0 if the rows or the given sample time do not fit whole ones."""
    steps = np.diff(index)
    common = int(np.gcd.reduce(steps))
    if sample_time is None:
        return common if steps.min() > 0 and steps.min() == common else 0
    stride = round(sample_time / unit)
    fits = stride and abs(sample_time / (stride * unit) - 1) < 0.02 and common % stride == 0 and (steps > 0).all()
    return stride if fits else 0


def _typical(offsets: np.ndarray) -> int:
    """The commonest, or failing that the middle one."""
    values, counts = np.unique(offsets, return_counts=True)
    if len(values) == 2 and np.ptp(values) == DAY // 24:  # summer and winter at one offset: 23:00 has the wrong date
        return int(values[1])
    return int(values[counts.argmax()] if counts.max() > 1 else values[len(values) // 2])


def _first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
