"""The best value at each gap given all measurements: a Kalman filter forward, and de Jong's recursion backward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.cleaning.process import MOST_VARIANCE, Belief, Process, Samples, advanced, noise_variance, shocked, told
from jaxmhe.engine import trees
from jaxmhe.engine.lengths import padded_length


class Smoothed(NamedTuple):
    mean: Float[np.ndarray, " time"]  #: of the output; the measurement itself where there is one
    variance: Float[np.ndarray, " time"]
    surprise: Float[np.ndarray, " time"]  #: Σ⁻¹(y − E y), for the covariance Σ of all measurements
    prediction: Float[np.ndarray, " time"]  #: from earlier samples
    known: Float[np.ndarray, " time"]  #: its error's variance, but for this sample's own shocks


def smooth(process: Process, samples: Samples, jumps: Float[np.ndarray, "2 time"]) -> Smoothed:
    """`jumps` has the variances of the pushes and of the steps."""
    rows = np.stack([*samples, *np.minimum(jumps, MOST_VARIANCE)], 1)
    padding = np.tile([0.0, 0, 0, 1, 0, 0], (padded_length(len(rows)) - len(rows), 1))
    found = _smooth(process, np.concatenate([rows, padding]), np.int32(len(rows)))
    return Smoothed(*(np.asarray(part)[: len(rows)] for part in found))


@trees.compiled
def _smooth(process: Process, rows: Array, length: Array) -> tuple[Array, ...]:
    size = len(process.tail)
    first = jnp.arange(size) == 0

    def forward(belief: Belief, row: Array) -> tuple[Belief, tuple[Array, ...]]:
        sample, observed = Samples(*row[:4]), ~jnp.isnan(row[0])
        belief = advanced(process, belief, sample)
        error, known = jnp.where(observed, sample.y - belief.mean[0], 0), jnp.maximum(belief.covariance[0, 0], 0)
        noise = noise_variance(process, sample, error, known + sample.variance + row[4] + row[5], observed)
        belief = shocked(process, belief, noise, row[4], row[5])
        return told(belief, error, observed), (belief.mean[0], belief.covariance[0], error, known)

    def back(x: Array) -> Array:
        """Tᵀ x."""
        return jnp.concatenate([-(process.tail * x.T).sum(-1)[None], x[:-1]])

    def backward(later: tuple[Array, Array], kept: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        """What the later samples say of the state: the gradient and the curvature of their log-likelihood."""
        column, error, observed = kept
        slope, curvature = back(later[0]), back(back(later[1]).T)
        weight = jnp.where(observed, 1 / column[0], 0)
        gain = column * weight
        surprise, pulled = error * weight - (gain * slope).sum(), (curvature * gain).sum(1)
        slope += first * surprise
        curvature += jnp.outer(first, first * (weight + (gain * pulled).sum()) - pulled) - jnp.outer(pulled, first)
        variance = column[0] - (jnp.outer(column, column) * curvature).sum()
        return (slope, curvature), ((column * slope).sum(), variance, surprise)

    prediction, column, error, known = jax.lax.scan(forward, process.start, rows)[1]
    observed = ~jnp.isnan(rows[:, 0]) & (jnp.arange(len(rows)) < length)
    nothing = jnp.zeros(size), jnp.zeros((size, size))
    shift, variance, surprise = jax.lax.scan(backward, nothing, (column, error, observed), reverse=True)[1]
    mean, variance = jnp.where(observed, rows[:, 0], prediction + shift), jnp.maximum(variance, 0)
    return mean, jnp.where(observed, 0, variance), surprise, prediction, known
