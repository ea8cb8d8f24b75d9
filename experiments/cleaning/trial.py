"""Putting faults into a log, and the rivals that take them out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import savgol_filter

import jaxmhe


class Score(NamedTuple):
    ours: float  #: the mean squared error
    hampel: np.ndarray  #: the same for each of its 98 settings
    covered: int  #: values in gaps that the interval holds
    hidden: int


def with_faults(y: np.ndarray, seed: int) -> np.ndarray:
    """2% of the samples start a spike, 1 to 3 wide and of 0.5 to 4 standard deviations, and 1% a gap of 1 to 8."""
    random, dirty = np.random.default_rng([seed, len(y)]), np.array(y, float)
    for start in np.flatnonzero(random.uniform(size=len(y)) < 0.02):
        dirty[start : start + random.integers(1, 4)] += random.choice([-1, 1]) * random.uniform(0.5, 4) * y.std()
    for start in np.flatnonzero(random.uniform(size=len(y)) < 0.01):
        dirty[start : start + random.integers(1, 9)] = np.nan
    return dirty


def _hampel_filters(y: np.ndarray) -> Iterator[np.ndarray]:
    """For each window and threshold. An outlier gets a straight line, as a gap does, or else the window's median."""
    series = pd.Series(y)
    for half in (2, 3, 4, 5, 7, 10, 15):
        windows = pd.DataFrame(np.lib.stride_tricks.sliding_window_view(np.pad(y, half, "reflect"), 2 * half + 1))
        median = windows.median(axis=1)
        spread = 1.4826 * windows.sub(median, axis=0).abs().median(axis=1)
        for threshold in (1, 1.5, 2, 2.5, 3, 4, 6):
            for filling in (np.nan, median):
                kept = series.mask((series - median).abs() > threshold * spread, filling)
                yield kept.interpolate(limit_direction="both").to_numpy()


def score(truth: np.ndarray, u: np.ndarray | None, seed: int) -> Score:
    dirty = with_faults(truth, seed)
    found, gaps = jaxmhe.clean(dirty, u), np.isnan(dirty)
    hampel = np.array([np.mean((filtered - truth) ** 2) for filtered in _hampel_filters(dirty)])
    covered = (found.lower <= truth) & (truth <= found.upper)
    return Score(np.mean((found.cleaned - truth) ** 2), hampel, covered[gaps].sum(), gaps.sum())


def summed(scores: list[Score]) -> tuple[float, float, int, int]:
    """Our RMS error over Hampel's, tuned for the log and tuned for each run, and the counts for the interval."""
    ours, hampel, covered, hidden = (np.array(part) for part in zip(*scores, strict=True))
    for_log, for_run = np.sqrt(ours.sum() / np.array([hampel.sum(0).min(), hampel.min(1).sum()]))
    return for_log, for_run, covered.sum(), hidden.sum()


def smoothing_ratio(signal: np.ndarray, seed: int) -> float:
    """The RMS error of `smoothed` under unit white noise, over that of the best Savitzky–Golay filter."""
    y = signal + np.random.default_rng([seed, 1]).normal(size=len(signal))
    widths = np.unique(np.geomspace(2, 150, 30).astype(int)) * 2 + 1
    rivals = (savgol_filter(y, width, degree) for width in widths for degree in (1, 2, 3, 4) if degree < width - 1)
    best = min(np.mean((rival - signal) ** 2) for rival in rivals)
    return float(np.sqrt(np.mean((jaxmhe.clean(y).smoothed - signal) ** 2) / best))
