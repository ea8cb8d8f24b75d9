"""Merging several rows into one sample: those that share a stamp, or those nearest to one tick of a grid.

The `rule` is that of --duplicates: "first", "last", or otherwise the mean. Each passes over missing values. Of the
first series, those that have one of the `periods` are angles.
"""

import numpy as np
import pandas as pd

from jaxmhe.logs.timing.grid import Grid, StampedRows
from jaxmhe.logs.wording import counted

Periods = tuple[float | None, ...]


def merge_repeats(stamped: StampedRows, rule: str | None, periods: Periods, notes: list[str]) -> StampedRows:
    """Keep one row for each of the rising stamps. Without a rule, a repeat is an error."""
    is_repeat = np.r_[False, stamped.ticks[1:] == stamped.ticks[:-1]]
    if not is_repeat.any():
        return stamped
    if rule is None:
        index = np.argmax(is_repeat)
        raise ValueError(
            f"Row {stamped.rows[index]} repeats the time of row {stamped.rows[index - 1]}. Pass --duplicates first, "
            "last or mean to keep one sample for each time. If the stamps are coarser than the samples, add the rest "
            "of the time with another --time, or leave out --time."
        )
    notes.append(f"Merged {counted(int(is_repeat.sum()), 'row')} with a repeated time, keeping the {rule}.")
    distinct = stamped.select(~is_repeat)
    slots = np.cumsum(~is_repeat) - 1
    return distinct._replace(values=merge_by_slot(stamped.values, slots, len(distinct.rows), rule, periods))


def merge_into_bins(stamped: StampedRows, grid: Grid, rule: str | None, periods: Periods) -> np.ndarray:
    """Merge the rows that are nearest to each tick of a grid of equal steps."""
    assert grid.step is not None
    bins = nearest_bins(stamped.ticks, grid.ticks[:1], grid.step)
    return merge_by_slot(stamped.values, bins, len(grid.ticks), rule, periods)


def nearest_bins(ticks: np.ndarray, start: np.ndarray, step: float) -> np.ndarray:
    """Count the whole steps from `start` to each tick. One that is halfway goes to the later, however it rounds."""
    return np.floor((ticks - start) / step + 0.5 + 1e-6)


def merge_by_slot(
    values: np.ndarray, slots: np.ndarray, length: int, rule: str | None, periods: Periods = ()
) -> np.ndarray:
    """Merge the rows of `values` into one for each slot from 0 up to `length`. A slot that has none gets NaN."""
    merged = pd.DataFrame(values).groupby(slots).agg(rule or "mean")
    for series, period in enumerate(periods[: values.shape[-1]]):
        if period is not None and rule in (None, "mean"):
            merged[series] = _mean_angles(pd.Series(values[:, series]), slots, period)
    return merged.reindex(range(length)).to_numpy(np.float64)


def _mean_angles(angles: pd.Series, slots: np.ndarray, period: float) -> pd.Series:
    """Average angles the short way round, so that the mean of 359° and 1° is 0°."""
    half = period / 2
    groups = angles.groupby(slots)
    deviations = (angles - groups.transform("max") + half) % period - half
    means = groups.max() + deviations.groupby(slots).mean()

    # Keep to the log's own range, which is 0° to 360° or −180° to 180°.
    upper_limit = period if angles.max() > half else half
    is_over = (means >= upper_limit) & (groups.count() > 1)
    return means.mask(is_over, means - period)
