"""Several rows as one sample: those that share a stamp, or with --resample a cell of the grid."""

from dataclasses import replace

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.timing.calendars import Calendar
from jaxmhe.logs.timing.dates import DAY
from jaxmhe.logs.timing.grid import Grid, Stamped, advanced, check_length, distinct, in_steps, intervals_of, usual_step
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import counted

_CLOCK_STEPS = [1, 2, 5, 10, 15, 20, 30]
_ROUND_SECONDS = np.r_[np.outer([1, 60], _CLOCK_STEPS).ravel(), 3600 * np.array([1, 2, 3, 6, 12, 24, 48, 168])]


def without_repeats(stamped: Stamped, dialect: Dialect, notes: list[str]) -> Stamped:
    """One row for each stamp, by the rule of --duplicates."""
    ticks, rows, values, outputs = stamped
    starts = _starts(ticks)
    if len(starts) == len(ticks):
        return stamped
    if dialect.duplicates is None:
        index = np.argmax(ticks[1:] == ticks[:-1])
        raise ValueError(
            f"Row {rows[index + 1]} repeats the time of row {rows[index]}. Pass --duplicates first, last or mean to "
            "keep one sample for each time. If the stamps are coarser than the samples, add the rest of the time with "
            "another --time, or leave out --time."
        )
    repeats = counted(len(ticks) - len(starts), "row")
    notes.append(f"Merged {repeats} with a repeated time, keeping the {dialect.duplicates}.")
    merged = [_merged(column, starts, dialect, is_output=not index) for index, column in enumerate(values.T)]
    return Stamped(ticks[starts], rows[starts], np.stack(merged, 1), outputs)


def resampled(
    stamped: Stamped, scale: Scale, step: float | None, dialect: Dialect, notes: list[str]
) -> tuple[np.ndarray, Grid]:
    """The values in the nearest cells of an even grid that spans the measurements, and that grid."""
    ticks, rows, *_ = stamped.part(~stamped.blank)
    times = distinct(ticks)
    usual = usual_step(times, scale)
    is_even = np.mean(np.abs(intervals_of(times) / usual - 1) < 0.05) > 0.5
    step = step or (usual if is_even else _round_step(times, scale))
    if scale.kind == "date" and scale.zone is not None and step % DAY == 0:  # a local day need not have 24 hours
        local = stamped._replace(ticks=np.maximum.accumulate(scale.wall(stamped.ticks)))
        values, grid = resampled(local, replace(scale, zone=None), step, dialect, notes)
        days = Calendar("day", round(step / DAY), int(grid.ticks[0] % DAY))
        return values, Grid(scale.ticks(grid.ticks, ticks.dtype), step, scale, days)
    in_steps(ticks, rows, step, scale.pace(step))
    if ticks.dtype.kind == "i" and not float(step).is_integer() and step < 1e6:
        ticks = ticks.astype(np.float64)
    start = ticks[:1] if is_even else _round_start(ticks[:1], step, scale)
    count = int(_cells(ticks[-1:], start, step)[0]) + 1
    check_length(count, scale.pace(step))
    grid = Grid(advanced(start, step * np.arange(count)), step, scale)
    columns = [in_cells(stamped.ticks, column, grid, dialect, not j) for j, column in enumerate(stamped.values.T)]
    taken = int(np.count_nonzero(~np.isnan(columns[: stamped.outputs]).all(0)))
    notes.append(
        f"Resampled {len(ticks):,} samples to {counted(count, 'cell')} of {scale.pace(step)}: merged "
        f"{len(ticks) - taken:,} into a cell that had one, keeping the {dialect.duplicates or 'mean'}, and "
        f"{count - taken:,} of the cells are gaps.{' Set the step with --sample-time.' * (dialect.sample_time is None)}"
    )
    return np.stack(columns, 1), grid


def in_cells(ticks: np.ndarray, values: np.ndarray, grid: Grid, dialect: Dialect, is_output: bool) -> np.ndarray:
    """A series with one value for each cell of the grid, and NaN where a cell has none."""
    assert grid.step is not None
    cells, result = _cells(ticks, grid.ticks[:1], grid.step), np.full(len(grid.ticks), np.nan)
    inside = ~np.isnan(values) & (cells >= 0) & (cells < len(result))
    if inside.any():
        starts = _starts(cells := cells[inside].astype(np.int64))
        result[cells[starts]] = _merged(values[inside], starts, dialect, is_output)
    return result


def _cells(ticks: np.ndarray, start: np.ndarray, step: float) -> np.ndarray:
    return np.floor((ticks - start) / step + 0.5 + 1e-6)  # a stamp halfway goes to the later cell, however it rounds


def _starts(keys: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])


def _merged(values: np.ndarray, starts: np.ndarray, dialect: Dialect, is_output: bool) -> np.ndarray:
    sizes = np.diff(starts, append=len(values))
    if dialect.duplicates in ("first", "last"):
        return values[starts if dialect.duplicates == "first" else starts + sizes - 1]
    if not is_output or dialect.wrap is None:
        return _means(values, starts)
    turn, anchors = dialect.wrap, np.fmax.reduceat(values, starts)  # the mean of 359° and 1° is 0°
    means = anchors + _means((values - np.repeat(anchors, sizes) + turn / 2) % turn - turn / 2, starts)
    return np.where(means >= (turn if np.nanmax(values) > turn / 2 else turn / 2), means - turn * (sizes > 1), means)


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=np.float64)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)


def _round_step(ticks: np.ndarray, scale: Scale) -> float:
    """The round time nearest to the mean interval, with outages left out."""
    intervals = intervals_of(ticks) / scale.per_second
    mean = intervals[intervals <= 10 * np.quantile(intervals, 0.75, method="lower")].mean()
    choices = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(mean))
    if scale.kind != "number" and mean >= 1:
        choices = _ROUND_SECONDS if mean < 1e6 else [86_400 * round(mean / 86_400)]
    return float(f"{min(choices, key=lambda choice: abs(np.log(choice / mean))):.12g}") * scale.per_second


def _round_start(first: np.ndarray, step: float, scale: Scale) -> np.ndarray:
    """The nearest whole number of steps, on the local clock."""
    local = scale.wall(first) if scale.kind == "date" else first
    past = local % (round(step) if first.dtype.kind == "i" else step)
    return advanced(first, np.where(2 * past < step, -past, step - past))
