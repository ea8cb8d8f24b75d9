"""Work on every window of a series. Windows that share a design use it together, and the rest pay for their own.

A stretch comes with `horizon` samples of history, so window k ends just before the stretch's sample k. At a record's
start that history is missing, and window k holds only k samples. A table of designs has one for each such count.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxmhe.engine import jobs, lanes, linalg, pieces, platform, trees
from jaxmhe.engine.convolution import add_head, after_history
from jaxmhe.engine.pieces import Scratch

Parameters = TypeVar("Parameters")
Design = TypeVar("Design")
Series = TypeVar("Series")
Each = TypeVar("Each")
Result = TypeVar("Result")

OWN_DESIGN = -1  #: the place in the table of a window that has none there


def windows(series: Shaped[Array, " time"], horizon: int) -> Shaped[Array, "sample time-horizon+1"]:
    """Cut every full window of `series`, one in each lane."""
    count = len(series) - horizon + 1
    if horizon > (32 if count > 500 else 8):  # a slice for each sample is faster to run, but slow to compile
        return series[jnp.arange(horizon)[:, None] + jnp.arange(count)[None]]
    return jnp.stack([series[first : first + count] for first in range(horizon)])


def table(design: Callable[[Parameters, Array], Design], parameters: Parameters, horizon: int, numbers: int) -> Design:
    """Make `design(parameters, observed)` for windows that hold their last 0, 1, … `horizon` samples, in lanes."""

    def run(parameters: Parameters) -> Design:
        def piece(_carry: None, counts: Array, _advance: Array) -> tuple[None, Design]:
            observed = jnp.arange(horizon)[:, None] >= horizon - counts[None]
            return None, lanes.to_first(lanes.vmap(partial(trees.compiled(design), parameters))(observed))

        count, _ = pieces.cut(horizon + 1, numbers, platform.HUGE)
        return pieces.in_pieces(piece, None, jnp.arange(horizon + 1), count)

    like = _like(design, horizon + 1, parameters, jnp.ones(horizon, bool))
    return lanes.to_last(jobs.job(run, (parameters,), (), Scratch((horizon + 1) * numbers), like))


def places_in_table(
    is_ordinary: Bool[Array, " history+time"], horizon: int, at_start: Bool[Array, ""]
) -> Int[Array, " window"]:
    """Give each window's place in the table, or `OWN_DESIGN`. `at_start` says that the whole history is missing."""
    so_far = jnp.pad(is_ordinary.cumsum(dtype=jnp.int32), (1, 0))
    count = so_far[horizon:] - so_far[:-horizon]
    is_filling = at_start & (count == jnp.arange(len(count), dtype=count.dtype))
    return jnp.where((count == horizon) | is_filling, count, OWN_DESIGN)


def weighted_sums(
    gains: Float[Array, "*out sample design"], series: Float[Array, " history+time"], at_start: Bool[Array, ""]
) -> Float[Array, "*out window"]:
    """Multiply each window by its gain: a convolution with the last, mended where the windows are still filling."""
    horizon = gains.shape[-2]
    time = np.arange(horizon)
    excess = (gains - gains[..., -1:]).at[..., horizon + time[:, None] - time, time].get(mode="fill", fill_value=0)
    first = jnp.where(at_start, series[horizon : 2 * horizon], 0)
    return add_head(after_history(gains[..., ::-1, -1], series), linalg.dot(excess.mT, first))


def looked_up(values: Float[Array, " design"], windows: int, at_start: Bool[Array, ""]) -> Float[Array, " window"]:
    """Give each window its entry in a table, where no sample is missing but perhaps the history."""
    return add_head(jnp.broadcast_to(values[-1], windows), jnp.where(at_start, values - values[-1], 0))


def by_shared_design(
    solve: Callable[[Parameters, Design, Array, Array], Result],
    parameters: Parameters,
    designs: Design,
    series: Float[Array, " history+time"],
    places: Int[Array, " window"],
    order: int,
) -> Result:
    """Call `solve(parameters, design, window, wanted)` for the windows that have `places` in the table of `designs`.

    A piece has windows of one design. The results have windows on their first axis, and zeros for an empty window.
    """
    length = len(places)
    horizon = len(series) - length + 1
    numbers = 8 * (horizon + 2 * order)
    like = _like(solve, length, parameters, trees.at(designs, (..., 0)), series[:horizon], jnp.ones((), bool))

    def run(parameters: Parameters, designs: Design, series: Array, places: Int[Array, "run window"]) -> Result:
        runs = len(series)
        schedule = _schedule(runs, length, horizon, numbers)

        def work(piece: Array) -> tuple[Array, Result]:
            place, first = piece
            time, run = divmod(first + jnp.arange(schedule.width, dtype=jnp.int32), runs)
            wanted = (time < length) & (places.at[run, time].get(mode="clip") == place)
            among_all = run * length + jnp.minimum(time, length - 1)
            design = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, place, -1, False), designs)
            solve_all = lanes.vmap(partial(trees.compiled(solve), parameters, design))
            solved = solve_all(_gather(series, among_all, horizon), wanted)
            return jnp.where(wanted, among_all, places.size), solved

        any_filling = ((places > 0) & (places < horizon)).any()
        needed = jnp.where(any_filling, len(schedule.pieces), schedule.full_count)
        return _by_run(pieces.fill(work, _zeros(like, places.size), schedule.pieces, needed), runs)

    return _for_all_runs(run, (parameters, designs), (series, places), length * numbers, like)


class _Schedule(NamedTuple):
    pieces: Int[np.ndarray, "piece 2"]  #: each one's design, and its first window, counted by time and then by run
    full_count: int  #: the first so many are for full windows
    width: int


def _schedule(runs: int, length: int, horizon: int, numbers: int) -> _Schedule:
    total = runs * length
    # The first windows need a piece for each design, so wider pieces than this would be mostly empty.
    widest = max(runs, total // horizon, 2**15 // horizon)
    count = max(pieces.cut(total, numbers, platform.LARGE)[0], math.ceil(total / widest))
    width = math.ceil(total / count)
    full = [(horizon, first) for first in range(0, total, width)]
    filling = [(k, k * runs + first) for k in range(1, min(horizon, length)) for first in range(0, runs, width)]
    return _Schedule(np.array(full + filling, np.int32), len(full), width)


def by_own_design(
    solve: Callable[[Parameters, Series, Each, Array], Result],
    parameters: Parameters,
    series: Series,
    of_each: Each,
    chosen: Bool[Array, " window"],
    others: Result | None,
    scratch: Scratch,
) -> Result:
    """Call `solve(parameters, window, its part of_each, wanted)` on the chosen windows. The rest get `others`, or 0."""
    horizon = trees.length(series) - len(chosen) + 1
    one = trees.at(series, slice(horizon)), trees.at(of_each, 0), jnp.ones((), bool)
    like = _like(solve, len(chosen), parameters, *one)

    def run(parameters: Parameters, series: Series, of_each: Each, chosen: Bool[Array, "run window"]) -> Result:
        runs, length = chosen.shape

        # The windows go by time and then by run, so that those which are still filling share a few pieces.
        def in_lanes(turns: Array) -> Result:
            is_new = (turns != turns[0]).at[0].set(True)  # a piece is filled up with its first window
            time, run = divmod(turns, runs)
            some = jax.tree.map(lambda leaf: _gather(leaf, run * length + time, horizon), series)
            theirs = jax.tree.map(lambda leaf: _gather(leaf, run * length + time, 1)[0], of_each)
            return lanes.vmap(partial(trees.compiled(solve), parameters))(some, theirs, is_new)

        zeros = _zeros(like, chosen.size)
        by_time = pieces.where_chosen(in_lanes, chosen.T.ravel(), zeros, scratch.numbers, scratch.cache)
        return jax.tree.map(lambda leaf: leaf.reshape(length, runs, *leaf.shape[1:]).swapaxes(0, 1), by_time)

    results = _for_all_runs(run, (parameters,), (series, of_each, chosen), len(chosen) * scratch.numbers, like)
    # A job needs all that it is given, so `others` stay outside it, where those that nobody reads are dropped.
    return results if others is None else jax.vmap(trees.select)(chosen, results, others)


def _for_all_runs(function: Callable[..., Result], shared: PyTree, own: PyTree, numbers: int, like: Result) -> Result:
    """Let `function` see all runs at once, on the first axis of `own` and of its results."""

    def run(*arguments: PyTree) -> Result:
        own = arguments[len(shared) :]
        runs = max(map(len, jax.tree.leaves(own)))
        for_each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (runs, *leaf.shape[1:])), own)
        return function(*arguments[: len(shared)], *for_each)

    scratch = Scratch(numbers, cache=platform.SMALL)
    return trees.at(jobs.job(run, shared, trees.at(own, None), scratch, trees.with_first_axis(like, 1), pooled=True), 0)


def _gather(
    series: Shaped[Array, "run time *entry"], places: Int[Array, " lane"], horizon: int
) -> Shaped[Array, "sample *entry lane"]:
    """Cut the windows at some places among those of all runs."""
    run = places // (series.shape[1] - horizon + 1)
    first = places + run * (horizon - 1)
    samples = first[None] + jnp.arange(horizon, dtype=places.dtype)[:, None]
    return jnp.moveaxis(jax.lax.collapse(series, 0, 2).at[samples].get(mode="promise_in_bounds"), 1, -1)


def _like(function: Callable[..., Result], count: int, *arguments: PyTree) -> Result:
    return trees.with_first_axis(trees.compiled(function).result_shapes(*arguments), count)


def _zeros(like: Result, count: int) -> Result:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), like)


def _by_run(tree: Result, runs: int) -> Result:
    return jax.tree.map(lambda leaf: leaf.reshape(runs, len(leaf) // runs, *leaf.shape[1:]), tree)
