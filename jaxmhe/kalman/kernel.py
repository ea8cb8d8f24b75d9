"""The Kalman filter, on a linearisation for each sample.

Sensors are taken one at a time, so nothing is inverted, and a missing one has a precision of 0. Precisions and
variances may be negative: the filter and the smoother then solve for a Newton step on a cost that is not convex.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import loops, trees
from jaxmhe.engine.linalg import dot, once


class Belief(NamedTuple):
    mean: Float[Array, "*time state"]
    covariance: Float[Array, "*time state state"]


class Readings(NamedTuple):
    """Each adds ½ `precision` (`value` − `row` x)² − `slope` · `row` x to the cost."""

    row: Float[Array, "*#time sensor state"]
    value: Float[Array, "*time sensor"]
    precision: Float[Array, "*time sensor"]
    slope: Float[Array, "*time sensor"]


class Motion(NamedTuple):
    """x ← `a` x + `drift` + `g` w. Where it is not `active`, x stays."""

    a: Float[Array, "*#time state state"]
    drift: Float[Array, "*time state"]
    g: Float[Array, "*#time state noise"]
    noise_mean: Float[Array, "*time noise"]
    noise_variance: Float[Array, "*time noise"]
    active: Bool[Array, "*time"]


class Innovation(NamedTuple):
    """What the smoother needs of an update."""

    gain: Float[Array, "*time sensor state"]
    scaled: Float[Array, "*time sensor"]  #: the innovation over its variance
    sensor_share: Float[Array, "*time sensor"]  #: the sensor's own part of that variance


class Filtered(NamedTuple):
    beliefs: Belief  #: about each state, given the readings up to it
    innovations: Innovation
    prediction: Belief  #: about the state after the last


def update(belief: Belief, reading: Readings, joseph: bool = True) -> tuple[Belief, Innovation]:
    """Kalman update with one sensor's reading."""
    row = reading.row
    cross_covariance = once(dot(belief.covariance.T, row))
    sensor_share = 1 / (1 + reading.precision * dot(cross_covariance, row))
    scaled = (reading.precision * (reading.value - dot(belief.mean, row)) + reading.slope) * sensor_share
    gain = cross_covariance * (reading.precision * sensor_share)

    mean = once(belief.mean + cross_covariance * scaled)
    covariance = once(belief.covariance - jnp.outer(gain, cross_covariance))
    if joseph:  # This adds 0, but undoes the rounding of a belief that was far wider than the sensor.
        covariance = once(covariance - jnp.outer(dot(covariance, row) - cross_covariance * sensor_share, gain))
    return Belief(mean, covariance), Innovation(gain, scaled, sensor_share)


def update_all(belief: Belief, readings: Readings, joseph: bool = True) -> tuple[Belief, Innovation]:
    """Kalman update with each sensor of one sample in turn."""
    return loops.written_out(lambda belief, reading: update(belief, reading, joseph), belief, readings)


def predict(belief: Belief, motion: Motion, ceiling: Float[Array, " state"] | None = None) -> Belief:
    """Kalman prediction. A long run needs a `ceiling` on the variances."""
    mean = dot(motion.a, belief.mean) + motion.drift + dot(motion.g, motion.noise_mean)
    covariance = transformed(motion.a, belief.covariance) + dot(motion.g, motion.g.T * motion.noise_variance[:, None])
    predicted = Belief(mean, covariance)
    if ceiling is not None:
        predicted = _restart_lost_states(Belief(mean, once(covariance)), ceiling)
    return trees.select(motion.active, predicted, belief)


def run_filter(
    prior: Belief,
    readings: Readings,
    motions: Motion,
    ceiling: Float[Array, " state"] | None = None,
    joseph: bool = True,
) -> Filtered:
    """Run the Kalman filter over some samples."""

    def step(belief: Belief, sample: tuple[Readings, Motion]) -> tuple[Belief, tuple[Belief, Innovation]]:
        readings, motion = sample
        belief, innovation = update_all(belief, readings, joseph)
        return predict(belief, motion, ceiling), (belief, innovation)

    prediction, (beliefs, innovations) = loops.short_scan(step, prior, (readings, motions))
    return Filtered(beliefs, innovations, prediction)


def transformed(
    matrix: Float[Array, "rows state"], covariance: Float[Array, "state state"]
) -> Float[Array, "rows rows"]:
    """matrix · covariance · matrixᵀ."""
    return dot(matrix, once(dot(matrix, covariance)).T)


def symmetric(covariance: Float[Array, "*time state state"]) -> Float[Array, "*time state state"]:
    return (covariance + covariance.mT) / 2


def restart_variance(ceiling: Float[Array, " state"]) -> Float[Array, " state"]:
    """Give the variance that a lost state starts again from. It has room to grow until the sensors find it."""
    return jnp.finfo(ceiling.dtype).eps ** 0.2 * ceiling


def _restart_lost_states(belief: Belief, ceiling: Float[Array, " state"]) -> Belief:
    """A state whose variance has passed its ceiling is simply unknown. Growing on, it would cost all digits."""
    is_lost = jnp.diagonal(belief.covariance) > ceiling
    restarted = jnp.diag(restart_variance(ceiling))
    covariance = jnp.where(is_lost[:, None] | is_lost[None], restarted, symmetric(belief.covariance))
    # A mean that is within its own error says nothing, and would go on growing with that error.
    error = 10 * jnp.sqrt(ceiling)
    size = jnp.abs(belief.mean)
    mean = jnp.where(size > 100 * error, 100 * error * jnp.sign(belief.mean), jnp.where(size < error, 0, belief.mean))
    return Belief(jnp.where(is_lost, mean, belief.mean), covariance)
