"""Fitting an even grid to stamps in order, despite jitter and dropped samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.limits import MAX_GAP, MAX_ROWS
from jaxmhe.logs.timing.calendars import Calendar
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.timing.ticks import intervals_between, lower_median, round_to_digits, shift_ticks
from jaxmhe.logs.wording import counted

MAX_JITTER = 0.35  # in steps: an interval further than this from a whole number is uneven
MAX_INTERVAL = MAX_GAP + 1.5  # in steps: from here on, an interval rounds to more dropped samples than the limit
_MAX_UNEVEN_SHARE = 0.2


class StampedRows(NamedTuple):
    """Rows of a table with their ticks."""

    ticks: np.ndarray
    rows: NDArray[np.int64]  # the file's own row numbers
    values: NDArray[np.float64]  # (rows, series)
    outputs: int = 1  # how many of the first series are measurements

    @property
    def is_blank(self) -> NDArray[np.bool_]:
        """Marks the rows with no measurement."""
        return np.isnan(np.fmax.reduce(self.values[:, : self.outputs], axis=1))  # fmax passes over NaN

    def select(self, kept: np.ndarray) -> "StampedRows":
        """Keep some rows, given by a mask or by their indices."""
        return StampedRows(self.ticks[kept], self.rows[kept], self.values[kept], self.outputs)


@dataclass(frozen=True)
class Grid:
    """One tick for each sample, dropped ones included."""

    ticks: np.ndarray
    step: float | None  # unknown for a single row, and nominal with a calendar
    scale: TimeScale
    calendar: Calendar | None = None

    @property
    def sample_time(self) -> float | None:
        """The step in seconds, or in the unit of plain numbers."""
        if self.step is None:
            return None
        return round_to_digits(self.step / self.scale.per_second, 12)

    def nearest_slots(self, ticks: np.ndarray) -> NDArray[np.intp]:
        """The nearest sample to each tick, or −1 for one that is over half a step before or after all samples."""
        times = (ticks - self.ticks[0]).astype(float)
        sample_times = (self.ticks - self.ticks[0]).astype(float)
        slots = np.searchsorted((sample_times[1:] + sample_times[:-1]) / 2, times)
        overshoot = np.abs(times - times.clip(0, sample_times[-1]))
        return np.where(overshoot <= (self.step or 0) / 2, slots, -1)

    def next_ticks(self, steps: int) -> np.ndarray:
        """The ticks of so many samples after the last."""
        assert self.step is not None
        last = self.ticks[-1:]
        ahead = np.arange(1, steps + 1)
        if self.calendar is not None:
            units = self.calendar.nearest_unit(self.scale.to_wall(last)) + self.calendar.stride * ahead
            return self.scale.from_wall(self.calendar.due_time(units), last.dtype)
        if last.dtype.kind == "i" and last[0] + self.step * steps >= 2.0**63:
            raise ValueError(f"{steps:,} steps run past the last time that can be written. Forecast fewer steps.")
        return shift_ticks(last, self.step * ahead)


def fit_grid(
    ticks: np.ndarray, rows: np.ndarray, scale: TimeScale, step: float | Calendar, notes: list[str]
) -> tuple[np.ndarray, Grid]:
    """Place rising ticks on a grid of equal steps, or on a calendar. Give each one's slot, and that grid."""
    if not isinstance(step, Calendar):
        slots = _assign_slots(ticks, rows, step, scale.step_text(step), notes)
        return slots, Grid(_interpolate_ticks(ticks, slots), step, scale)

    calendar = step
    units = calendar.nearest_unit(scale.to_wall(ticks))
    slots = _assign_slots(units, rows, calendar.stride, calendar.step_text, notes)
    all_units = units[0] + calendar.stride * np.arange(slots[-1] + 1)
    all_ticks = scale.from_wall(calendar.due_time(all_units), ticks.dtype)
    all_ticks[slots] = ticks
    return slots, Grid(all_ticks, calendar.seconds * scale.per_second, scale, calendar)


def _interpolate_ticks(ticks: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Give every slot a tick, evenly spaced between the `ticks` that are known at `slots`."""
    is_empty = np.ones(slots[-1] + 1, bool)
    is_empty[slots] = False
    empty_slots = np.flatnonzero(is_empty)
    previous = np.searchsorted(slots, empty_slots) - 1  # the known tick before each empty slot
    local_steps = intervals_between(ticks)[previous] / np.diff(slots)[previous]

    all_ticks = np.empty(len(is_empty), ticks.dtype)
    all_ticks[slots] = ticks
    all_ticks[empty_slots] = shift_ticks(ticks[previous], (empty_slots - slots[previous]) * local_steps)
    return all_ticks


def intervals_in_steps(ticks: np.ndarray, step: float) -> np.ndarray:
    """The intervals between rising ticks, as numbers of samples."""
    with np.errstate(over="ignore", invalid="ignore"):  # a stray stamp may be infinitely far
        return intervals_between(ticks) / step


def check_gaps(intervals: np.ndarray, rows: np.ndarray, step_text: str) -> None:
    """Refuse an interval, in steps, that holds more than `MAX_GAP` dropped samples."""
    if not len(intervals):
        return
    longest = int(np.argmax(intervals))
    if not intervals[longest] < MAX_INTERVAL:  # NaN fails too
        raise ValueError(
            f"The time jumps by {intervals[longest]:.3g} samples of {step_text} from row {rows[longest]} to row "
            f"{rows[longest + 1]}, and the limit on a gap is {MAX_GAP:,}. Correct a stray stamp, split the file "
            "there, or check --sample-time."
        )


def check_length(samples: int, step_text: str) -> None:
    """Refuse a grid of more than `MAX_ROWS` samples."""
    if samples > MAX_ROWS:
        raise ValueError(
            f"With its gaps the log has over {MAX_ROWS:,} samples of {step_text}, the limit. Check --sample-time."
        )


def _assign_slots(ticks: np.ndarray, rows: np.ndarray, step: float, step_text: str, notes: list[str]) -> np.ndarray:
    """Round each interval to whole steps. They are rounded one by one, so the clock may drift."""
    intervals = intervals_in_steps(ticks, step)
    check_gaps(intervals, rows, step_text)
    rounded = np.maximum(np.rint(intervals), 1).astype(np.int64)
    if len(intervals):  # one more tick of a coarse clock than the usual interval is no gap
        tick = np.diff(np.unique(intervals.round(6))).min(initial=0.49)
        rounded[np.abs(intervals - lower_median(intervals) - tick) < 1e-5] = lower_median(rounded)

    uneven = np.flatnonzero(np.abs(intervals - rounded) > MAX_JITTER)
    if len(uneven) > max(_MAX_UNEVEN_SHARE * len(intervals), 2):
        raise ValueError(
            f"The rows are not evenly spaced: {counted(len(uneven), 'interval')} of {len(intervals):,} are far from a "
            f"multiple of {step_text}, first at row {rows[uneven[0] + 1]}. Pass --resample to put them on a grid, set "
            "--sample-time, or leave out --time to take the rows as evenly spaced."
        )
    if len(uneven):
        _close_false_gaps(rounded, intervals, too_short=uneven[intervals[uneven] < 1])
        notes.append(
            f"Rounded {counted(len(uneven), 'uneven interval')} to whole samples of {step_text}, from row "
            f"{rows[uneven[0] + 1]}."
        )

    slots = np.r_[0, np.cumsum(rounded)]
    check_length(slots[-1] + 1, step_text)
    dropped = int(slots[-1]) - len(rounded)
    if dropped:
        longest = int(np.argmax(intervals))
        notes.append(
            f"Filled in {counted(dropped, 'dropped sample')} as gaps, at a sample time of {step_text}; the longest "
            f"run is {rounded[longest] - 1:,}, after row {rows[longest]}."
        )
    return slots


def _close_false_gaps(rounded: np.ndarray, intervals: np.ndarray, too_short: np.ndarray) -> None:
    """Correct `rounded` in place where a late or early stamp shortened one interval and lengthened its neighbour."""
    for short in too_short:
        for neighbour in (short - 1, short + 1):
            is_gap = 0 <= neighbour < len(rounded) and rounded[neighbour] > 1
            if is_gap and intervals[short] + intervals[neighbour] < rounded[neighbour] + 0.5:
                rounded[neighbour] -= 1
                break
