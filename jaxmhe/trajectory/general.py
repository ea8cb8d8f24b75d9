"""What the estimators of any model share: a belief about the next state, and the report on a sample."""

import abc
import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import factors, linalg, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.algorithm import Algorithm, GaussianError, Outlook
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.estimators.sample import AnySample, Record
from jaxmhe.kalman import kernel, smoother
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.models import angles
from jaxmhe.models.protocol import Model
from jaxmhe.models.units import variance_ceiling
from jaxmhe.trajectory.error_bars import Floors, with_excess
from jaxmhe.trajectory.hidden_parameters import Witnesses
from jaxmhe.trajectory.problem import Errors
from jaxmhe.trajectory.samples import Samples


class Updated(NamedTuple):
    """What a sample leaves for the prediction of the next."""

    belief: Belief
    excess: Float[Array, "state state"]
    noise_variance: Float[Array, " noise"]  #: with which the estimator counts the next w
    noise_excess: Float[Array, " noise"]
    own: PyTree = None


class BeliefMemory(NamedTuple):
    next: Belief  #: about the next sample's state
    excess: Float[Array, "state state"]  #: of the covariance of its error over `next.covariance`
    ceiling: Float[Array, " state"]  #: on the variances; kept, since it would add to each step
    own: PyTree  #: the subclass's memory, such as its window
    updated: Updated | None = None  #: kept for a nonlinear model, whose whole prediction depends on the input
    witnesses: Witnesses | None = None  #: for a model with several parameters among its states


class Solution(NamedTuple):
    """At one sample, or at each of a record."""

    belief: Belief  #: with the covariance of its error
    weights: Errors  #: of its sensors, and of the noise that led into it
    converged: Bool[Array, "*time"]


class GeneralAlgorithm(Algorithm):
    """An estimator that knows its model only by the protocol."""

    @abc.abstractmethod
    def prior_about(self, x0: Float[Array, " state"]) -> Float[Array, "..."]:
        """Give the covariance of the first state."""

    @abc.abstractmethod
    def first_memory(self, first: Belief) -> tuple[PyTree, PyTree]:
        """Make the estimator's own parts of the memory and of `Updated`, before the first sample."""

    @abc.abstractmethod
    def update(self, memory: BeliefMemory, newest: Samples) -> tuple[BeliefMemory, Solution, Float[Array, ""]]:
        """Take one sample, and give its log-density too. The memory then has an `updated`."""

    @abc.abstractmethod
    def moved_on(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        """Predict the next state from `memory.updated`."""

    def start(self, x0: Float[Array, " state"]) -> BeliefMemory:
        first = self.first_belief(x0)
        no_excess = jnp.zeros_like(first.covariance)
        own, own_update = self.first_memory(first)
        variance = self.model.process_noise.sigma**2
        updated = Updated(first, no_excess, variance, jnp.zeros_like(variance), own_update)
        ceiling = variance_ceiling(self.model, *first)
        equations = self.model.equations
        witnesses = Witnesses.first(self.model, first)
        return BeliefMemory(first, no_excess, ceiling, own, None if equations.is_linear else updated, witnesses)

    def correct(self, memory: BeliefMemory, sample: AnySample) -> tuple[BeliefMemory, StateSpaceEstimate]:
        return self.correct_by(memory, Samples.of(sample))

    def take(self, memory: BeliefMemory, sample: AnySample) -> tuple[BeliefMemory, StateSpaceEstimate]:
        return self.take_sample(memory, Samples.of(sample))

    def take_sample(self, memory: BeliefMemory, sample: Samples) -> tuple[BeliefMemory, StateSpaceEstimate]:
        memory, estimate = self.correct_by(memory, sample)
        if self.model.equations.is_linear:  # a nonlinear model has predicted with this input already
            memory = self.predict(memory, sample.u)
        return memory, estimate

    def correct_by(self, memory: BeliefMemory, sample: Samples) -> tuple[BeliefMemory, StateSpaceEstimate]:
        """Take a sample, and predict for an input that `predict` then replaces."""
        equations = self.model.equations
        prediction = self.expected_output(memory.next, sample.u)
        provisional_u = self.model.u_offset if equations.is_linear else sample.u
        memory, solution, density = self.update(memory, sample._replace(applied_u=provisional_u))
        memory = self.moved_on(memory, provisional_u)
        if equations.is_linear:
            memory = memory._replace(updated=None)
        if memory.witnesses is not None:
            x, covariance = solution.belief
            witnesses = memory.witnesses.after(equations, x, sample)
            memory = memory._replace(witnesses=witnesses)
            solution = solution._replace(belief=Belief(x, witnesses.widened(covariance)))

        residual = unless_missing(sample, angles.shortest(sample.y - prediction, equations.wrap))
        fields = self._fields(solution, sample)
        return memory, StateSpaceEstimate(prediction=prediction, residual=residual, log_density=density, **fields)

    def expected_output(self, belief: Belief, u: Float[Array, " inputs"]) -> Float[Array, " sensor"]:
        return self.model.equations.safe_measurement(belief.mean, u)

    def motion(self, updated: Updated, u: Float[Array, " inputs"]) -> Motion:
        """Linearise the transition out of the updated state."""
        no_noise = jnp.zeros_like(updated.noise_variance)
        linear = self.model.equations.linear_transition(updated.belief.mean[None], u[None], no_noise[None])
        return Motion(*trees.at(linear[:3], 0), no_noise, updated.noise_variance, jnp.asarray(True))

    def outlook(self, memory: BeliefMemory) -> Outlook:
        return Outlook(memory.next.mean, GaussianError(memory.next.covariance + memory.excess))

    def first_belief(self, x0: Float[Array, " state"]) -> Belief:
        return Belief(x0, factors.covariance_matrix(self.prior_about(x0), len(x0)))

    def smoothed(
        self, filtered: StateSpaceEstimate, solutions: Solution, samples: Samples, ceiling: Float[Array, " state"]
    ) -> StateSpaceEstimate:
        """Revise a record's estimates. Where the filter has lost a state, the smoother cannot reach back across."""
        variances = jnp.diagonal(filtered.covariance, axis1=1, axis2=2)
        kept_all_states = (variances < kernel.restart_variance(ceiling)[None] / 2).all()
        fields = jax.vmap(self._fields)(solutions, samples)
        fields["converged"] &= kept_all_states
        return dataclasses.replace(filtered, **fields)

    def _fields(self, solution: Solution, sample: Samples) -> dict[str, Array]:
        """Give those fields of one sample's estimate that come from its solution."""
        equations = self.model.equations
        x, covariance = solution.belief
        c = equations.linear_output(x[None], sample.u[None]).c[0]
        y = equations.safe_measurement(x, sample.u)
        return {
            "x": x,
            "y": y,
            "std": standard_error((linalg.dot(c, covariance) * c).sum(1)),
            "covariance": kernel.symmetric(covariance),
            "converged": solution.converged & jnp.isfinite(x).all() & jnp.isfinite(y).all(),
            "sensor_weight": unless_missing(sample, solution.weights.sensor),
            "process_weight": solution.weights.process,
        }


def predicted(updated: Updated, motion: Motion, ceiling: Float[Array, " state"] | None) -> tuple[Belief, Array]:
    """Give the Kalman prediction, and its excess. Any further noises of the motion have none."""

    def of_variances(covariance: Array, noise_variance: Array) -> Belief:
        belief = updated.belief._replace(covariance=covariance)
        return kernel.predict(belief, motion._replace(noise_variance=noise_variance), ceiling)

    noise_excess = jnp.pad(updated.noise_excess, (0, len(motion.noise_variance) - len(updated.noise_excess)))
    belief, excess = jax.jvp(
        of_variances, (updated.belief.covariance, motion.noise_variance), (updated.excess, noise_excess)
    )
    return belief, excess.covariance


def smoothed_covariances(
    first: Belief, readings: Readings, motions: Motion, floors: Floors, ceiling: Float[Array, " state"]
) -> Float[Array, "time state state"]:
    """Give those of the errors, for a problem that is a whole record."""
    covariances = partial(smoother.smoothed_covariances, ceiling=ceiling)
    own, excess = with_excess(covariances, first, jnp.zeros_like(first.covariance), readings, motions, floors, ceiling)
    return own + excess


def no_errors(model: Model, *time: int) -> Errors:
    sensor = jnp.zeros((*time, *model.output_shape), model.dtype)
    return Errors(sensor, jnp.zeros((*time, *model.equations.noise_shape), sensor.dtype))


def real_samples(record: Record, length: Length) -> Samples:
    """Keep a record, of which the first `length` samples are real."""
    return Samples.of(record, None if length is None else jnp.arange(len(record.y), dtype=length.dtype) < length)


def standard_error(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def unless_missing(sample: Samples, values: Float[Array, " sensor"]) -> Float[Array, " sensor"]:
    return jnp.where(sample.is_real & ~sample.observed, jnp.nan, values)
