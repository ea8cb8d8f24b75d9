"""The smoother of the moving-horizon estimator: the whole record as one window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import recursion, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.bounds import Bounds
from jaxmhe.trajectory.arriving import units_of
from jaxmhe.trajectory.error_bars import floors_of
from jaxmhe.trajectory.general import BeliefMemory, GeneralAlgorithm, Solution, smoothed_covariances
from jaxmhe.trajectory.minimum import Search, minimise
from jaxmhe.trajectory.problem import Errors, States, problem_of, weights_of
from jaxmhe.trajectory.samples import Samples


class _Leaving(NamedTuple):
    """Each sample's part of the solution, at the time when it was the oldest in the window."""

    states: States
    errors: Errors
    multipliers: States | None


def smooth(
    moving: GeneralAlgorithm,
    first: BeliefMemory,
    samples: Samples,
    length: Length,
    bounds: Bounds | None,
    max_steps: int,
) -> StateSpaceEstimate:
    """Solve the record, starting from the solution that each sample had as it left the `moving` horizon."""
    filtered, leaving = _filter_until_all_have_left(moving, first, samples, length)
    problem = problem_of(moving.model, first.next, samples, leaving.states)._replace(ceiling=first.ceiling)
    units = None if problem.is_linear else _typical_units(filtered.covariance, leaving.states, samples.is_real)
    search = Search(bounds, trees.at(leaving.errors, None), jnp.ones(1, bool), leaving.multipliers, units)
    path, converged, _ = minimise(problem, search, max_steps)

    linear = problem.linearised(path.states, path.errors)
    reweighted = problem.reweighted(linear, path.errors)
    covariances = smoothed_covariances(first.next, *reweighted, floors_of(problem), first.ceiling)
    leading_in = jnp.pad(path.errors.process[:-1], ((1, 0), (0, 0)))
    weights = weights_of(problem, Errors(path.errors.sensor, leading_in))
    converged = jnp.broadcast_to(converged & linear.is_defined, len(samples.y))
    solutions = Solution(Belief(path.states, covariances), weights, converged)
    return moving.smoothed(filtered, solutions, samples, first.ceiling)


def _filter_until_all_have_left(
    moving: GeneralAlgorithm, first: BeliefMemory, samples: Samples, length: Length
) -> tuple[StateSpaceEstimate, _Leaving]:
    def take(memory: BeliefMemory, sample: Samples) -> tuple[BeliefMemory, tuple[StateSpaceEstimate, _Leaving]]:
        memory, estimate = moving.take_sample(memory, sample)
        window = memory.own
        return memory, (estimate, trees.at(_Leaving(window.states, window.errors, window.multipliers), 0))

    more = len(first.own.states) - 1
    last_u = jnp.broadcast_to(samples.u[-1:], (more, moving.model.inputs))
    after_end = Samples.none(moving.model, more)._replace(u=last_u, applied_u=last_u)
    longer = jax.tree.map(lambda *both: jnp.concatenate(both), samples, after_end)
    _, (estimates, leaving) = recursion.scan_first(take, first, longer, None if length is None else length + more)
    leaving = trees.at(leaving, slice(more, None))
    if length is not None:  # the padding stays at the last state, where the model is finite
        last = leaving.states[length - 1]
        leaving = leaving._replace(states=jnp.where(samples.is_real[:, None], leaving.states, last[None]))
    return trees.at(estimates, slice(len(samples.y))), leaving


def _typical_units(
    covariances: Float[Array, "time state state"], states: States, is_real: Bool[Array, " time"]
) -> Float[Array, " state"]:
    """Give each state's standard error over a record, as a harmonic mean, which a vague start does not raise."""
    variances = jnp.diagonal(covariances, axis1=1, axis2=2)
    counts = is_real[:, None] & (variances > 0)
    precisions = jnp.where(counts, 1 / jnp.where(counts, variances, 1), 0).sum(0)
    return units_of(counts.sum(0, dtype=states.dtype) / jnp.where(precisions > 0, precisions, 1), states[0])
