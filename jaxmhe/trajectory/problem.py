"""The cost of a trajectory, and the Newton step that lowers it.

    cost = ½ (x₀ − m)ᵀ P⁻¹ (x₀ − m) − Σ log f(w) − Σ log f(v)

Linearise the model and replace each −log f by a parabola, and one pass of the Kalman filter and smoother finds the
minimum. With the true curvature that is a Newton step, and with the weights it is reweighted least squares. That is all
that a linear model needs; `shooting.py` adds what a nonlinear one does.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import linalg
from jaxmhe.kalman import smoother
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.models.angles import Periods
from jaxmhe.models.noise import Noise
from jaxmhe.models.protocol import LinearOutput, LinearTransition, Model
from jaxmhe.solvers import newton
from jaxmhe.solvers.barrier import PseudoMeasurements
from jaxmhe.solvers.newton import Descent, Trial
from jaxmhe.trajectory import parabolas
from jaxmhe.trajectory.losses import Loss, loss_of
from jaxmhe.trajectory.samples import Samples
from jaxmhe.trajectory.sensors import LinearReadings, Sensors

Result = TypeVar("Result")
States = Float[Array, "time state"]


class Errors(NamedTuple):
    """v and w, in units of their σ."""

    sensor: Float[Array, "*time sensor"]
    process: Float[Array, "*time noise"]


class Path(NamedTuple):
    states: States
    errors: Errors
    costate: Float[Array, " state"]  #: P⁻¹ (x₀ − m), which exists even where P is singular


class SampleEquations(Protocol):
    """A model's `Equations`, or one set of them for each sample."""

    @property
    def is_linear(self) -> bool: ...
    @property
    def has_gain_of_state(self) -> bool: ...
    @property
    def wrap(self) -> Periods: ...
    def linear_transition(self, states: States, u: Array, w: Array) -> LinearTransition: ...
    def linear_output(self, states: States, u: Array) -> LinearOutput: ...
    def for_each_sample(self, function: Callable[..., Result], *arguments: PyTree) -> Result: ...


class LinearModel(NamedTuple):
    readings: LinearReadings
    transition: LinearTransition
    is_defined: Bool[Array, ""] | bool  #: whether the model is finite wherever the cost depends on it


class QuadraticModel(NamedTuple):
    """A Gaussian problem with the cost's slope at some path."""

    readings: Readings
    motions: Motion
    noise_basis: Float[Array, "time noise column"] | None  #: gives w from the noises of `motions`; None if they are w


class TrajectoryProblem(NamedTuple):
    equations: SampleEquations
    process_noise: Noise
    sensor_noise: Noise
    arrival: Belief  #: m and P
    samples: Samples
    sensors: Sensors
    guess: States  #: about which the first step linearises
    ceiling: Float[Array, " state"] | None = None  #: on the variances, which a long trajectory needs

    @property
    def sensor_loss(self) -> Loss:
        return loss_of(self.sensor_noise, self.samples.observed)

    @property
    def process_loss(self) -> Loss:
        return loss_of(self.process_noise)

    @property
    def process_sigma(self) -> Float[Array, "#time noise"]:
        return jnp.atleast_2d(self.process_noise.sigma)

    @property
    def is_linear(self) -> bool:
        """Whether one linearisation serves for all trajectories. An angle's turn depends on the trajectory too."""
        return self.equations.is_linear and self.equations.wrap is None

    def cost(self, path: Path) -> Float[Array, ""]:
        """Evaluate the cost without its constant, so that it is 0 for a path with no errors."""
        arrival = linalg.dot(path.costate, linalg.dot(self.arrival.covariance, path.costate)) / 2
        return arrival + self.sensor_loss.total(path.errors.sensor) + self.process_loss.total(path.errors.process)

    def linearised(self, states: States, errors: Errors) -> LinearModel:
        samples = self.samples
        output = self.equations.linear_output(states, samples.u)
        transition = self.equations.linear_transition(states, samples.applied_u, self.process_sigma * errors.process)
        return self.linear_model(states, output, transition)

    def linear_model(self, states: States, output: LinearOutput, transition: LinearTransition) -> LinearModel:
        is_defined = True
        if output.is_defined is not None and transition.is_defined is not None:
            is_real = self.samples.is_real
            leads_on = is_real & jnp.pad(is_real[1:], (0, 1))
            is_defined = (output.is_defined.all(1) | ~is_real).all() & (transition.is_defined | ~leads_on).all()
        readings = self.sensors.readings(self.samples, output, states, self.equations.wrap)
        return LinearModel(readings, transition, is_defined)

    def quadratic_model(self, linear: LinearModel, errors: Errors, damping: Float[Array, ""] | None) -> QuadraticModel:
        """At `damping` 0 it has the noises' own curvature. At 1, or with None, it has their weights."""
        readings = parabolas.readings(
            linear.readings, self.sensors.inverse_scale, self.sensor_loss.parabolas(errors.sensor, damping)
        )
        motions, basis = parabolas.motions(
            linear.transition, self.process_sigma, self.process_loss.parabolas(errors.process, damping), self.samples
        )
        return QuadraticModel(readings, motions, basis)

    def reweighted(self, linear: LinearModel, errors: Errors) -> tuple[Readings, Motion]:
        """Give the Kalman filter's problem, with the weights of these errors."""
        return self.quadratic_model(linear, errors, None)[:2]

    def newton_point(
        self, path: Path, damping: Float[Array, ""] | None, pseudo_measurements: PseudoMeasurements | None = None
    ) -> tuple[Path, Bool[Array, ""]]:
        """Find the stationary point of the `quadratic_model` at `path`, and whether it is a minimum."""
        linear = self.linearised(path.states, path.errors)
        return self.stationary_point(linear, path.errors, damping, pseudo_measurements)

    def stationary_point(
        self,
        linear: LinearModel,
        errors: Errors,
        damping: Float[Array, ""] | None,
        pseudo_measurements: PseudoMeasurements | None = None,
    ) -> tuple[Path, Bool[Array, ""]]:
        readings, motions, basis = self.quadratic_model(linear, errors, damping)
        if pseudo_measurements is not None:
            readings = parabolas.joined(readings, parabolas.of_each_state(*pseudo_measurements))
        smoothed = smoother.smooth(self.arrival, readings, motions, self.ceiling, pseudo_measurements is not None)
        return self.path_of(linear, smoothed, basis), smoothed.is_minimum

    def path_of(self, linear: LinearModel, smoothed: smoother.Smoothed, noise_basis: Array | None) -> Path:
        w = smoothed.noises if noise_basis is None else jax.vmap(linalg.dot)(noise_basis, smoothed.noises)
        errors = Errors(linear.readings.errors(smoothed.states) * self.sensors.inverse_scale, w / self.process_sigma)
        return Path(smoothed.states, errors, smoothed.costate)

    def try_step(self, descent: Descent[Path]) -> Trial[Path]:
        """Reweighted least squares always lowers the cost, so no step needs to be shortened."""
        whole, is_minimum = self.newton_point(descent.point, descent.damping)
        return self.judge(descent, whole, None, is_minimum)

    def judge(
        self,
        descent: Descent[Path],
        whole: Path,
        share: Float[Array, ""] | None,
        is_minimum: Bool[Array, ""],
        extra_cost: Array | float = 0.0,
    ) -> Trial[Path]:
        """Try a `share` of the step to `whole`. `extra_cost` is what it adds to a penalty beside the cost."""
        path = whole if share is None else part_way(descent.point, whole, share)
        cost = self.cost(path)
        squared_size = squared_change(descent.point.errors, path.errors)
        values = self.linearised(path.states, path.errors).readings.values
        rounding = rounding_of(values * self.sensors.inverse_scale - path.errors.sensor)
        return verdict(descent, path, cost, extra_cost, is_minimum, squared_size, rounding)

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


def problem_of(model: Model, arrival: Belief, samples: Samples, guess: States) -> TrajectoryProblem:
    sensors = Sensors.of(model.sensor_noise, samples)
    return TrajectoryProblem(model.equations, model.process_noise, model.sensor_noise, arrival, samples, sensors, guess)


def weights_of(problem: TrajectoryProblem, errors: Errors) -> Errors:
    return Errors(problem.sensor_loss.weights(errors.sensor), problem.process_loss.weights(errors.process))


def part_way(before: Result, after: Result, share: Float[Array, ""]) -> Result:
    return jax.tree.map(lambda old, new: old + share * (new - old), before, after)


def squared_change(before: Errors, after: Errors) -> Float[Array, ""]:
    """Square the largest change of each kind of error, which for an outlier counts relative to its size."""

    def largest(before: Array, after: Array) -> Array:
        return jnp.nan_to_num((after - before) ** 2 / (1 + after * after)).max()

    return largest(before.sensor, after.sensor) + largest(before.process, after.process)


def rounding_of(outputs: Float[Array, "time sensor"]) -> Float[Array, ""]:
    """Give that of an error, where the outputs are so many σ from 0."""
    return 64 * jnp.finfo(outputs.dtype).eps * (1 + jnp.abs(outputs).max())


def verdict(
    descent: Descent,
    point: Result,
    cost: Float[Array, ""],
    extra_cost: Array | float,
    is_minimum: Bool[Array, ""],
    squared_size: Float[Array, ""],
    rounding: Float[Array, ""],
) -> Trial[Result]:
    """What a tiny step does to the cost is lost in rounding. Convergence is quadratic, so it leaves far less to go."""
    is_negligible = squared_size < jnp.finfo(cost.dtype).eps ** 0.45 + rounding**2
    is_lower = cost + extra_cost <= descent.cost + rounding * (1 + descent.cost)
    improves = is_minimum & jnp.isfinite(cost) & (is_negligible | is_lower)
    return Trial(point, cost, improves, squared_size, is_negligible)
