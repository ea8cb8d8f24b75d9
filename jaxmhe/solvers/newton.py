"""The damped Newton loop, for any cost that can propose its own steps."""

from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmhe.engine import linalg, queue, trees

Point = TypeVar("Point")

FIRST_DAMPING = 0.15
_UNDAMPED = 0.01  # below this damping a step counts as Newton's own
_SHORTEST = 1e-8  # the share of a step below which no shorter one is tried


class Descent(NamedTuple, Generic[Point]):
    """Where a descent stands."""

    point: Point
    cost: Float[Array, ""]
    damping: Float[Array, ""]  #: 0 asks for the true Hessian, and 1 for a safe one, whose step points downhill
    step_length: Float[Array, ""]  #: the share of the next step to try
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


class Trial(NamedTuple, Generic[Point]):
    """Where a step would lead."""

    point: Point
    cost: Float[Array, ""]
    improves: Bool[Array, ""]
    squared_size: Float[Array, ""]  #: of the step, in standard errors
    is_negligible: Bool[Array, ""]  #: the step is so small that the next would be lost in rounding


class Minimum(NamedTuple, Generic[Point]):
    """Where a descent ended."""

    point: Point
    cost: Float[Array, "*start"]
    steps: Int[Array, "*start"]
    converged: Bool[Array, "*start"]


class Minimisation(Protocol):
    """A tree of arrays that states a problem."""

    def begin(self, start: PyTree, /) -> Descent: ...

    def try_step(self, descent: Descent, /) -> Trial: ...

    @staticmethod
    def solution(point: PyTree, /) -> PyTree:
        """Pick the part of a point that is wanted once the descent has ended."""
        ...

    def scratch(self) -> int:
        """Give the memory, in numbers, that a step needs."""
        ...


def newton_step(max_steps: int, problem: Minimisation, descent: Descent) -> Descent:
    """Try one step, and keep it if it improves on the last point."""
    trial = problem.try_step(descent)
    accepted = linalg.once(trial.improves & ~descent.done)
    point, cost = trees.select(accepted, (trial.point, trial.cost), (descent.point, descent.cost))

    # Success lowers the damping, the faster the shorter the step. Failure raises it, and then shortens the step.
    lower = descent.damping * jnp.minimum(trial.squared_size, 0.5)
    higher = jnp.clip(4 * descent.damping, FIRST_DAMPING, 1)
    damping = jnp.where(accepted, lower, higher)
    shorter = jnp.where(descent.damping < 1, descent.step_length, descent.step_length / 2)
    step_length = jnp.where(accepted, 1, shorter)

    # The stopping rule: a step that the problem calls negligible proves a minimum, but only if it was not damped.
    steps = jnp.where(descent.done, descent.steps, descent.steps + 1)
    converged = descent.converged | (accepted & trial.is_negligible & (descent.damping < _UNDAMPED))
    done = descent.done | converged | (steps >= max_steps) | ~jnp.isfinite(cost) | (step_length < _SHORTEST)
    return Descent(point, cost, damping, step_length, steps, converged, done)


def descend(problem: Minimisation, starts: PyTree, wanted: Bool[Array, " start"], max_steps: int) -> Minimum:
    """From each wanted start, run `lax.while_loop` of `newton_step` until the descent is done.

    The result has no derivative. In a large batch, the engine lets the descents queue for their turns.
    """
    keep = type(problem).solution
    loop = queue.Loop(
        begin=partial(_begin, max_steps),
        unfinished=lambda descent: ~descent.done,
        step=partial(newton_step, max_steps),
        outcome=lambda descent: Minimum(keep(descent.point), descent.cost, descent.steps, descent.converged),
    )
    return queue.while_loop(loop, problem, starts, wanted, problem.scratch())


def starting_at(point: Point, cost: Float[Array, ""], damping: float, steps: int = 0) -> Descent[Point]:
    """Make a descent that has not moved yet."""
    false = jnp.zeros((), bool)
    return Descent(point, cost, jnp.full_like(cost, damping), jnp.ones_like(cost), jnp.int32(steps), false, false)


def _begin(max_steps: int, problem: Minimisation, start: PyTree, wanted: Bool[Array, ""]) -> Descent:
    descent = problem.begin(start)
    return descent._replace(done=~wanted | (descent.steps >= max_steps))
