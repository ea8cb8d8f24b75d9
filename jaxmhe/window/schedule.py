"""Keeping the vector lanes busy while descents of very different lengths run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.blocks import block_width, map_blocks, on_cpu
from jaxmhe.window import linalg
from jaxmhe.window.newton import Iterate, Problem, begin, newton_step
from jaxmhe.window.restarts import RESTARTS, in_doubt, screen, subset_fits


class Minimum(NamedTuple):
    z: Float[Array, "state *lane"]
    steps: Int[Array, "*lane"]
    converged: Bool[Array, "*lane"]


def solve_all(problem: Problem, residuals: Float[Array, "sample time run"], restarts: bool, max_steps: int) -> Minimum:
    """Minimise every window's cost. Time k has design k, and the last design serves the times that remain."""
    samples, time, runs = residuals.shape
    size, designs = problem.basis.shape[1:]
    windows, lanes = residuals.reshape(samples, time * runs), time * runs

    def own_designs(lane: Int[Array, " lane"]) -> Minimum:
        block, values = problem.take(lane // runs), windows[:, lane]
        extra = _own_restarts(block, values) if restarts else None
        return _best(block, values, jnp.ones(len(lane), bool), extra, max_steps)

    if lanes < 16 * designs:
        found = map_blocks(own_designs, jnp.arange(lanes), block_width(samples * size, 2**15))
    else:
        found = _shared_designs(problem, windows, runs, restarts, max_steps)
    return jax.tree.map(lambda part: part.reshape(*part.shape[:-1], time, runs), found)


def _shared_designs(problem: Problem, windows: Array, runs: int, restarts: bool, max_steps: int) -> Minimum:
    """Take the lanes in chunks that each have one design, so that their products are matrix products."""
    (samples, lanes), (size, designs) = windows.shape, problem.basis.shape[1:]
    width = min(block_width(samples, 2**17), lanes)
    differs = (problem.basis != problem.basis[..., -1:]).any((0, 1))
    last = jnp.where(differs, jnp.arange(1, designs + 1), 0).max()  # past a record's start, all designs are the same

    def chunk(carry: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        first, found = carry
        design = jnp.minimum(first // runs, last)
        end = jnp.minimum(first + width, jnp.where(design < last, (design + 1) * runs, lanes))
        start = jnp.minimum(first, lanes - width)
        wanted = (first <= start + jnp.arange(width)) & (start + jnp.arange(width) < end)
        block, values = problem.take(design[None]), dynamic_slice_in_dim(windows, start, width, 1)
        extra = _shared_restarts(block, values, wanted) if restarts else None

        def store(whole: Array, part: Array) -> Array:
            part = jnp.where(wanted, part, dynamic_slice_in_dim(whole, start, width, -1))
            return dynamic_update_slice_in_dim(whole, part, start, -1)

        return end, jax.tree.map(store, found, _best(block, values, wanted, extra, max_steps))

    empty = Minimum(jnp.zeros((size, lanes), windows.dtype), jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool))
    return jax.lax.while_loop(lambda carry: carry[0] < lanes, chunk, (jnp.asarray(0), empty))[1]


def _shared_restarts(problem: Problem, windows: Array, wanted: Array) -> tuple[Array, Array]:
    """Screen the windows that are in doubt, a cache-sized block at a time."""
    (samples, lanes), size = windows.shape, problem.basis.shape[1]
    fits = subset_fits(problem, jnp.eye(samples, dtype=windows.dtype)).swapaxes(1, 2).astype(jnp.float32)
    width = min(lanes, max(8, block_width(fits.shape[1] * (samples + size), 2**19) * 15 // 16))
    queue, count = _places(wanted & in_doubt(problem, windows), lanes + width)

    def block(number: Array, chosen: tuple[Array, Array]) -> tuple[Array, Array]:
        lane = dynamic_slice_in_dim(queue, number * width, width)
        values = windows.take(lane, 1, mode="clip").astype(jnp.float32)
        candidates = linalg.times(fits.reshape(-1, samples, 1), values).reshape(size, -1, width)
        found = screen(problem, candidates, values)
        return jax.tree.map(
            lambda whole, part: whole.at[lane].set(jnp.moveaxis(part, -1, 0), mode="drop"), chosen, found
        )

    empty = jnp.zeros((lanes, RESTARTS, size), jnp.float32), jnp.zeros((lanes, RESTARTS), bool)
    found = jax.lax.fori_loop(0, -(-count // width), block, empty)
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), found)


def _own_restarts(problem: Problem, windows: Array) -> tuple[Array, Array]:
    def one(lane: Array) -> tuple[Array, Array]:
        alone, values = problem.take(lane[None]), windows[:, lane, None]
        starts, wanted = screen(alone, subset_fits(alone, values).swapaxes(1, 2), values)
        return starts[..., 0], wanted[..., 0]

    def if_needed(work: tuple[Array, Array]) -> tuple[Array, Array]:
        none = jnp.zeros((RESTARTS, problem.basis.shape[1]), jnp.float32), jnp.zeros(RESTARTS, bool)
        return jax.lax.cond(work[1], one, lambda _: none, work[0])

    lanes = windows.shape[1]
    found = jax.lax.map(
        if_needed, (jnp.arange(lanes), in_doubt(problem, windows)), batch_size=None if on_cpu() else lanes
    )
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), found)


def _best(
    problem: Problem, windows: Array, wanted: Array, extra: tuple[Array, Array] | None, max_steps: int
) -> Minimum:
    """Descend from the IF estimate and from the `extra` starts, and keep each window's lowest minimum."""
    starts, wanted = problem.influence_step(windows)[None], wanted[None]
    if extra is not None:
        starts, wanted = jnp.concatenate([starts, extra[0]]), jnp.concatenate([wanted, extra[1] & wanted])
    table = _descend(problem, windows, starts, wanted, max_steps)
    best = table[0]
    if extra is not None:
        # Among equal minima take the earliest that converged, so that rounding does not decide between them.
        cost = jnp.where(wanted & ~jnp.isnan(table[..., 0]), table[..., 0], jnp.inf)
        equal = cost <= cost.min(0) + 256 * jnp.finfo(cost.dtype).eps * (1 + cost.min(0))
        best = jnp.take_along_axis(table, jnp.argmax(equal * (1 + (table[..., 1] < 0)), 0)[None, :, None], 0)[0]
    return Minimum(best[:, 2:].T, jnp.abs(best[:, 1]).astype(jnp.int32), best[:, 1] < 0)


def _descend(
    problem: Problem,
    windows: Float[Array, "sample lane"],
    starts: Float[Array, "start state lane"],
    wanted: Bool[Array, "start lane"],
    max_steps: int,
) -> Float[Array, "start lane 2+state"]:
    """The cost, signed steps and z at the end of each wanted descent.

    Most descents take five steps and a few take fifty. So they queue for the lanes of one block, and whenever most of
    those have finished, new descents take their places.
    """
    (samples, lanes), size, idle = windows.shape, starts.shape[1], wanted.size
    width = min(idle, max(16, block_width(3 * samples + 2 * size * size, 2**16) * 23 // 32))  # 2ᵏ would alias in cache
    queue, count = _places(wanted.ravel(), idle)

    def shift(carry: tuple[Array, Array, Iterate, Array]) -> tuple[Array, Array, Iterate, Array]:
        served, jobs, now, table = carry
        free = ~now.busy
        turns = served + jnp.cumsum(free, dtype=jnp.int32)
        jobs = jnp.where(free, queue.at[turns - 1].get(mode="fill", fill_value=idle), jobs)
        served, (start, lane) = turns[-1], (jax.lax.div(jobs, np.int32(lanes)), jax.lax.rem(jobs, np.int32(lanes)))
        block = problem.take(lane)
        fresh = begin(
            block,
            windows[:, lane],
            starts.at[start, :, lane].get(mode="clip").T,
            (jobs < idle) & (max_steps > 1),
        )
        now = jax.lax.while_loop(
            lambda now: now.busy.sum() > jnp.where(served < count, width // 3, 0),
            lambda now: newton_step(block, now, max_steps),
            jax.tree.map(lambda new, old: jnp.where(free, new, old), fresh, now),
        )
        rows = jnp.vstack([now.cost, now.steps, now.z]).T
        return served, jobs, now, table.at[jobs].set(rows, mode="drop")

    shapes = (size, width), (samples, width), width, width, width
    nothing = Iterate(*(jnp.full(shape, jnp.nan, windows.dtype) for shape in shapes))
    start = (
        jnp.zeros_like(count),
        jnp.full(width, idle, queue.dtype),
        nothing,
        jnp.zeros((idle, 2 + size), windows.dtype),
    )
    return jax.lax.while_loop(lambda carry: carry[0] < count, shift, start)[3].reshape(*wanted.shape, -1)


def _places(flags: Bool[Array, " lane"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """The places of the true flags, followed by `len(flags)`, and their count. It is half the work of `nonzero`."""
    counts, places = jnp.cumsum(flags, dtype=jnp.int32), jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.full(size, len(flags), jnp.int32).at[jnp.where(flags, counts - 1, size)].set(
        places, mode="drop"
    ), counts[-1]
