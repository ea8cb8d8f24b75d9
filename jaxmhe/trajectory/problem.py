"""The cost of a trajectory, and the Newton step that lowers it.

    cost = ½ (x₀ − m)ᵀ P⁻¹ (x₀ − m) − Σ log f(w) − Σ log f(v)

Linearise the model and replace each −log f by a parabola, and one pass of the Kalman filter and smoother finds the
minimum. With the true curvature that is a Newton step, and with the weights it is reweighted least squares.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import linalg
from jaxmhe.kalman import smoother
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.models.noise import Noise, StandardNoise
from jaxmhe.models.protocol import Linearisation
from jaxmhe.solvers import newton
from jaxmhe.solvers.barrier import PseudoMeasurements
from jaxmhe.solvers.newton import Descent, Trial
from jaxmhe.trajectory.samples import Samples

ABSURD = 1e12  # in σ; beyond it a heavy-tailed error has no weight and a fixed cost, so nothing overflows


class Errors(NamedTuple):
    """v and w, in units of their σ."""

    sensor: Float[Array, "*time sensor"]
    process: Float[Array, "*time noise"]


class Path(NamedTuple):
    states: Float[Array, "time state"]
    errors: Errors
    costate: Float[Array, " state"]  #: P⁻¹ (x₀ − m), which exists even where P is singular


class Linearisable(Protocol):
    def linearise(self, states: Float[Array, "time state"], u: Float[Array, "time inputs"]) -> Linearisation: ...


class TrajectoryProblem(NamedTuple):
    equations: Linearisable
    process_noise: Noise
    sensor_noise: StandardNoise
    arrival: Belief  #: m and P
    samples: Samples
    inverse_scale: Float[Array, "time sensor"]  #: 1/σ of each reading, and 0 if it is missing
    guess: Float[Array, "time state"]  #: the states about which the first step linearises
    ceiling: Float[Array, " state"] | None = None  #: on the variances, which a long trajectory needs

    def cost(self, path: Path) -> Float[Array, ""]:
        """Evaluate the cost without its constant, so that it is 0 for a path with no errors."""
        arrival = linalg.dot(path.costate, linalg.dot(self.arrival.covariance, path.costate)) / 2
        sensor = _total_cost(self.sensor_noise, path.errors.sensor)
        process = _total_cost(self.process_noise.standard, path.errors.process)
        return arrival + sensor + process

    def quadratic_model(
        self, states: Float[Array, "time state"], errors: Errors, damping: Float[Array, ""] | float = 1.0
    ) -> tuple[Readings, Motion]:
        """Make a Gaussian problem of the cost's slope here: at `damping` 0 with its curvature, at 1 with weights."""
        samples = self.samples
        measured = self.equations.linearise(states, samples.u)
        moved = self.equations.linearise(states, samples.applied_u)
        precision, slope = self._sensor_parabolas(errors.sensor, damping)
        mean, variance = self._process_parabolas(errors.process, damping)
        readings = Readings(measured.c, jnp.where(samples.observed, samples.y - measured.offset, 0), precision, slope)
        return readings, Motion(moved.a, moved.drift, moved.g, mean, variance, samples.is_real)

    def _sensor_parabolas(self, errors: Array, damping: Array | float) -> tuple[Array, Array]:
        weights, curvatures = _weights_and_curvatures(self.sensor_noise, errors, damping)
        slope = (weights - curvatures) * clipped(self.sensor_noise, errors) * self.inverse_scale
        return curvatures * self.inverse_scale**2, slope

    def _process_parabolas(self, errors: Array, damping: Array | float) -> tuple[Array, Array]:
        weights, curvatures = _weights_and_curvatures(self.process_noise.standard, errors, damping)
        eps = jnp.finfo(errors.dtype).eps
        least = eps**0.4 * weights + eps**0.7  # w enters by its variance, which must not swamp all others
        curvatures = jnp.where(jnp.abs(curvatures) < least, least, curvatures)
        sigma = jnp.atleast_2d(self.process_noise.sigma)
        return sigma * errors * (1 - weights / curvatures), sigma**2 / curvatures

    def newton_point(
        self, path: Path, damping: Float[Array, ""] | float, pseudo_measurements: PseudoMeasurements | None = None
    ) -> tuple[Path, Bool[Array, ""]]:
        """Find the stationary point of the `quadratic_model` at `path`, and whether it is a minimum."""
        readings, motions = self.quadratic_model(path.states, path.errors, damping)
        all_readings = readings if pseudo_measurements is None else _with_more(readings, pseudo_measurements)
        smoothed = smoother.smooth(self.arrival, all_readings, motions, self.ceiling, pseudo_measurements is not None)
        fitted = linalg.total(jnp.moveaxis(readings.row, -1, 0) * smoothed.states.T[..., None])
        errors = Errors(
            (readings.value - fitted) * self.inverse_scale, smoothed.noises / jnp.atleast_2d(self.process_noise.sigma)
        )
        return Path(smoothed.states, errors, smoothed.costate), smoothed.is_minimum

    def try_step(self, descent: Descent[Path]) -> Trial[Path]:
        return self.judge(descent, *self.newton_point(descent.point, descent.damping))

    def judge(
        self, descent: Descent[Path], path: Path, is_minimum: Bool[Array, ""], extra_cost: Array | float = 0.0
    ) -> Trial[Path]:
        """Compare a trial path with the descent's. `extra_cost` is what it adds to a penalty beside the cost."""
        cost = self.cost(path)
        before = descent.point.errors
        squared_size = _largest_change(before.sensor, path.errors.sensor) + _largest_change(
            before.process, path.errors.process
        )

        # What a tiny step does to the cost is lost in rounding. Convergence is quadratic, so it leaves far less to go.
        eps = jnp.finfo(cost.dtype).eps
        readings, _ = self.quadratic_model(path.states, path.errors)
        fitted = readings.value * self.inverse_scale - path.errors.sensor
        rounding = 64 * eps * (1 + jnp.abs(fitted).max())  # of an error, where the outputs are far from 0
        is_negligible = squared_size < eps**0.45 + rounding**2
        is_lower = cost + extra_cost <= descent.cost + rounding * (1 + descent.cost)
        return Trial(
            path, cost, is_minimum & jnp.isfinite(cost) & (is_negligible | is_lower), squared_size, is_negligible
        )

    def begin(self, start: Errors) -> Descent[Path]:
        """A start is a guess at the errors. It need not be a trajectory, since the first step uses only its weights."""
        path = Path(self.guess, start, jnp.zeros_like(self.arrival.mean))
        return newton.starting_at(path, jnp.full((), jnp.inf, self.guess.dtype), damping=1.0)

    @staticmethod
    def solution(point: Path) -> Path:
        return point

    def scratch(self) -> int:
        time, order = self.guess.shape
        return 3 * time * (order + 2) * (order + self.samples.y.shape[1])


def weights(noise: StandardNoise, errors: Float[Array, "*time entry"]) -> Float[Array, "*time entry"]:
    """Give the factor on each entry's precision: about 1 for an ordinary error, and near 0 for a fault."""
    return _weights_and_curvatures(noise, errors, 1.0)[0]


def clipped(noise: StandardNoise, errors: Float[Array, "*time entry"]) -> Float[Array, "*time entry"]:
    return jnp.where(noise.with_rank(errors.ndim).inverse_nu > 0, errors.clip(-ABSURD, ABSURD), errors)


def _weights_and_curvatures(noise: StandardNoise, errors: Array, damping: Array | float) -> tuple[Array, Array]:
    noise = noise.with_rank(errors.ndim)
    errors = clipped(noise, errors)
    counts = (jnp.abs(errors) < ABSURD) | (noise.inverse_nu == 0)
    return jnp.where(counts, noise.weight(errors), 0), jnp.where(counts, noise.curvature(errors, damping), 0)


def _total_cost(noise: StandardNoise, errors: Float[Array, "time entry"]) -> Float[Array, ""]:
    if noise.inverse_nu.ndim == 2:  # each sample has its own
        return noise.cost(clipped(noise, errors)).sum()
    return linalg.total(noise.total_cost(clipped(noise, errors)))


def _largest_change(before: Float[Array, "time entry"], after: Float[Array, "time entry"]) -> Float[Array, ""]:
    """Square the change of each error, which for an outlier counts relative to its size."""
    return jnp.nan_to_num((after - before) ** 2 / (1 + after * after)).max()


def _with_more(readings: Readings, pseudo_measurements: PseudoMeasurements) -> Readings:
    value, precision = pseudo_measurements
    order = value.shape[1]
    rows = jnp.broadcast_to(jnp.eye(order, dtype=value.dtype), (len(readings.row), order, order))
    more = Readings(rows, value, precision, jnp.zeros_like(value))
    return jax.tree.map(lambda *both: jnp.concatenate(both, 1), readings, more)
