"""The Kalman smoother: each state given all samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import loops
from jaxmhe.engine.linalg import dot, once
from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief, Innovation, Motion, Readings


class Smoothed(NamedTuple):
    states: Float[Array, "time state"]
    noises: Float[Array, "time noise"]
    costate: Float[Array, " state"]  #: the first state is the prior's mean plus its covariance times this
    costates: Float[Array, "time state"]  #: the same for each state, and its prediction from the samples before it
    is_minimum: Bool[Array, ""]  #: false if the cost curves downward in some direction


def smooth(
    prior: Belief,
    readings: Readings,
    motions: Motion,
    ceiling: Float[Array, " state"] | None = None,
    joseph: bool = True,
) -> Smoothed:
    """Find the states and noises that make the cost stationary, by Bryson and Frazier's backward pass."""
    filtered = kernel.run_filter(prior, readings, motions, ceiling, joseph)

    def before_update(costate: Array, sensor: tuple[Array, Innovation]) -> tuple[Array, None]:
        row, innovation = sensor
        return once(costate + row * (innovation.scaled - dot(innovation.gain, costate))), None

    def step_back(
        costate: Array, sample: tuple[Belief, Innovation, Array, Motion]
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        belief, innovations, rows, motion = sample
        noise = jnp.where(motion.active, motion.noise_mean + motion.noise_variance * dot(motion.g.T, costate), 0)
        costate = once(jnp.where(motion.active, dot(motion.a.T, costate), costate))
        state = belief.mean + dot(belief.covariance.T, costate)
        costate, _ = loops.written_out(before_update, costate, (rows, innovations), reverse=True)
        return costate, (state, noise, costate)

    samples = filtered.beliefs, filtered.innovations, readings.row, motions
    costate, (states, noises, costates) = loops.short_scan(step_back, jnp.zeros_like(prior.mean), samples, reverse=True)

    # By Sylvester's law of inertia, this counts the negative eigenvalues of the cost's Hessian.
    from_readings = jnp.where(filtered.innovations.sensor_share < 0, jnp.where(readings.precision < 0, 1, -1), 0)
    negative_count = (motions.noise_variance < 0).sum() + from_readings.sum()
    return Smoothed(states, noises, costate, costates, negative_count == 0)


def smoothed_covariances(
    prior: Belief, readings: Readings, motions: Motion, ceiling: Float[Array, " state"] | None = None
) -> Float[Array, "time state state"]:
    """Find (P⁻¹ + Λ)⁻¹, from the filter's P and the information Λ in the later readings. Nothing large is subtracted.

    Λ runs backward by the filter's own equations, with the roles of the sensors and the process noises exchanged.
    """
    filtered = kernel.run_filter(prior, readings, motions, ceiling).beliefs.covariance
    eps = jnp.finfo(filtered.dtype).eps
    previous_noise_variances = jnp.roll(motions.noise_variance, 1, 0)

    def step_back(information: Array, sample: tuple[Readings, Motion, Array]) -> tuple[Array, Array]:
        readings, motion, previous_noise_variance = sample
        zeros = jnp.zeros_like(motion.noise_variance)
        noises = Readings(motion.g.T, value=zeros, precision=motion.noise_variance, slope=zeros)
        after_noise, _ = kernel.update_all(Belief(jnp.zeros_like(prior.mean), information), noises)
        moved = kernel.symmetric(kernel.transformed(motion.a.T, after_noise.covariance))
        later = jnp.where(motion.active, moved, information)

        # A sensor far finer than the last step's noise would drown Λ in rounding, so its precision is capped.
        output_noise_variance = dot(dot(readings.row, motion.g) ** 2, previous_noise_variance)
        precision = readings.precision / jnp.maximum(1, eps**0.5 * output_noise_variance * readings.precision)
        return later + dot(readings.row.T, readings.row * precision[:, None]), later

    _, later = loops.scan(
        step_back, jnp.zeros_like(prior.covariance), (readings, motions, previous_noise_variances), reverse=True
    )
    identity = jnp.eye(len(prior.mean), dtype=later.dtype)
    return jax.vmap(lambda p, information: jnp.linalg.solve(identity + p @ information, p))(filtered, later)
