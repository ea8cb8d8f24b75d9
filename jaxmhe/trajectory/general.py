"""What the estimators of any model share: a belief about the next state, and the report on a sample."""

import abc
import dataclasses
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import factors, linalg
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.algorithm import Algorithm, GaussianError, Outlook
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.estimators.sample import AnySample, Record
from jaxmhe.kalman import kernel, smoother
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.models.noise import Noise
from jaxmhe.models.units import variance_ceiling
from jaxmhe.trajectory.error_bars import Floors, with_excess
from jaxmhe.trajectory.problem import Errors, TrajectoryProblem, weights
from jaxmhe.trajectory.samples import Samples


class BeliefMemory(NamedTuple):
    next: Belief  #: about the next sample's state
    excess: Float[Array, "state state"]  #: of the covariance of its error over `next.covariance`
    ceiling: Float[Array, " state"]  #: on the variances; kept, since it would add to each step
    own: PyTree  #: the subclass's memory, such as its window


class Solution(NamedTuple):
    """At one sample, or at each of a record."""

    belief: Belief  #: with the covariance of its error
    errors: Errors  #: of its sensors, and of the noise that led into it
    converged: Bool[Array, "*time"]


class GeneralAlgorithm(Algorithm):
    """An estimator that knows its model only by the protocol."""

    if TYPE_CHECKING:  # a subclass has a field or a property
        prior: Float[Array, "..."] = eqx.field(init=False)  #: the covariance of the first state

    @property
    def process_noise(self) -> Noise:
        """The noise that the estimator is designed for."""
        return self.model.process_noise

    @property
    def sensor_noise(self) -> Noise:
        return self.model.sensor_noise

    @abc.abstractmethod
    def first_memory(self, first: Belief) -> PyTree:
        """Make the estimator's own memory before the first sample."""

    @abc.abstractmethod
    def solve(self, memory: BeliefMemory, newest: Samples) -> tuple[BeliefMemory, Solution, Float[Array, ""]]:
        """Take one sample, give its log-density too, and predict the next state for inputs at the operating point."""

    @abc.abstractmethod
    def floors(self, problem: TrajectoryProblem) -> Floors:
        """Give the variances that the error bars of a problem's solution allow for."""

    def start(self, x0: Float[Array, " state"]) -> BeliefMemory:
        first = self.first_belief(x0)
        return BeliefMemory(first, jnp.zeros_like(first.covariance), self.ceiling, self.first_memory(first))

    def correct(self, memory: BeliefMemory, sample: AnySample) -> tuple[BeliefMemory, StateSpaceEstimate]:
        return self.correct_by(memory, Samples.of(sample))

    def correct_by(self, memory: BeliefMemory, sample: Samples) -> tuple[BeliefMemory, StateSpaceEstimate]:
        equations = self.model.equations
        prediction = equations.measurement(memory.next.mean, sample.u)
        memory, solution, density = self.solve(memory, sample._replace(applied_u=self.model.u_offset))
        residual = _unless_missing(sample, sample.y - prediction)
        fields = self._fields(solution, sample)
        return memory, StateSpaceEstimate(prediction=prediction, residual=residual, log_density=density, **fields)

    def outlook(self, memory: BeliefMemory) -> Outlook:
        return Outlook(memory.next.mean, GaussianError(memory.next.covariance + memory.excess))

    def first_belief(self, x0: Float[Array, " state"]) -> Belief:
        return Belief(x0, factors.covariance_matrix(self.prior, len(x0)))

    @property
    def ceiling(self) -> Float[Array, " state"]:
        return variance_ceiling(self.model, factors.covariance_matrix(self.prior, self.model.order))

    def problem(self, arrival: Belief, samples: Samples, guess: Float[Array, "time state"]) -> TrajectoryProblem:
        inverse_scale = samples.inverse_scale(self.sensor_noise.sigma)
        sensor_noise = self.sensor_noise.standard
        return TrajectoryProblem(
            self.model.equations, self.process_noise, sensor_noise, arrival, samples, inverse_scale, guess
        )

    def no_errors(self, *time: int) -> Errors:
        sensor = jnp.zeros((*time, *self.model.output_shape), self.model.dtype)
        return Errors(sensor, jnp.zeros((*time, *self.model.equations.noise_shape), sensor.dtype))

    def smoothed_covariances(
        self, problem: TrajectoryProblem, readings: Readings, motions: Motion
    ) -> Float[Array, "time state state"]:
        """Give those of the errors, for a problem that is a whole record."""
        covariances = partial(smoother.smoothed_covariances, ceiling=self.ceiling)
        no_excess = jnp.zeros_like(problem.arrival.covariance)
        own, excess = with_excess(
            covariances, problem.arrival, no_excess, readings, motions, self.floors(problem), self.ceiling
        )
        return own + excess

    def smoothed(self, filtered: StateSpaceEstimate, solutions: Solution, samples: Samples) -> StateSpaceEstimate:
        """Revise a record's estimates. Where the filter has lost a state, the smoother cannot reach back across."""
        variances = jnp.diagonal(filtered.covariance, axis1=1, axis2=2)
        kept_all_states = (variances < kernel.restart_variance(self.ceiling)[None] / 2).all()
        fields = jax.vmap(self._fields)(solutions, samples)
        fields["converged"] &= kept_all_states
        return dataclasses.replace(filtered, **fields)

    def _fields(self, solution: Solution, sample: Samples) -> dict[str, Array]:
        """Give those fields of one sample's estimate that come from its solution."""
        x, covariance = solution.belief
        c = self.model.equations.linearise(x[None], sample.u[None]).c[0]
        variance = (linalg.dot(c, covariance) * c).sum(1)
        return {
            "x": x,
            "y": self.model.equations.measurement(x, sample.u),
            "std": jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0),
            "covariance": kernel.symmetric(covariance),
            "converged": solution.converged & jnp.isfinite(x).all(),
            "sensor_weight": _unless_missing(sample, weights(self.sensor_noise.standard, solution.errors.sensor)),
            "process_weight": weights(self.process_noise.standard, solution.errors.process),
        }


def real_samples(record: Record, length: Length) -> Samples:
    """Keep a record, of which the first `length` samples are real."""
    return Samples.of(record, None if length is None else jnp.arange(len(record.y), dtype=length.dtype) < length)


def _unless_missing(sample: Samples, values: Float[Array, " sensor"]) -> Float[Array, " sensor"]:
    return jnp.where(sample.is_real & ~sample.observed, jnp.nan, values)
