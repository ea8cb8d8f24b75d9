"""The step of a coarse sensor, even where jitter or faults keep the readings off its exact values."""

import numpy as np

from jaxmhe.screening.marks import USUAL_BURST, Series, measurements, run_lengths

FLICKER = 1.6  # in steps of a coarse sensor; no smaller change is a fault

_TOLERANCE = 0.2  # in steps; a change so near to a whole number of them counts as that number
_MAX_JITTER = 0.1  # in steps, as the median change between readings of one level
_FAINT_JITTER = 0.015  # the same; no noise is so small beside spikes that are all of one size
_FAR_LAGS = (7, 23, 101, 307)  # samples over which a drift would take the readings off the lattice
_MIN_FLICKERS = 10  # changes of level, where the readings have jitter
_MANY_LEVELS = 8
_MAX_READINGS = 100_000


def resolution(y: Series) -> float:
    """The largest step such that the readings lie on a lattice, and wander between its neighbouring levels; or 0."""
    values = measurements(y)[:_MAX_READINGS]
    changes = np.sort(np.abs(np.diff(values)))
    changes = changes[changes > 1e-9 * np.median(np.abs(values))] if len(changes) else changes
    if not len(changes):
        return 0.0

    # A step is a size of change that is common, where sizes a little smaller are not.
    def count_between(low: float, high: float) -> np.ndarray:
        return np.searchsorted(changes, high * changes) - np.searchsorted(changes, low * changes)

    alike = count_between(1 - _TOLERANCE, 1 + _TOLERANCE)
    moves = count_between(1 - _TOLERANCE, np.inf)
    candidates = changes[(alike > 3 * count_between(0.3, 0.7)) & (alike > 0.05 * moves)]
    while len(candidates):
        cluster = candidates > candidates[-1] / 1.5
        rough_step = np.median(candidates[cluster])
        step = _typical(changes[np.abs(changes / rough_step - 1) < 0.3], rough_step)
        if _is_lattice(values, step) and _wanders_by_steps(values, step):
            return step
        candidates = candidates[~cluster]
    return 0.0


def _typical(steps: Series, median: float) -> float:
    """The step itself if most are exact, and otherwise their mean, as after a change of units and a rounding."""
    return float(median if np.isclose(steps, median, atol=0).mean() > 0.75 else steps.mean())


def _is_lattice(values: Series, step: float) -> bool:
    """Whether the readings often keep their level, and otherwise differ by whole steps, near in time or far apart."""
    distances = np.abs(np.diff(values)) / step
    keeps_level = distances < 0.5
    if keeps_level.mean() < 0.02 or np.median(distances[keeps_level]) > _MAX_JITTER:
        return False
    moves = distances[~keeps_level]
    far_apart = np.concatenate([np.abs(values[lag:] - values[:-lag]) for lag in _FAR_LAGS]) / step
    return _share_of_whole(moves) > 0.75 and _share_of_whole(far_apart) > 0.85


def _share_of_whole(distances: Series) -> float:
    """The share that are near a whole number. Only small ones count, since an error in the step adds up."""
    small = distances[distances < 4.5]
    return float(np.mean(np.abs(small - np.rint(small)) < _TOLERANCE)) if len(small) else 1.0


def _wanders_by_steps(values: Series, step: float) -> bool:
    """Whether the levels are a sensor's, and not a few states of the process or spikes that are all of one size."""
    levels = np.rint((values - np.quantile(values, 0.5, method="lower")) / step)
    changes = np.abs(np.diff(levels))
    is_single_step = changes[changes > 0] == 1
    distinct, counts = np.unique(levels, return_counts=True)
    common_levels = (counts > min(0.01 * len(values), 20)).sum()
    if common_levels >= _MANY_LEVELS or len(counts) > 100:
        return bool(is_single_step.sum() >= 5)

    jitter = np.median(np.abs(np.diff(values))[changes == 0])
    centres = np.array([np.median(values[levels == level]) for level in distinct])
    is_on_level = np.abs(values - centres[np.searchsorted(distinct, levels)]) <= 5 * jitter + 0.02 * step
    stays = np.diff(np.flatnonzero(np.diff(levels[is_on_level])))  # a spike is no flicker
    flickers = len(stays) > 0 and np.mean(stays < USUAL_BURST) >= 1 / 3
    if not is_single_step.any() or is_single_step.mean() < 0.5:
        return False
    if not flickers:
        _, on_levels = np.unique(levels[is_on_level], return_counts=True)
        return (on_levels > 2 * USUAL_BURST).sum() >= 3 and is_single_step.mean() > 0.75

    is_away = levels != 0
    if (run_lengths(is_away) > USUAL_BURST).sum() >= 2:
        return True
    if len(stays) < _MIN_FLICKERS and len(np.unique(values)) > len(counts):
        return False
    is_modest = step <= max(0.2 * abs(np.median(values)), 1)
    return bool(jitter < _FAINT_JITTER * step and is_modest)
