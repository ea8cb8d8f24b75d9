"""Quantiles of the error, from counts in fixed bins. Counts add up, so they merge exactly.

A squared error's bin is the leading bits of its float32 form: 16 bins for each doubling, with no logarithm to compute.
In the error itself a bin is at most 3.1% wide, and the bins reach from 1e-11 to 2e8 times the model's σ.

A series is one output of one estimator. It has a histogram for each cell, which is a step or a few consecutive steps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

BINS = 2048
_MAX_HISTOGRAMS = 2**15
_DROPPED_BITS = 19  # of the mantissa's 23, which leaves 16 bins for each exponent
_FIRST_BIN = (127 - 72) * 16  # the leading bits of 2⁻⁷²
_MAX_RATIO = 1.018  # between a reported error and either edge of its bin


class Sparse(NamedTuple):
    """A table of counts without its empty bins, which are most. A grid keeps one for each of its studies."""

    shape: tuple[int, ...]
    places: Int[np.ndarray, " filled"]  #: in the flattened table, in rising order
    counts: Int[np.ndarray, " filled"]

    @classmethod
    def of(cls, table: Int[np.ndarray, "..."]) -> "Sparse":
        places = np.flatnonzero(table != 0)
        counts = table.ravel()[places]
        return cls(table.shape, places.astype(np.int32), counts.astype(np.min_scalar_type(counts.max(initial=0))))

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Sparse":
        return cls(shape, np.zeros(0, np.int32), np.zeros(0, np.uint8))

    def dense(self) -> Int[np.ndarray, "..."]:
        table = np.zeros(self.shape, np.int64)
        table.ravel()[self.places] = self.counts
        return table

    def row(self, index: int) -> "Sparse":
        """Index the first axis."""
        size = math.prod(self.shape[1:])
        first, end = np.searchsorted(self.places, [index * size, (index + 1) * size])
        return Sparse(self.shape[1:], self.places[first:end] - index * size, self.counts[first:end])

    def pooled(self) -> Int[np.ndarray, "1 bin"]:
        """Add up all the histograms."""
        return np.bincount(self.places % BINS, self.counts, BINS).astype(np.int64)[None]


def pooled_steps(series: int, steps: int) -> int:
    """How many consecutive steps share a histogram: 1, unless the histograms would not fit in memory."""
    max_cells = max(_MAX_HISTOGRAMS // series, 1)
    return math.ceil(steps / max_cells)


def shape(series: int, steps: int) -> tuple[int, int, int]:
    """The shape of the table of counts."""
    cells = math.ceil(steps / pooled_steps(series, steps))
    return series, cells, BINS


def add_errors(
    counts: UInt32[Array, "series cell bin"],
    squared_errors: Float[Array, "series run steps"],
    kept: Bool[Array, "series run"],
) -> UInt32[Array, "series cell bin"]:
    """Count the kept runs' squared errors, which are in units of σ²."""
    series, _, steps = squared_errors.shape
    cells = counts.shape[1]
    bits = jax.lax.bitcast_convert_type(squared_errors.astype(jnp.float32), jnp.int32)
    bins = ((bits >> _DROPPED_BITS) - _FIRST_BIN).clip(0, BINS - 1)

    cell_of_step = np.arange(steps) // pooled_steps(series, steps)
    histogram_starts = BINS * (cells * np.arange(series)[:, None] + cell_of_step)
    indices = histogram_starts.astype(np.int32)[:, None, :] + bins
    indices = jnp.where(kept[..., None], indices, counts.size)  # an index past the end is dropped
    flat_counts = counts.ravel().at[indices.ravel()].add(1, mode="drop", wrap_negative_indices=False)
    return flat_counts.reshape(counts.shape)


def quantile(counts: Int[np.ndarray, "cell bin"], level: float) -> Float[np.ndarray, " cell"]:
    """A quantile of the absolute error in units of σ, between two order statistics as `numpy.quantile` takes it."""
    edges = _bin_edges()
    cumulative = counts.cumsum(1)
    totals = cumulative[:, -1]
    cells = np.arange(len(counts))

    def order_statistic(rank: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
        bins = (cumulative > rank[:, None]).argmax(1)
        low = edges[bins]
        high = edges[bins + 1]
        # A bin's errors are taken to be evenly spread over it.
        errors_above = cumulative[cells, bins] - rank - 0.5
        error = high - (high - low) * errors_above / np.maximum(counts[cells, bins], 1)
        error = error.clip(high / _MAX_RATIO, low * _MAX_RATIO)
        return np.select([bins == 0, bins == BINS - 1], [0, np.inf], error)

    rank, fraction = np.divmod(level * np.maximum(totals - 1, 0), 1)
    lower = order_statistic(rank)
    upper = order_statistic(np.where(fraction > 0, rank + 1, rank)).clip(max=1e300)  # 0 × ∞ would be NaN
    error = (1 - fraction) * lower + fraction * upper
    return np.select([totals == 0, error > edges[-1]], [np.nan, np.inf], error)


def _bin_edges() -> Float[np.ndarray, " edge"]:
    """The edges of the bins in the absolute error."""
    bits = (np.arange(BINS + 1, dtype=np.int32) + _FIRST_BIN) << _DROPPED_BITS
    return np.sqrt(bits.view(np.float32).astype(float))
