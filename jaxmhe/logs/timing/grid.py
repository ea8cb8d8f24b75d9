"""An even grid for stamps in order: jitter, dropped samples, and the stamps that follow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmhe.logs.limits import MAX_GAP, MAX_ROWS
from jaxmhe.logs.timing.calendars import Calendar
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import counted

JITTER = 0.35  # of the sample time: an interval further than this from a whole number of samples is uneven
_UNEVEN_SHARE = 0.2


class Stamped(NamedTuple):
    """Rows of a table with their ticks."""

    ticks: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    outputs: int = 1  # how many of the first columns are measurements

    @property
    def blank(self) -> np.ndarray:
        """Marks the rows with no measurement."""
        return np.isnan(np.fmax.reduce(self.values[:, : self.outputs], 1))

    def part(self, kept: np.ndarray) -> "Stamped":
        return Stamped(self.ticks[kept], self.rows[kept], self.values[kept], self.outputs)


@dataclass(frozen=True)
class Grid:
    """One tick for each sample, dropped ones included."""

    ticks: np.ndarray
    step: float | None  # in ticks; unknown for a single row, and nominal with a calendar
    scale: Scale
    calendar: Calendar | None = None

    def following(self, steps: int) -> np.ndarray:
        """The ticks after the last."""
        assert self.step is not None
        last, ahead = self.ticks[-1:], np.arange(1, steps + 1)
        if self.calendar is not None:
            index = self.calendar.index(self.scale.wall(last)) + self.calendar.stride * ahead
            return self.scale.ticks(self.calendar.wall(index), last.dtype)
        if last.dtype.kind == "i" and last[0] + self.step * steps >= 2.0**63:
            raise ValueError(f"{steps:,} steps run past the last time that can be written. Forecast fewer steps.")
        return advanced(last, self.step * ahead)


def grid_of(
    ticks: np.ndarray, rows: np.ndarray, scale: Scale, step: float | Calendar, notes: list[str]
) -> tuple[np.ndarray, Grid]:
    """Each row's place on a grid of equal steps or on a calendar, and that grid."""
    if not isinstance(step, Calendar):
        slots = _slots(ticks, rows, step, scale.pace(step), notes)
        return slots, Grid(filled(ticks, slots), step, scale)
    calendar, index = step, step.index(scale.wall(ticks))
    slots = _slots(index, rows, calendar.stride, calendar.pace, notes)
    due = scale.ticks(calendar.wall(index[0] + calendar.stride * np.arange(slots[-1] + 1)), ticks.dtype)
    due[slots] = ticks
    return slots, Grid(due, calendar.seconds * scale.per_second, scale, calendar)


def filled(ticks: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """A tick for every slot, evenly spaced between the given ones."""
    empty = np.ones(slots[-1] + 1, bool)
    empty[slots] = False
    wanted = np.flatnonzero(empty)
    before = np.searchsorted(slots, wanted) - 1
    steps = intervals_of(ticks)[before] / np.diff(slots)[before]
    result = np.empty(len(empty), ticks.dtype)
    result[slots] = ticks
    result[wanted] = advanced(ticks[before], (wanted - slots[before]) * steps)
    return result


def advanced(ticks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Later ticks of the same type. Integers never pass through floats, and 0.2 + 0.1 gives 0.3."""
    if ticks.dtype.kind == "i":
        return ticks + np.rint(offsets).astype(np.int64)
    return np.array([float(f"{tick:.15g}") for tick in ticks + offsets])


def distinct(ticks: np.ndarray) -> np.ndarray:
    """`np.unique`, in a form that is quick for ticks that are nearly in order."""
    ticks = np.sort(ticks, kind="stable")
    return ticks[np.r_[True, ticks[1:] != ticks[:-1]]] if len(ticks) else ticks


def intervals_of(ticks: np.ndarray) -> np.ndarray:
    """Unsigned on the way, because the distance between two stray 64-bit stamps can overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.diff(ticks.view(np.uint64) if ticks.dtype.kind == "i" else ticks).astype(np.float64)


def in_steps(ticks: np.ndarray, rows: np.ndarray, step: float, pace: str) -> np.ndarray:
    """The intervals as numbers of samples. A gap or a log beyond the limits is refused."""
    with np.errstate(over="ignore", invalid="ignore"):  # a stray stamp may be infinitely far
        ratios = intervals_of(ticks) / step
    if len(ratios) and not ratios[longest := int(np.argmax(ratios))] < MAX_GAP + 1.5:
        raise ValueError(
            f"The time jumps by {ratios[longest]:.3g} samples of {pace} from row {rows[longest]} to row "
            f"{rows[longest + 1]}, and the limit on a gap is {MAX_GAP:,}. Correct a stray stamp, split the file "
            "there, or check --sample-time."
        )
    return ratios


def check_length(samples: int, pace: str) -> None:
    """Refuse a grid of more than `MAX_ROWS` samples."""
    if samples > MAX_ROWS:
        raise ValueError(
            f"With its gaps the log has over {MAX_ROWS:,} samples of {pace}, the limit. Check --sample-time."
        )


def _slots(ticks: np.ndarray, rows: np.ndarray, step: float, pace: str, notes: list[str]) -> np.ndarray:
    """Intervals are rounded one by one, so the clock may drift."""
    ratios = in_steps(ticks, rows, step, pace)
    counts = np.maximum(np.rint(ratios), 1).astype(np.int64)
    uneven = np.flatnonzero(np.abs(ratios - counts) > JITTER)
    if len(uneven) > max(_UNEVEN_SHARE * len(ratios), 2):
        raise ValueError(
            f"The rows are not evenly spaced: {counted(len(uneven), 'interval')} of {len(ratios):,} are far from a "
            f"multiple of {pace}, first at row {rows[uneven[0] + 1]}. Pass --resample to put them on a grid, set "
            "--sample-time, or leave out --time to take the rows as evenly spaced."
        )
    for index in uneven[ratios[uneven] < 1]:  # a late or early stamp lengthens a neighbour, which is not a gap
        for other in (index - 1, index + 1):
            if 0 <= other < len(counts) and counts[other] > 1 and ratios[index] + ratios[other] < counts[other] + 0.5:
                counts[other] -= 1
                break
    if len(uneven):
        notes.append(
            f"Rounded {counted(len(uneven), 'uneven interval')} to whole samples of {pace}, from row "
            f"{rows[uneven[0] + 1]}."
        )
    slots = np.r_[0, np.cumsum(counts)]
    check_length(slots[-1] + 1, pace)
    if dropped := int(slots[-1]) - len(counts):
        longest = int(np.argmax(ratios))
        notes.append(
            f"Filled in {counted(dropped, 'dropped sample')} as gaps, at a sample time of {pace}; the longest run is "
            f"{counts[longest] - 1:,}, after row {rows[longest]}."
        )
    return slots


def usual_step(ticks: np.ndarray, scale: Scale) -> float:
    """The mean of the intervals that span one sample, which jitter disturbs less than their median."""
    intervals = intervals_of(ticks)
    with np.errstate(over="ignore", invalid="ignore"):
        median = float(np.quantile(intervals, 0.5, method="lower"))
        single = intervals[np.abs(intervals - median) < median / 2]
    if not len(single) or (median.is_integer() and 2 * np.count_nonzero(intervals == median) > len(intervals)):
        return median
    if scale.kind != "serial":
        return float(f"{single.mean():.12g}")
    # No decimal holds a minute in days, so take the shortest number of seconds that the stamps allow.
    seconds = single / scale.per_second
    mean = float(seconds.mean())
    doubt = min(np.ptp(seconds) / len(seconds) ** 0.5 + 1e-6 * mean, 0.005 * mean)
    spellings = (float(f"{mean:.{digits}g}") for digits in range(1, 9))
    return next(value for value in spellings if abs(value - mean) <= doubt) * scale.per_second
