"""Work on every window of a series. Windows that share a design use it together, and the rest pay for their own.

A stretch comes with `horizon` samples of history, so window k ends just before the stretch's sample k. At a record's
start that history is missing, and window k holds only k samples. A table of designs has one for each such count.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxmhe.engine import pieces, platform, trees
from jaxmhe.engine.convolution import add_head, after_history
from jaxmhe.engine.jobs import Scratch, job
from jaxmhe.engine.linalg import inner, lanes_first, lanes_last, total


def windows(series: Shaped[Array, " time"], horizon: int) -> Shaped[Array, "sample time-horizon+1"]:
    """Every full window of `series`, one in each lane."""
    count = len(series) - horizon + 1
    if horizon > (32 if count > 500 else 8):  # a slice for each sample is faster to run, but slow to compile
        return series[jnp.arange(horizon)[:, None] + jnp.arange(count)]
    return jnp.stack([series[i : i + count] for i in range(horizon)])


def table(design: Callable[[Any, Array], Any], parameters: Any, horizon: int, numbers: int) -> Any:
    """`design(parameters, present)` for windows that hold their last 0, 1, … `horizon` samples, on the last axis."""

    def run(parameters: Any) -> Any:
        def some(_carry: None, counts: Array, _advance: Any) -> tuple[None, Any]:
            return None, lanes_first(design(parameters, jnp.arange(horizon)[:, None] >= horizon - counts))

        return pieces.in_pieces(some, None, jnp.arange(horizon + 1), pieces.cut(horizon + 1, numbers, platform.HUGE)[0])

    like = _like(design, horizon + 1, parameters, jnp.ones((horizon, 1), bool))
    return lanes_last(job(run, (parameters,), (), Scratch((horizon + 1) * numbers), like))


def places_in_table(present: Bool[Array, " history+time"], horizon: int) -> tuple[Int[Array, " window"], Array]:
    """Each window's design, or −1 if it needs its own; and whether the history is missing."""
    before, fresh = jnp.pad(present.cumsum(dtype=jnp.int32), (1, 0)), ~present[:horizon].any()
    count = before[horizon:] - before[:-horizon]
    return jnp.where((count == horizon) | (fresh & (count == jnp.arange(len(count)))), count, -1), fresh


def weighted_sums(
    gains: Float[Array, "*out sample design"], series: Float[Array, " history+time"], fresh: Bool[Array, ""]
) -> Float[Array, "*out window"]:
    """Each window times its gain: a convolution with the last, mended at the start if the history is missing."""
    horizon = gains.shape[-2]
    time = np.arange(horizon)
    excess = (gains - gains[..., -1:]).at[..., horizon + time[:, None] - time, time].get(mode="fill", fill_value=0)
    first = jnp.where(fresh, series[horizon : 2 * horizon], 0)
    if horizon > 16:
        early = jnp.matmul(first, excess, precision="highest")
    else:  # so small a product is not worth a call of its own
        early = inner(first, jnp.moveaxis(excess, -2, 0))
    return add_head(after_history(gains[..., ::-1, -1], series), early)


def looked_up(values: Float[Array, " design"], windows: int, fresh: Bool[Array, ""]) -> Float[Array, " window"]:
    """Each window's entry in a table, where no sample is missing but perhaps the history."""
    return add_head(jnp.broadcast_to(values[-1], windows), jnp.where(fresh, values - values[-1], 0))


def by_shared_design(
    solve: Callable[..., Any], parameters: Any, designs: Any, series: Array, design: Int[Array, " window"], order: int
) -> Any:
    """`solve(parameters, design, windows, wanted)`, with windows on the results' first axis.

    `design` is each window's place in the table, or −1 to leave it out. A piece has windows of one design. An
    empty window gives zeros.
    """
    length, horizon = len(design), len(series) - len(design) + 1
    numbers = 8 * (horizon + 2 * order)

    def run(parameters: Any, designs: Any, series: Array, design: Array) -> Any:
        runs = len(series)
        # The first windows need a piece for each design, so wider pieces than this would be mostly empty.
        widest = max(runs, design.size // horizon, 2**15 // horizon)
        count = max(pieces.cut(design.size, numbers, platform.LARGE)[0], -(-design.size // widest))
        width = -(-design.size // count)
        schedule = [(horizon, first) for first in range(0, design.size, width)]
        schedule += [(k, k * runs + first) for k in range(1, min(horizon, length)) for first in range(0, runs, width)]

        def work(results: Any, item: Array) -> Any:
            time, run = divmod(item[1] + jnp.arange(width, dtype=jnp.int32), runs)
            wanted = (time < length) & (design.at[run, time].get(mode="clip") == item[0])
            lanes, one = run * length + jnp.minimum(time, length - 1), _entry(designs, item[0])
            found = solve(parameters, one, _gather(series, lanes, horizon), wanted)
            return pieces.stored(results, jnp.where(wanted, lanes, design.size), found)

        needed = jnp.where(((design > 0) & (design < horizon)).any(), len(schedule), count)
        return _by_run(pieces.repeat(work, _zeros(like, design.size), np.array(schedule, np.int32), needed), runs)

    like = _like(solve, length, parameters, _entry(designs, 0), series[:horizon, None], jnp.ones(1, bool))
    return _for_all_runs(run, (parameters, designs), (series, design), length * numbers, like)


def by_own_design(
    solve: Callable[..., Any], parameters: Any, series: Any, chosen: Bool[Array, " window"], others: Any, size: Scratch
) -> Any:
    """`solve(parameters, windows, wanted)` for the chosen windows of a tree of series; else `others`, or zeros."""
    horizon, numbers = len(jax.tree.leaves(series)[0]) - len(chosen) + 1, size.numbers
    one = jax.tree.map(lambda part: part[:horizon, None], series)
    like = _like(solve, len(chosen), parameters, one, jnp.ones(1, bool))

    def run(parameters: Any, series: Any, chosen: Array) -> Any:
        def some(lanes: Array) -> Any:
            new = (lanes != lanes[0]).at[0].set(True)  # a piece is filled up with its first lane
            return solve(parameters, jax.tree.map(lambda part: _gather(part, lanes, horizon), series), new)

        found = pieces.where_chosen(some, chosen.ravel(), _zeros(like, chosen.size), numbers, size.cache)
        return _by_run(found, len(chosen))

    found = _for_all_runs(run, (parameters,), (series, chosen), len(chosen) * numbers, like)
    # A job needs all that it is given, so `others` stay outside it, where those that nobody reads are dropped.
    return (
        found if others is None else jax.tree.map(lambda own, other: jnp.where(chosen, own.T, other.T).T, found, others)
    )


def once_for_each_pattern(design: Callable[[Array], Any], present: Bool[Array, "sample lane"], numbers: int) -> Any:
    """`design(present)`. Few patterns of gaps are common, so a CPU computes each once, and copies it to its lanes."""
    (samples, lanes), slots = present.shape, 2 ** present.shape[1].bit_length()
    if not platform.on_cpu() or lanes * numbers <= platform.SMALL:
        return design(present)
    marks = np.random.RandomState(0).randint(slots, size=(samples, 1), dtype=np.int32)
    slot, own = total(jnp.where(present, 0, marks)) & (slots - 1), jnp.arange(lanes, dtype=jnp.int32)
    first = jnp.full(slots, lanes, jnp.int32).at[slot].min(own, mode="promise_in_bounds")[slot]
    source = jnp.where((present[:, first] == present).all(0), first, own)  # two patterns can fall into one slot
    like = jax.eval_shape(lambda: lanes_first(design(present)))
    found = pieces.where_chosen(
        lambda some: design(present[:, some]), source == own, _zeros(like, lanes), numbers, platform.SMALL
    )
    return lanes_last(jax.tree.map(lambda part: part.at[source].get(mode="promise_in_bounds"), found))


def _zeros(like: Any, windows: int) -> Any:
    return jax.tree.map(lambda part: jnp.zeros((windows, *part.shape[1:]), part.dtype), like)


def _for_all_runs(function: Callable[..., Any], shared: Any, own: Any, numbers: int, like: Any) -> Any:
    own, like = jax.tree.map(lambda a: a[None], own), jax.tree.map(lambda a: a.update(shape=(1, *a.shape)), like)
    found = job(function, shared, own, Scratch(numbers, cache=platform.SMALL), like, pooled=True)
    return jax.tree.map(lambda part: part[0], found)


def _gather(
    series: Shaped[Array, "run time"], lanes: Int[Array, " lane"], horizon: int
) -> Shaped[Array, "sample lane"]:
    """The windows at some places among those of all runs."""
    first = lanes + lanes // (series.shape[1] - horizon + 1) * (horizon - 1)
    return series.ravel().at[first + jnp.arange(horizon, dtype=lanes.dtype)[:, None]].get(mode="promise_in_bounds")


def _entry(designs: Any, place: Any) -> Any:
    return jax.tree.map(lambda part: jax.lax.dynamic_slice_in_dim(part, place, 1, -1), designs)


def _like(function: Callable[..., Any], lanes: int, *one_lane: Any) -> Any:
    found = trees.compiled(function).result_shapes(*one_lane)
    return jax.tree.map(lambda part: part.update(shape=(lanes, *part.shape[:-1])), found)


def _by_run(tree: Any, runs: int) -> Any:
    return jax.tree.map(lambda part: part.reshape(runs, -1, *part.shape[1:]), tree)
