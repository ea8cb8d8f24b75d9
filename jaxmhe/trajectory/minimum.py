"""The lowest minimum that several starts lead to, and its derivative by the implicit function theorem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import derivatives, pieces, trees
from jaxmhe.kalman import kernel
from jaxmhe.models.bounds import Bounds, clipped, just_inside
from jaxmhe.solvers import multistart, newton
from jaxmhe.solvers.barrier import Barrier, BarrierProblem, InsideProblem
from jaxmhe.solvers.newton import Minimum
from jaxmhe.trajectory.problem import Errors, Path, States, TrajectoryProblem
from jaxmhe.trajectory.shooting import ShootingProblem, Shot

Binding = Bool[Array, "2 time state"] | None  #: the bounds that hold a path back


class Search(NamedTuple):
    """Where to look for a problem's minimum."""

    bounds: Bounds | None
    starts: Errors  #: with a first axis for the starts
    wanted: Bool[Array, " start"]
    multipliers: States | None  #: of the last solution, if the problem is not linear
    units: Float[Array, " state"] | None  #: about each state's standard error; likewise


class Solved(NamedTuple):
    path: Path  #: its states are within the bounds
    converged: Bool[Array, ""]
    multipliers: States | None


def minimise(problem: TrajectoryProblem, search: Search, max_steps: int) -> Solved:
    """Descend from each wanted start, and keep the lowest minimum within the bounds."""
    if max_steps == 1:
        solved = _one_step(problem, search)
    elif problem.is_linear:
        solved = _linear_minimum(problem, search, max_steps)
    else:
        solved = _nonlinear_minimum(problem, search, max_steps)
    return solved._replace(path=_clipped(solved.path, search.bounds))


def _clipped(path: Path, bounds: Bounds | None) -> Path:
    return path._replace(states=jax.vmap(clipped, (0, None))(path.states, bounds))


def _one_step(problem: TrajectoryProblem, search: Search) -> Solved:
    """Take one Gauss–Newton step from each start. There is no loop and no minimum, so the step is differentiated."""
    first = trees.at(search.starts, 0)
    linear = problem.linearised(problem.guess, first)
    paths = jax.vmap(lambda errors: problem.stationary_point(linear, errors, None)[0])(search.starts)
    costs = jax.vmap(problem.cost)(paths)
    is_sound = search.wanted & jnp.isfinite(costs)
    stay = Path(problem.guess, first, jnp.zeros_like(problem.arrival.mean))

    if search.units is not None:
        shooting, before, after = jax.lax.stop_gradient((ShootingProblem(problem, search.units), stay, paths))
        no_multipliers = jnp.zeros_like(problem.guess)
        shots = jax.vmap(lambda path: shooting.evaluated(_clipped(path, search.bounds), no_multipliers)[0])(after)
        costs = jax.vmap(lambda shot: shooting.base.cost(shot.path) + shooting.penalty(shot))(shots)
        is_sound &= jnp.isfinite(costs) & (shots.undefined <= shooting.evaluated(before, no_multipliers)[0].undefined)

    path = multistart.best(paths, jax.lax.stop_gradient(jnp.where(is_sound, costs, jnp.inf)))
    return Solved(trees.select(is_sound.any(), path, stay), jnp.asarray(False), search.multipliers)


# A linear model


def _linear_minimum(problem: TrajectoryProblem, search: Search, max_steps: int) -> Solved:
    path, converged, is_binding = pieces.costly(_linear_search(*jax.lax.stop_gradient((problem, search)), max_steps))
    return Solved(derivatives.as_fixed_point(_linear_step, path, (problem, search.bounds, is_binding)), converged, None)


def _linear_search(problem: TrajectoryProblem, search: Search, max_steps: int) -> tuple[Path, Array, Binding]:
    """If the bounds cannot be met, the result is the minimum without them, and has not converged."""
    free = newton.descend(problem, search.starts, search.wanted, max_steps)
    ranks = multistart.rank(free, search.wanted)
    lowest = multistart.best(free, ranks)
    if search.bounds is None:
        return lowest.point, lowest.converged, None

    # Only a minimum that breaks the bounds is solved again with them, and only if it could then still be the lowest.
    barrier = _linear_barrier(problem, search.bounds, lowest.point)
    is_outside = jax.vmap(lambda states: (barrier.distance(states) < 0).any())(free.point.states)
    ranks_inside = jnp.where(is_outside, jnp.inf, ranks)
    is_promising = is_outside & ~multistart.is_repeated(ranks) & (ranks < ranks_inside.min())
    bounded: Minimum = newton.descend(BarrierProblem(problem, barrier), free, is_promising, max_steps)
    paths, is_binding = bounded.point
    is_met = is_promising & jax.vmap(barrier.is_met)(paths.states, free.point.states)

    within = paths, bounded.converged, is_binding & barrier.is_active[None]
    without = free.point, free.converged, jnp.zeros_like(is_binding)
    ranks = jnp.where(is_met, multistart.rank(bounded, is_met), ranks_inside)
    best = multistart.best(jax.vmap(trees.select)(is_met, within, without), ranks)
    unsolved = lowest.point, jnp.asarray(False), jnp.zeros_like(barrier.is_active)
    return trees.select(jnp.isfinite(ranks).any(), best, unsolved)


def _linear_barrier(problem: TrajectoryProblem, bounds: Bounds, path: Path) -> Barrier:
    """Size it by the filter's variances along `path`."""
    reweighted = problem.reweighted(problem.linearised(path.states, path.errors), path.errors)
    filtered = kernel.run_filter(problem.arrival, *reweighted, problem.ceiling)
    variances = jnp.diagonal(filtered.beliefs.covariance, axis1=1, axis2=2)
    return Barrier.around(path.states, variances, jnp.stack(bounds), problem.samples.is_real)


def _linear_step(path: Path, statement: tuple[TrajectoryProblem, Bounds | None, Binding]) -> tuple[Path, Array]:
    """Take a Newton step in which the states that a bound holds back stay on it."""
    problem, bounds, is_binding = statement
    holding = None
    if bounds is not None and is_binding is not None:
        holding = _linear_barrier(problem, bounds, path).holding(is_binding)
    following, _ = problem.newton_point(path, jnp.zeros((), path.states.dtype), holding)
    return following, jnp.isfinite(following.states.sum())


# A nonlinear model


def _nonlinear_minimum(problem: TrajectoryProblem, search: Search, max_steps: int) -> Solved:
    assert search.units is not None
    shooting = ShootingProblem(problem, jax.lax.stop_gradient(search.units))
    shot, converged, is_binding = pieces.costly(
        _nonlinear_search(*jax.lax.stop_gradient((shooting, search)), max_steps)
    )
    shot = derivatives.as_fixed_point(_nonlinear_step, shot, (shooting, search.bounds, is_binding, converged))
    return Solved(shot.path, converged, jax.lax.stop_gradient(jnp.where(converged, shot.multipliers, 0)))


def _nonlinear_search(problem: ShootingProblem, search: Search, max_steps: int) -> tuple[Shot, Array, Binding]:
    """The model may mean nothing beyond the bounds, so a descent starts within them and stays there."""
    assert search.multipliers is not None
    if search.bounds is None:
        starts = problem.starts(search.starts, search.multipliers)
        minima = newton.descend(problem, starts, search.wanted, max_steps)
        shots = minima.point
        converged = minima.converged
        is_binding = None
    else:
        guess = just_inside(problem.base.guess, search.bounds, problem.units)
        problem = problem._replace(base=problem.base._replace(guess=guess))
        barrier = _nonlinear_barrier(problem, search.bounds, guess)
        starts = problem.starts(search.starts, search.multipliers)
        minima = newton.descend(InsideProblem(problem, barrier), starts, search.wanted, max_steps)
        shots, is_binding = minima.point
        converged = minima.converged & jax.vmap(barrier.is_met, (0, None))(shots.states, guess)
        is_binding = is_binding & barrier.is_active[None] & converged[:, None, None, None]

    # A descent that has not converged may owe a low cost to its defects.
    merits = minima.cost + jax.vmap(problem.penalty)(shots)
    ranks = multistart.rank(minima._replace(cost=merits, converged=converged), search.wanted)
    return multistart.best((shots, converged, is_binding), ranks)


def _nonlinear_barrier(problem: ShootingProblem, bounds: Bounds, states: States) -> Barrier:
    return Barrier.around(states, problem.units[None] ** 2, jnp.stack(bounds), problem.base.samples.is_real)


def _nonlinear_step(shot: Shot, statement: tuple[ShootingProblem, Bounds | None, Binding, Array]) -> tuple[Shot, Array]:
    """Away from a minimum the Hessian may be singular, and the Gauss–Newton one stands in for it."""
    problem, bounds, is_binding, converged = statement
    holding = None
    if bounds is not None and is_binding is not None:
        holding = _nonlinear_barrier(problem, bounds, shot.states).holding(is_binding)
    return problem.exact_newton_point(shot, (~converged).astype(shot.states.dtype), holding)
