"""Arithmetic on ticks, which are 64-bit integers wherever a column allows and otherwise floats."""

import numpy as np

from jaxmhe.logs.timing.scale import TimeScale


def distinct(ticks: np.ndarray) -> np.ndarray:
    """`np.unique`, in a form that is quick for ticks that are nearly in order."""
    ticks = np.sort(ticks, kind="stable")
    if not len(ticks):
        return ticks
    return ticks[np.r_[True, ticks[1:] != ticks[:-1]]]


def intervals_between(ticks: np.ndarray) -> np.ndarray:
    """The differences of rising ticks, as floats."""
    if ticks.dtype.kind == "i":  # the distance between two stray stamps can overflow a signed integer
        ticks = ticks.view(np.uint64)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.diff(ticks).astype(np.float64)


def shift_ticks(ticks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Add offsets to ticks, keeping their type. Integers never pass through floats, and 0.2 + 0.1 gives 0.3."""
    if ticks.dtype.kind == "i":
        return ticks + np.rint(offsets).astype(np.int64)
    return np.array([round_to_digits(tick, 15) for tick in ticks + offsets])


def round_to_digits(number: float, digits: int) -> float:
    """Round to so many significant decimal digits."""
    return float(f"{number:.{digits}g}")


def lower_median(values: np.ndarray) -> np.number:
    """The median, or the lower of the middle two, so that it is always one of the values."""
    return np.quantile(values, 0.5, method="lower")


def mean_near_median(intervals: np.ndarray) -> float:
    """The mean of the intervals near the median, which leaves out gaps and averages the stamps' rounding away."""
    median = lower_median(intervals)
    return intervals[np.abs(intervals - median) <= median / 2].mean()


def estimate_step(ticks: np.ndarray, scale: TimeScale) -> float:
    """Estimate the step as the mean of the intervals that span one sample, which averages the jitter away."""
    intervals = intervals_between(ticks)
    with np.errstate(over="ignore", invalid="ignore"):
        median = float(lower_median(intervals))
        single_steps = intervals[np.abs(intervals - median) < median / 2]
    is_mostly_exact = median.is_integer() and 2 * np.count_nonzero(intervals == median) > len(intervals)
    if not len(single_steps) or (is_mostly_exact and not _is_rounded_to_clock(single_steps / median - 1)):
        return median
    if scale.kind == "serial":  # no decimal holds a minute in days, so round it in seconds
        return _roundest_mean(single_steps / scale.per_second) * scale.per_second
    return round_to_digits(single_steps.mean(), 12)


def _is_rounded_to_clock(deviations: np.ndarray) -> bool:
    """Whether intervals' relative deviations from their median are one tick of a coarse clock, and do not cancel."""
    sizes = np.abs(deviations[deviations != 0])
    is_biased = abs(deviations.sum()) > max(3 * np.linalg.norm(sizes), 0.01 * len(deviations))
    return bool(is_biased and np.isclose(sizes, sizes.min()).mean() > 0.8)


def _roundest_mean(values: np.ndarray) -> float:
    """Round the mean to the fewest digits that the values' scatter allows."""
    mean = float(values.mean())
    tolerance = min(np.ptp(values) / len(values) ** 0.5 + 1e-6 * mean, 0.005 * mean)
    candidates = (round_to_digits(mean, digits) for digits in range(1, 9))
    return next(candidate for candidate in candidates if abs(candidate - mean) <= tolerance)
