"""Noise with a long upper tail, as counts, traffic and concentrations have. It is even only on a logarithmic scale."""

from typing import NamedTuple

import numpy as np

from jaxmhe.screening.marks import Marks, Series

_MIN_SKEW = 1.5  # how much further the ninth decile is from the median than the first
_USUAL = 3.7  # standard deviations


class Skew(NamedTuple):
    """log(y − `origin`) is about normal."""

    origin: float
    std: float  #: of that logarithm about its neighbours

    def allows(self, y: Series, expected: Series) -> Marks:
        """Mark the readings that are above what was expected, by no more than this noise explains."""
        return (expected < y) & (y - self.origin < (expected - self.origin) * np.exp(_USUAL * self.std))


def find_skew(values: Series) -> Skew | None:
    """Fit a shifted lognormal distribution to three quantiles, which a few faults do not move."""
    low, median, quartile, high = np.quantile(values, [0.1, 0.5, 0.75, 0.9])
    if not high - median > _MIN_SKEW * (median - low) > 0:
        return None
    origin = median - (high - median) * (median - low) / (high + low - 2 * median)
    # A lognormal's upper quartile is half way to its ninth decile. That of a log with two levels is not.
    if not 0.3 < np.log((quartile - origin) / (median - origin)) / np.log((high - origin) / (median - origin)) < 0.75:
        return None
    logarithm = np.log(np.maximum(values, low) - origin)
    level = (logarithm[:-2] + logarithm[2:]) / 2
    scatter = np.abs(logarithm[1:-1] - level)
    # If the signal is skewed and its noise is not, the scatter is small at the top.
    at_the_top = scatter[level >= np.quantile(level, 0.9)]
    return Skew(float(origin), 1.4826 * float(min(np.median(scatter), 1.5 * np.median(at_the_top))))
