"""`lax.while_loop` for many loops of very different lengths, on lanes that are kept busy."""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from jaxmhe.engine import jobs, lanes, loops, pieces, platform, trees

Problem = TypeVar("Problem")
Start = TypeVar("Start")
Carry = TypeVar("Carry")

_LONG_STEP = 900  # operations


class Loop(NamedTuple, Generic[Problem, Start, Carry]):
    """`lax.while_loop(unfinished, partial(step, problem), begin(problem, start, wanted))`, and what to keep of it.

    A loop that is not wanted must begin finished, and a step must leave a finished carry alone.
    """

    begin: Callable[[Problem, Start, Bool[Array, ""]], Carry]
    unfinished: Callable[[Carry], Bool[Array, ""]]
    step: Callable[[Problem, Carry], Carry]
    outcome: Callable[[Carry], PyTree]  #: picks some of its leaves


class _Queue(NamedTuple):
    served: Int[Array, ""]  #: how many tasks have had a lane
    tasks: Int[Array, " lane"]  #: the task in each lane
    is_free: Bool[Array, " lane"]
    carries: PyTree
    outcomes: PyTree


def while_loop(
    loop: Loop[Problem, Start, Carry], problem: Problem, starts: Start, wanted: Bool[Array, " start"], numbers: int
) -> PyTree:
    """Run `loop` from each of `starts`. It has no derivative.

    Args:
        loop: The loop.
        problem: What all starts share.
        starts: With a first axis for the starts.
        wanted: Which starts to run. The outcomes of the others mean nothing.
        numbers: The scratch memory of one step.

    Returns:
        The outcomes, with a first axis for the starts.
    """
    if platform.in_job():
        like = jax.eval_shape(jax.vmap(lambda *start: loop.outcome(loop.begin(problem, *start))), starts, wanted)
        memory = 400 * sum(leaf.size for leaf in jax.tree.leaves(starts))
        queued = partial(_queued, loop, numbers)
        return jobs.for_all_problems(queued, (problem, starts, wanted), trees.shapes(like), memory)
    return _side_by_side(loop, problem, starts, wanted)


def _side_by_side(
    loop: Loop[Problem, Start, Carry], problem: Problem, starts: Start, wanted: Bool[Array, " start"]
) -> PyTree:
    first = lanes.vmap(partial(loop.begin, problem))(*lanes.to_last((starts, wanted)))
    unfinished = lanes.vmap(loop.unfinished)
    last = loops.while_loop(lambda carries: unfinished(carries).any(), lanes.vmap(partial(loop.step, problem)), first)
    return loop.outcome(lanes.to_first(last))


def _queued(
    loop: Loop[Problem, Start, Carry],
    numbers: int,
    problems: Problem,
    starts: Start,
    wanted: Bool[Array, "start #lane"],
) -> PyTree:
    """Most descents take five steps, and a few take fifty.

    So tasks queue for the lanes of one piece, and take them over whenever most have finished. A task is one start of
    one problem.
    """
    problem_count = jobs.problem_count((problems, starts, wanted))
    if problem_count == 1:
        return trees.at(_side_by_side(loop, *trees.at((problems, starts, wanted), (..., 0))), None)
    start_count = len(wanted)
    task_count = problem_count * start_count

    wanted = jnp.broadcast_to(wanted, (start_count, problem_count)).T.ravel()
    order, wanted_count = pieces.true_places(wanted, task_count)
    own_numbers = sum(leaf.size // problem_count for leaf in jax.tree.leaves(problems) if leaf.shape[-1] > 1)
    width = pieces.widest_lanes(task_count, numbers + own_numbers, platform.SMALL)
    is_hot = problem_count >= platform.MANY and not (platform.on_cpu() and _is_long(loop, problems, starts))
    unfinished = lanes.vmap(loop.unfinished)

    def problems_of(tasks: Array) -> tuple[Problem, PyTree]:
        return jobs.take_problems(problems, jax.lax.div(tasks, jnp.int32(start_count)))

    @jax.jit
    def begin(tasks: Array) -> Carry:
        some, in_axes = problems_of(tasks)
        their_starts = jax.tree.map(partial(_of_tasks, tasks), starts)
        return lanes.vmap(loop.begin, (in_axes, -1, -1))(some, their_starts, tasks < task_count)

    def refill_and_run(queue: _Queue) -> _Queue:
        turns = queue.served + jnp.cumsum(queue.is_free, dtype=jnp.int32)
        next_tasks = order.at[turns - 1].get(mode="fill", fill_value=task_count)
        tasks = jnp.where(queue.is_free, next_tasks, queue.tasks)
        carries = lanes.vmap(trees.select)(queue.is_free, begin(tasks), queue.carries)

        some, in_axes = problems_of(tasks)
        step = partial(lanes.vmap(loop.step, (in_axes, -1)), some)
        few = jnp.where(turns[-1] < wanted_count, width // 3, 0)
        with platform.hot(is_hot):
            carries = jax.lax.while_loop(lambda carries: unfinished(carries).sum() > few, step, carries)

        outcomes = pieces.stored(queue.outcomes, tasks, loop.outcome(carries))
        return _Queue(turns[-1], tasks, ~unfinished(carries), carries, outcomes)

    idle = jnp.full(width, task_count, jnp.int32)
    like = begin.eval_shape(idle)
    outcomes = jax.tree.map(lambda leaf: jnp.zeros((task_count, *leaf.shape[:-1]), leaf.dtype), loop.outcome(like))
    queue = _Queue(jnp.zeros_like(wanted_count), idle, jnp.ones(width, bool), trees.zeros(like), outcomes)
    queue = jax.lax.while_loop(lambda queue: queue.served < wanted_count, refill_and_run, queue)
    return jax.tree.map(lambda leaf: leaf.reshape(problem_count, start_count, *leaf.shape[1:]), queue.outcomes)


def _of_tasks(tasks: Int[Array, " lane"], leaf: Shaped[Array, "start *entry #problem"]) -> Shaped[Array, "*entry lane"]:
    start_count = jnp.int32(len(leaf))
    places = jax.lax.rem(tasks, start_count), ..., jax.lax.div(tasks, start_count)
    return lanes.to_last(leaf.at[places].get(mode="clip", wrap_negative_indices=False))


def _is_long(loop: Loop[Problem, Start, Carry], problems: Problem, starts: Start) -> bool:
    """Tell whether a step has so much other work that its short loops do not matter, as that of a nonlinear model."""

    def first_step(problems: Problem, starts: Start) -> Carry:
        problem = trees.at(problems, (..., 0))
        return loop.step(problem, loop.begin(problem, trees.at(starts, (0, ..., 0)), jnp.asarray(True)))

    return len(jax.make_jaxpr(first_step)(problems, starts).eqns) > _LONG_STEP
