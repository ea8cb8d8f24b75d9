"""The period with which sharp events recur, and the profile that they make in each cycle.

A smooth swing needs neither, since a small model predicts it. So a log is judged here by its second differences.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.screening.marks import Series, interpolated, measurements

MIN_CYCLES = 5
_SIGNIFICANCE = 5.0  # of an autocorrelation, in standard errors
_MAX_PERIODS = 2
_CANDIDATES = 3
_SEARCHED_LENGTH = 50_000
_COST_OF_PHASE = 1.5  # what each value of a profile must gain, in log-likelihood
_MIN_GAIN = 0.03  # for each sample, beyond that
_CLIPPING = 4.0  # in median distances from a phase's median


class Cycle(NamedTuple):
    periods: tuple[int, ...]  #: such as a week's and a month's
    profile: Series  #: what they add to each sample


def is_followed_by(series: Series, period: int) -> bool:
    """Whether another series, which has no gaps, mostly repeats with this period too."""
    changes = np.diff(series)
    return bool(changes[period:] @ changes[:-period] > 0.5 * changes @ changes)


def find_cycle(y: Series) -> Cycle | None:
    """Find the strongest period, and then any other in what its profile leaves."""
    periods = []
    total = np.zeros(len(y))
    while len(periods) < _MAX_PERIODS:
        period = _strongest_period(y - total)
        if period is None or period in periods:
            break
        periods.append(period)
        total += profile(y - total, period)
    return Cycle(tuple(periods), total) if periods else None


def _strongest_period(y: Series) -> int | None:
    """Try the lags at which the log's corners match best, and keep the one whose profile explains most of them."""
    head = y[int(np.isnan(y).argmin()) :][:_SEARCHED_LENGTH]
    corners = _corners(head)
    sizes = np.abs(measurements(corners))
    sizes = sizes[sizes > 1e-9 * np.nanmedian(np.abs(head))]
    if len(sizes) < 2 * MIN_CYCLES:
        return None
    scale = 1.5 * max(np.nanmedian(np.abs(corners)), 0.05 * np.median(sizes))
    candidates = _likely_periods(np.nan_to_num(np.arcsinh(corners / scale)))
    if not candidates:
        return None

    def cost(series: Series) -> float:
        return float(np.nansum(np.log1p((_corners(series) / scale) ** 2)))

    costs = [cost(head - profile(head, period)) + _COST_OF_PHASE * period for period in candidates]
    if min(costs) > cost(head) - _MIN_GAIN * len(sizes):
        return None
    return candidates[int(np.argmin(costs))]


def _corners(y: Series) -> Series:
    return np.diff(y, 2)


def _likely_periods(corners: Series) -> list[int]:
    """The lags of the highest peaks of the autocorrelation, the likeliest first. A divisor beats its multiples."""
    length = len(corners)
    spectrum = np.abs(np.fft.rfft(corners - corners.mean(), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum)[: (length + 2) // MIN_CYCLES + 2]
    correlation = covariance / max(covariance[0], 1e-300)
    lags = np.arange(2, len(correlation) - 1)
    is_peak = (correlation[lags] > correlation[lags - 1]) & (correlation[lags] >= correlation[lags + 1])
    peaks = lags[is_peak & (correlation[lags] > _SIGNIFICANCE / length**0.5)]

    periods = []
    for peak in peaks[np.argsort(-correlation[peaks])][:_CANDIDATES]:
        divisors = peaks[(peak % peaks == 0) & (correlation[peaks] > 0.7 * correlation[peak])]
        periods += [int(divisors[0]), int(peak)]
    return list(dict.fromkeys(periods))


def profile(y: Series, period: int) -> Series:
    """The typical course of a cycle about the trend, by median polish. Its size may drift from cycle to cycle."""
    time = np.arange(len(y))

    def by_cycle(series: Series) -> Float[np.ndarray, "cycle phase"]:
        return np.pad(series, (0, -len(y) % period), constant_values=np.nan).reshape(-1, period)

    def by_sample(of_cycles: Float[np.ndarray, " cycle"]) -> Series:
        centres = period * np.arange(len(of_cycles)) + (period - 1) / 2
        return np.interp(time, centres, interpolated(of_cycles))

    deviations = by_cycle(y - np.nanmedian(y))
    shape = np.nan_to_num(_median(deviations))
    for _ in range(2):
        trend = by_sample(_median(by_cycle(y - shape[time % period]).T))
        deviations = by_cycle(y - trend)
        shape = np.nan_to_num(clipped_mean(deviations))
        shape -= np.median(shape)
    return shape[time % period] * by_sample(_sizes(deviations, shape))


def _sizes(deviations: Float[np.ndarray, "cycle phase"], shape: Series) -> Float[np.ndarray, " cycle"]:
    """Each cycle's size relative to `shape`, smoothed over its neighbours; or 1, if chance explains the changes."""
    centred = np.where(np.isnan(deviations), np.nan, shape - shape.mean())
    energy = np.nansum(centred**2, 1)
    is_whole = energy > 0.8 * energy.max()
    sizes = np.where(is_whole, np.nansum(centred * deviations, 1) / np.maximum(energy, 1e-300), np.nan)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, 5, constant_values=np.nan), 11)
    smoothed = _median(nearby.T)
    if not is_whole.any() or np.nanmedian(np.abs(smoothed - 1)) <= np.nanmedian(np.abs(sizes - smoothed)):
        return np.ones(len(sizes))
    return smoothed


def _median(rows: Float[np.ndarray, "row column"]) -> Float[np.ndarray, " column"]:
    """Of each column's numbers. Unlike NumPy's it is quick, and silent about an empty column."""
    ordered = np.sort(rows, 0)
    count = (~np.isnan(rows)).sum(0)
    column = np.arange(rows.shape[1])
    return (ordered[(count - 1) // 2, column] + ordered[count // 2, column]) / 2


def clipped_mean(rows: Float[np.ndarray, "row column"]) -> Float[np.ndarray, " column"]:
    """As robust as the median, but noise that is smooth along a row stays smooth in it."""
    median = _median(rows)
    distances = rows - median
    limit = _CLIPPING * _median(np.abs(distances))
    count = np.maximum((~np.isnan(rows)).sum(0), 1)
    return median + np.nansum(np.clip(distances, -limit, limit), 0) / count
