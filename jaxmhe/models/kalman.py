"""The Kalman filter and smoother of a state-space model, for many runs at once along the last axis.

Sensors are taken one at a time, so nothing is inverted, and a missing one has a precision of 0. Precisions and
variances may be negative: the same two passes then solve for a Newton step on a cost that is not convex.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import linalg
from jaxmhe.engine.linalg import inner, once, transposed


class System(NamedTuple):
    a: Float[Array, "state state #lane"]
    c: Float[Array, "sensor state #lane"]
    g: Float[Array, "state noise #lane"]


class Belief(NamedTuple):
    mean: Float[Array, "*time state lane"]
    covariance: Float[Array, "*time state state lane"]


class Readings(NamedTuple):
    """Each adds ½ `precision` (`value` − c x)² − `pull` c x to the cost."""

    value: Float[Array, "*time sensor lane"]
    precision: Float[Array, "*time sensor lane"]
    pull: Float[Array, "*time sensor lane"]


class Moves(NamedTuple):
    """x ← A x + `drive` + G w, where w has this `mean` and `variance`. Where it is not `moving`, x stays."""

    drive: Float[Array, "*time state lane"]
    mean: Float[Array, "*time noise lane"]
    variance: Float[Array, "*time noise lane"]
    moving: Bool[Array, "*time lane"]


class Update(NamedTuple):
    """What the smoother needs of a reading."""

    gain: Float[Array, "*time sensor state lane"]
    force: Float[Array, "*time sensor lane"]  #: the innovation over its variance
    share: Float[Array, "*time sensor lane"]  #: the sensor's own part of that variance


class Smoothed(NamedTuple):
    states: Float[Array, "time state lane"]
    noises: Float[Array, "time noise lane"]
    pull: Float[Array, "state lane"]  #: the first state is the prior's mean plus its covariance times this
    is_minimum: Bool[Array, " lane"]  #: false if the cost curves downward in some direction


def measure(
    belief: Belief, row: Float[Array, "state #lane"], reading: Readings, careful: bool = True
) -> tuple[Belief, Update]:
    """Take one sensor's reading."""
    mean, covariance = belief
    shared = once(inner(covariance, row[:, None]))
    share = 1 / (1 + reading.precision * inner(shared, row))
    force = (reading.precision * (reading.value - inner(mean, row)) + reading.pull) * share
    gain = shared * (reading.precision * share)
    covariance = once(covariance - gain[:, None] * shared)
    if careful:  # Joseph's form. It adds 0, but undoes the rounding of a belief that was far wider than the sensor
        covariance = once(covariance - (inner(transposed(covariance), row[:, None]) - shared * share)[:, None] * gain)
    return Belief(once(mean + shared * force), covariance), Update(gain, force, share)


def measure_all(system: System, belief: Belief, readings: Readings, careful: bool = True) -> tuple[Belief, Update]:
    return linalg.written_out(
        lambda belief, given: measure(belief, given[0], given[1], careful), belief, (system.c, readings)
    )


def predict(system: System, belief: Belief, move: Moves) -> Belief:
    a, _, g = system
    mean = linalg.applied(a, belief.mean) + move.drive + linalg.applied(g, move.mean)
    covariance = linalg.applied(a, transposed(once(linalg.applied(a, belief.covariance))))
    covariance += linalg.applied(g, transposed(g) * move.variance[:, None])
    return Belief(jnp.where(move.moving, mean, belief.mean), jnp.where(move.moving, covariance, belief.covariance))


def forward(
    system: System, prior: Belief, readings: Readings, moves: Moves, careful: bool = True
) -> tuple[Belief, tuple[Belief, Update]]:
    """The filter. It gives the belief after the last move, and each sample's belief given the readings so far."""

    def step(belief: Belief, sample: tuple[Readings, Moves]) -> tuple[Belief, tuple[Belief, Update]]:
        belief, updates = measure_all(system, belief, sample[0], careful)
        return predict(system, belief, sample[1]), (belief, updates)

    return jax.lax.scan(step, prior, (readings, moves))


def smooth(system: System, prior: Belief, readings: Readings, moves: Moves, careful: bool = True) -> Smoothed:
    """The states and noises that make the cost stationary, by Bryson and Frazier's backward pass."""
    _, (filtered, updates) = forward(system, prior, readings, moves, careful)

    def unmeasure(pull: Array, given: tuple[Array, Update]) -> tuple[Array, None]:
        row, update = given
        return once(pull + row * (update.force - inner(update.gain, pull))), None

    def step(pull: Array, sample: tuple[Belief, Update, Moves]) -> tuple[Array, tuple[Array, Array]]:
        belief, updates, move = sample
        noise = jnp.where(move.moving, move.mean + move.variance * linalg.applied(transposed(system.g), pull), 0)
        pull = once(jnp.where(move.moving, linalg.applied(transposed(system.a), pull), pull))
        state = belief.mean + inner(belief.covariance, pull[:, None])
        return linalg.written_out(unmeasure, pull, (system.c, updates), reverse=True)[0], (state, noise)

    pull, found = jax.lax.scan(step, jnp.zeros_like(prior.mean), (filtered, updates, moves), reverse=True)
    # By Sylvester's law of inertia, this counts the negative eigenvalues of the cost's Hessian.
    turns = jnp.where(updates.share < 0, jnp.where(readings.precision < 0, 1, -1), 0).sum((0, 1))
    return Smoothed(*found, pull, (moves.variance < 0).sum((0, 1)) + turns == 0)


def smoothed_covariances(
    system: System, prior: Belief, readings: Readings, moves: Moves
) -> Float[Array, "time state state lane"]:
    """P − P N P, where N is the information that the later readings carry back."""
    _, (filtered, updates) = forward(system, prior, readings, moves)

    def between(outer: Array, inner: Array) -> Array:
        return linalg.applied(outer, transposed(linalg.applied(outer, inner)))

    def unmeasure(information: Array, given: tuple[Array, Update, Array]) -> tuple[Array, None]:
        row, (gain, _, share), precision = given
        information -= row[:, None] * inner(information, gain[:, None])
        information -= inner(transposed(information), gain[:, None])[:, None] * row
        return information + row[:, None] * row * (precision * share), None

    def step(information: Array, sample: tuple[Any, ...]) -> tuple[Array, Array]:
        covariance, updates, precision, moving = sample
        information = jnp.where(moving, between(transposed(system.a), information), information)
        covariance = symmetric(covariance - between(covariance, information))
        return linalg.written_out(unmeasure, information, (system.c, updates, precision), reverse=True)[0], covariance

    samples = filtered.covariance, updates, readings.precision, moves.moving
    return jax.lax.scan(step, jnp.zeros_like(prior.covariance), samples, reverse=True)[1]


def symmetric(covariance: Float[Array, "state state lane"]) -> Float[Array, "state state lane"]:
    return (covariance + transposed(covariance)) / 2


def kept_finite(belief: Belief) -> Belief:
    """A state that is unstable and unseen stops growing short of overflow, which would spread NaN to the others."""
    ceiling = float(jnp.finfo(belief.mean.dtype).max) ** 0.2
    shrink = ceiling * jax.lax.rsqrt(jnp.maximum(jnp.diagonal(belief.covariance).T, ceiling**2))
    return Belief(belief.mean.clip(-(ceiling**4), ceiling**4), symmetric(belief.covariance) * shrink[:, None] * shrink)
