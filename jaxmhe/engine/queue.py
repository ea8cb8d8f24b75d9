"""Many iterations of very different lengths, on lanes that are kept busy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmhe.engine import pieces, platform, trees
from jaxmhe.engine.jobs import Scratch, job
from jaxmhe.engine.linalg import lanes_first, lanes_last


def iterate_all(
    begin: Callable[[Int[Array, " lane"], Bool[Array, " lane"]], Any],
    stepper: Callable[[Int[Array, " lane"]], Callable[[Any], Any]],
    outcome: Callable[[Any], Any],
    wanted: Bool[Array, " task"],
    numbers: int,
) -> Any:
    """For each wanted task: `now = begin(task, True)`, then `now = stepper(task)(now)` while `now.busy`; its outcome.

    An outcome is a tree with lanes on its last axis, and the result has tasks on its first.
    A state of NaNs must not be busy, and a step must leave a finished state alone. Most descents take five steps and a
    few take fifty. So tasks queue for the lanes of one piece, and take them over whenever most have finished.
    """
    idle = len(wanted)
    _, width = pieces.cut_lanes(idle, numbers, platform.SMALL, 16)
    queue, count = pieces.places(wanted, idle)

    def refill(carry: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
        served, tasks, now, outcomes = carry
        free = ~now.busy
        turns = served + jnp.cumsum(free, dtype=jnp.int32)
        tasks, served = jnp.where(free, queue.at[turns - 1].get(mode="fill", fill_value=idle), tasks), turns[-1]
        now = jax.tree.map(lambda new, old: jnp.where(free, new, old), begin(tasks, tasks < idle), now)
        few = jnp.where(served < count, width // 3, 0)
        now = jax.lax.while_loop(lambda now: now.busy.sum() > few, stepper(tasks), now)
        return served, tasks, now, pieces.stored(outcomes, tasks, outcome(now))

    tasks = jnp.full(width, idle, queue.dtype)
    nothing = jax.tree.map(lambda part: jnp.full_like(part, jnp.nan), jax.eval_shape(begin, tasks, tasks < idle))
    outcomes = jax.tree.map(lambda a: jnp.zeros((idle, *a.shape[:-1]), a.dtype), jax.eval_shape(outcome, nothing))
    start = jnp.zeros_like(count), tasks, nothing, outcomes
    return jax.lax.while_loop(lambda carry: carry[0] < count, refill, start)[3]


def lane_by_lane(search: Callable[..., Any], problem: Any, arrays: Any, like: Any) -> Any:
    """`search(problem, *arrays)`, which has no derivative. `vmap` adds lanes to a problem that all lanes share."""

    def run(problem: Any, *arrays: Array) -> Any:
        return lanes_first(search(problem, *lanes_last(arrays)))

    problem, arrays = jax.lax.stop_gradient((problem, lanes_first(arrays)))
    scratch = Scratch(400 * sum(part.size for part in jax.tree.leaves(arrays)), cache=platform.SMALL)
    pooled = all(part.shape[-1:] in ((), (1,)) for part in jax.tree.leaves(problem))
    return lanes_last(
        pieces.costly(job(run, (problem,), arrays, scratch, trees.shapes(lanes_first(like)), pooled=pooled))
    )
