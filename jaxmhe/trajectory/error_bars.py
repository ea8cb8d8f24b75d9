"""The covariance of an estimate's error, which is wider than the one that the estimator works with.

A Kalman filter works with σ², and a moving horizon with σ² over a weight, which is smaller still for a small error. But
a noise that has not shown its size may be far larger. An estimator's covariance P is the least that the variances θ
allow. So if the true ones are θ + δ, its error has the covariance P + dP/dθ·δ exactly: the gains are at their optimum,
and their change does not count. The second term is called the *excess* here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.trajectory.problem import TrajectoryProblem


class Variances(NamedTuple):
    sensor: Float[Array, "#time sensor"]
    process: Float[Array, "#time noise"]


class Floors(NamedTuple):
    """The least variances that an error bar allows for. They depend on how many samples an estimate draws on."""

    if_few: Variances  #: where a reading is far more accurate than its prediction
    if_many: Variances  #: where it is far less so


def floors_of(problem: TrajectoryProblem) -> Floors:
    """A lone reading has to be believed, and one among many still tells no more than its information."""
    sensor = problem.sensor_noise.standard.with_rank(2)
    process = problem.process_noise.with_rank(2)
    variance = 1 / jnp.where(problem.samples.observed, problem.sensors.inverse_scale, 1) ** 2
    return Floors(
        if_few=Variances(variance * sensor.interval_variance, process.interval_variance),
        if_many=Variances(variance / sensor.information, process.summed_variance),
    )


def with_excess(
    covariances: Callable[[Belief, Readings, Motion], PyTree],
    first: Belief,
    first_excess: Float[Array, "state state"],
    readings: Readings,
    motions: Motion,
    floors: Floors,
    ceiling: Float[Array, " state"] | None = None,
) -> tuple[PyTree, PyTree]:
    """Give `covariances(first, readings, motions)`, and the excess of each."""

    def of_variances(covariance: Array, precision: Array, noise_variance: Array) -> PyTree:
        belief = first._replace(covariance=covariance)
        return covariances(
            belief, readings._replace(precision=precision), motions._replace(noise_variance=noise_variance)
        )

    precision = readings.precision
    sensor_share = kernel.run_filter(first, readings, motions, ceiling).innovations.sensor_share
    few, many = floors
    sensor_floor = many.sensor + (1 - sensor_share) ** 2 * (few.sensor - many.sensor)
    process_floor = few.process + sensor_share.min(1, keepdims=True) ** 4 * (many.process - few.process)
    precision_change = -precision * jnp.maximum(sensor_floor * precision - 1, 0)
    variance_change = jnp.maximum(process_floor - motions.noise_variance, 0)
    changes = first_excess, precision_change, variance_change
    return jax.jvp(of_variances, (first.covariance, precision, motions.noise_variance), changes)
