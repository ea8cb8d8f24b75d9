"""Putting uneven rows on an even grid, for --resample. Each goes to the bin of the nearest tick."""

from dataclasses import replace

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.timing.calendars import Calendar
from jaxmhe.logs.timing.dates import DAY, SECONDS_PER_DAY
from jaxmhe.logs.timing.grid import Grid, StampedRows, check_gaps, check_length, intervals_in_steps
from jaxmhe.logs.timing.merging import merge_into_bins, nearest_bins
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.timing.ticks import distinct, estimate_step, intervals_between, round_to_digits, shift_ticks
from jaxmhe.logs.wording import counted

_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 20, 30])
_ROUND_HOURS = np.array([1, 2, 3, 6, 12, 24, 48, 168])
_ROUND_SAMPLE_TIMES = np.r_[_ROUND_SECONDS, 60 * _ROUND_SECONDS, 3600 * _ROUND_HOURS]  # in seconds


def resample(
    stamped: StampedRows, scale: TimeScale, step: float | None, dialect: Dialect, notes: list[str]
) -> tuple[np.ndarray, Grid]:
    """Merge the rows into the bins of a grid that spans the measurements. Give their values, and that grid.

    Rows that are mostly even keep their own step and start. Others get round ones.
    """
    measured = stamped.select(~stamped.is_blank)
    ticks = measured.ticks
    distinct_ticks = distinct(ticks)
    own_step = estimate_step(distinct_ticks, scale)
    is_mostly_even = np.mean(np.abs(intervals_between(distinct_ticks) / own_step - 1) < 0.05) > 0.5
    if not step:
        step = own_step if is_mostly_even else _round_step(distinct_ticks, scale)
    if scale.kind == "date" and scale.zone is not None and step % DAY == 0:
        return _resample_local_days(stamped, scale, step, dialect, notes)

    step_text = scale.step_text(step)
    check_gaps(intervals_in_steps(ticks, step), measured.rows, step_text)
    if ticks.dtype.kind == "i" and not float(step).is_integer() and step < 1e6:  # whole ticks would be uneven
        ticks = ticks.astype(np.float64)
    start = ticks[:1] if is_mostly_even else _round_start(ticks[:1], step, scale)
    bins = int(nearest_bins(ticks[-1:], start, step)[0]) + 1
    check_length(bins, step_text)
    grid = Grid(shift_ticks(start, step * np.arange(bins)), step, scale)

    values = merge_into_bins(stamped, grid, dialect.duplicates, dialect.periods)
    filled_bins = int(np.count_nonzero(~np.isnan(values[:, : stamped.outputs]).all(axis=1)))
    advice = " Set the step with --sample-time." if dialect.sample_time is None else ""
    notes.append(
        f"Resampled {len(ticks):,} samples to {counted(bins, 'cell')} of {step_text}: merged "
        f"{len(ticks) - filled_bins:,} into a cell that had one, keeping the {dialect.duplicates or 'mean'}, and "
        f"{bins - filled_bins:,} of the cells are gaps.{advice}"
    )
    return values, grid


def _resample_local_days(
    stamped: StampedRows, scale: TimeScale, step: float, dialect: Dialect, notes: list[str]
) -> tuple[np.ndarray, Grid]:
    """Resample by the wall clock, as a local day need not have 24 hours."""
    wall = np.maximum.accumulate(scale.to_wall(stamped.ticks))  # it stands still in the hour that comes twice
    values, wall_grid = resample(stamped._replace(ticks=wall), replace(scale, zone=None), step, dialect, notes)
    calendar = Calendar("day", stride=round(step / DAY), offset=int(wall_grid.ticks[0] % DAY))
    return values, Grid(scale.from_wall(wall_grid.ticks, stamped.ticks.dtype), step, scale, calendar)


def _round_step(ticks: np.ndarray, scale: TimeScale) -> float:
    """Choose the round step that is nearest to the mean interval, with outages left out."""
    intervals = intervals_between(ticks) / scale.per_second
    is_ordinary = intervals <= 10 * np.quantile(intervals, 0.75, method="lower")
    mean = intervals[is_ordinary].mean()
    if scale.kind == "number" or not mean >= 1:
        candidates = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(mean))
    elif mean < 1e6:
        candidates = _ROUND_SAMPLE_TIMES
    else:
        candidates = [SECONDS_PER_DAY * round(mean / SECONDS_PER_DAY)]
    nearest = min(candidates, key=lambda candidate: abs(np.log(candidate / mean)))
    return round_to_digits(nearest, 12) * scale.per_second


def _round_start(first: np.ndarray, step: float, scale: TimeScale) -> np.ndarray:
    """Move the first tick to the nearest whole number of steps, on the local clock."""
    local = scale.to_wall(first) if scale.kind == "date" else first
    modulus = round(step) if first.dtype.kind == "i" else step
    excess = local % modulus
    return shift_ticks(first, np.where(2 * excess < step, -excess, step - excess))
