"""The density of a sample, given those before it.

The most likely state is a poor start for it: where a reading may or may not be a spike, that takes one side and shows
no doubt. So the density has its own assumed-density filter, which keeps the mean and the covariance of the state. The
newest process noise and the sensor's noise keep their heavy tails. For Gaussian noise all this is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.engine import linalg, loops, trees
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.convolved import Term, convolved
from jaxmhe.models.multivariate import JointNoise
from jaxmhe.models.noise import Gaussian, Noise
from jaxmhe.trajectory.losses import ABSURD, loss_of
from jaxmhe.trajectory.sensors import LinearReadings

_APART = 3.0  # standard deviations, at which a prediction moves halfway to the estimator's
_FAINT = 1e-3


class Prediction(NamedTuple):
    """A state is Gaussian, plus G times heavy-tailed noises that no reading has shown yet."""

    belief: Belief
    pending: Float[Array, " noise"]  #: σ² of each of those noises, and 0 for any other


class _Tails(NamedTuple):
    """Of each sensor's noise, given the readings so far. A joint noise's large error widens the rest of its block."""

    factor: Float[Array, " sensor"]  #: on its σ²
    inverse_nu: Float[Array, " sensor"]


def log_density(
    prediction: Prediction,
    g: Float[Array, "state noise"],
    process_noise: Noise,
    readings: LinearReadings,
    inverse_scale: Float[Array, " sensor"],
    sensor_noise: Noise,
) -> tuple[Float[Array, ""], Prediction]:
    """Give one sample's density, and the distribution of its state once it is known. Sensors are taken in turn."""
    blocks = np.array(sensor_noise.blocks) if isinstance(sensor_noise, JointNoise) else None

    def take(carry: tuple[Prediction, _Tails], sensor: tuple[Array, ...]) -> tuple[tuple[Prediction, _Tails], Array]:
        (belief, pending), tails = carry
        number, row, value, inverse_scale = sensor
        factor, inverse_nu = trees.at(tails, number)
        observed = inverse_scale > 0
        noise_variance = factor / jnp.where(observed, inverse_scale, 1) ** 2
        state_variance = jnp.maximum(linalg.dot(row, linalg.dot(belief.covariance.T, row)), 0)
        shown = jnp.where(observed, pending * linalg.dot(g.T, row) ** 2, 0)

        error = jnp.where(observed, value - linalg.dot(row, belief.mean), 0)
        limit = ABSURD * jnp.sqrt(noise_variance + state_variance)
        error = jnp.where(inverse_nu > 0, error.clip(-limit, limit), error)
        own = Term(noise_variance, None if isinstance(sensor_noise, Gaussian) else inverse_nu)
        density = convolved(error, state_variance, _as_one(process_noise, shown), own)

        share = _how_visible(shown / noise_variance)
        revealed = share * density.first_factor * pending
        belief = belief._replace(covariance=belief.covariance + linalg.dot(g, g.T * revealed[:, None]))
        belief = trees.select(observed, _conditioned(belief, row, density.signal_mean, density.signal_variance), belief)
        if blocks is not None:
            learned = _Tails(tails.factor / density.second_precision, density.second_inverse_nu)
            tails = trees.select(observed & (blocks == jnp.asarray(blocks)[number]), learned, tails)
        return (Prediction(belief, (1 - share) * pending), tails), jnp.where(observed, density.log_density, 0)

    tails = _Tails(jnp.ones_like(inverse_scale), sensor_noise.inverse_nu)
    sensors = jnp.arange(len(inverse_scale), dtype=jnp.int32), *readings, inverse_scale
    (posterior, _), densities = loops.scan(take, (prediction, tails), sensors)
    return densities.sum(), posterior


def _how_visible(ratio: Float[Array, " noise"]) -> Float[Array, " noise"]:
    """Go smoothly from 0 to 1 as a process noise's variance in a reading, over the sensor's own, comes to matter."""
    return ratio / (ratio + _FAINT)


def _conditioned(
    belief: Belief, row: Float[Array, " state"], shift: Float[Array, ""], variance: Float[Array, ""]
) -> Belief:
    """Shift the mean of `row` x and set its variance. The states follow as far as they are correlated with it."""
    cross_covariance = linalg.dot(belief.covariance.T, row)
    prior_variance = linalg.dot(row, cross_covariance)
    gain = jnp.where(prior_variance > 0, cross_covariance / jnp.where(prior_variance > 0, prior_variance, 1), 0)
    left = belief.covariance - jnp.outer(gain, cross_covariance)
    covariance = left - jnp.outer(linalg.dot(left, row) - variance * gain, gain)
    return Belief(belief.mean + gain * shift, covariance)


def usual_variance(noise: Noise) -> Float[Array, " noise"]:
    """Give the variance with which the estimator counts a process noise until a reading shows its size."""
    return noise.sigma**2 / loss_of(noise).weights(jnp.zeros_like(noise.sigma)[None])[0]


def settled(
    posterior: Prediction, g: Float[Array, "state noise"], c: Float[Array, "sensor state"], noise: Noise, sensor: Noise
) -> Belief:
    """Count in the process noises that no reading has shown."""
    # A noise that only a gap has hidden may be large. If one that always shows later is, the estimator will say so.
    in_readings = linalg.dot(c, g) * noise.sigma[None] / sensor.sigma[:, None]
    share = _how_visible((in_readings**2).sum(0))
    variance = share * noise.interval_variance + (1 - share) * usual_variance(noise)
    never_shown = variance * posterior.pending / noise.sigma**2
    return posterior.belief._replace(covariance=posterior.belief.covariance + linalg.dot(g, g.T * never_shown[:, None]))


def steered(own: Belief, fallback: Float[Array, "state state"], widest: Float[Array, " state"]) -> Belief:
    """Give way to the estimator where that is far away: it has found a jump in hindsight, or has met a bound.

    The mean of `own` is counted from the estimator's, and `fallback` is the estimator's covariance.
    """
    variances = jnp.diagonal(own.covariance)
    is_sound = ((variances >= 0) & (variances < widest)).all() & jnp.isfinite(own.mean).all()
    own = Belief(jnp.where(is_sound, own.mean, 0), jnp.where(is_sound, own.covariance, fallback))
    variances = jnp.diagonal(own.covariance)
    limits = _APART**2 * jnp.where(variances > 0, variances, jnp.inf)
    kept = 1 / (1 + jnp.minimum(own.mean**2 / limits, 1e3).max() ** 4)
    return Belief(kept * own.mean, kept * own.covariance + (1 - kept) * fallback)


def _as_one(noise: Noise, variances: Float[Array, " noise"]) -> Term:
    """Take the process noises that one sensor sees as one t noise."""
    variance = variances.sum()
    if isinstance(noise, Gaussian):
        return Term(variance, None)
    return Term(variance, (variances * noise.inverse_nu).sum() / jnp.where(variance > 0, variance, 1))
