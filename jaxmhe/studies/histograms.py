"""Quantiles of the error, from counts in fixed bins. Counts add up, so they merge exactly.

A squared error's bin is the leading bits of its float32 form: 16 bins for each doubling, with no logarithm to compute.
In the error itself a bin is at most 3.1% wide, and the bins reach from 1e-11 to 2e8 times the model's σ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

BINS = 2048
_MOST_HISTOGRAMS = 2**15
_SHIFT, _FIRST = 19, (127 - 72) * 16
_TOLERANCE = 1.018


def pooled_steps(estimators: int, steps: int) -> int:
    """How many consecutive steps share a histogram: 1, unless they would not fit in memory."""
    return -(-steps // max(_MOST_HISTOGRAMS // estimators, 1))


def shape(estimators: int, steps: int) -> tuple[int, int, int]:
    return estimators, -(-steps // pooled_steps(estimators, steps)), BINS


def counted(
    counts: UInt32[Array, "estimator cell bin"],
    squares: Float[Array, "estimator run steps"],
    kept: Bool[Array, "estimator run"],
) -> UInt32[Array, "estimator cell bin"]:
    """`counts`, with the kept runs' squared errors added. They are in units of σ²."""
    (estimators, _, steps), cells = squares.shape, counts.shape[1]
    bins = (jax.lax.bitcast_convert_type(squares.astype(jnp.float32), jnp.int32) >> _SHIFT) - _FIRST
    firsts = BINS * (cells * np.arange(estimators)[:, None] + np.arange(steps) // pooled_steps(estimators, steps))
    places = firsts.astype(np.int32)[:, None] + bins.clip(0, BINS - 1)
    flat = counts.ravel().at[jnp.where(kept[..., None], places, counts.size).ravel()]
    return flat.add(1, mode="drop", wrap_negative_indices=False).reshape(counts.shape)


def quantile(counts: Int[np.ndarray, "cell bin"], level: float) -> Float[np.ndarray, " cell"]:
    """Of the absolute error in units of σ, between two order statistics as `numpy.quantile` takes it."""
    edges = np.sqrt(((np.arange(BINS + 1, dtype=np.int32) + _FIRST) << _SHIFT).view(np.float32).astype(float))
    below, cells = counts.cumsum(1), np.arange(len(counts))
    last = np.maximum(below[:, -1] - 1, 0)

    def order_statistic(rank: np.ndarray) -> np.ndarray:
        place = (below > rank[:, None]).argmax(1)
        low, high = edges[place], edges[place + 1]
        spread = high - (high - low) * (below[cells, place] - rank - 0.5) / np.maximum(counts[cells, place], 1)
        value = spread.clip(high / _TOLERANCE, low * _TOLERANCE)
        return np.select([place == 0, place == BINS - 1], [0, np.inf], value)

    rank, share = np.divmod(level * last, 1)
    value = (1 - share) * order_statistic(rank) + share * order_statistic(rank + (share > 0)).clip(max=1e300)
    return np.select([below[:, -1] == 0, value > edges[-1]], [np.nan, np.inf], value)
