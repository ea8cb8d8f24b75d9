"""Work in pieces that fit the memory budget: `cut` sizes them, and `repeat` is the loop over them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Int

from jaxmhe.engine import platform

_COSTLY = "costly"


def cut(total: int, numbers: int, cache: int, least: int = 1) -> tuple[int, int]:
    """The count and the width of equal pieces that cover `total` items, where an item needs `numbers` of scratch."""
    count = -(-total // max(platform.budget(cache) // numbers, least)) if numbers and total else 1
    return count, -(-total // count)


def cut_lanes(total: int, numbers: int, cache: int, least: int = 1) -> tuple[int, int]:
    """`cut`, for pieces that may reach past the end. Wide ones fill whole vector registers, and leave no slow rest."""
    width = cut(total, numbers, cache, least)[1]
    width += -width % 16 * (width > 16)
    return -(-total // width), width


def costly(results: Any) -> Any:
    """Marks what a gradient should keep. It computes all else in a piece again, rather than store it."""
    return jax.tree.map(lambda part: checkpoint_name(part, _COSTLY), results)


def recomputed(step: Callable[..., Any]) -> Callable[..., Any]:
    """A loop's step, of which a gradient stores only what is `costly`."""
    return jax.checkpoint(step, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(_COSTLY))


def repeat(work: Callable[[Any, Any], Any], carry: Any, items: Any, needed: Int[Array, ""] | None = None) -> Any:
    """`carry = work(carry, item)` for each of `items`, or for the first `needed` of them."""
    if needed is not None and platform.on_cpu() and not platform.differentiating():
        items = jax.tree.map(jnp.asarray, items)
        return jax.lax.fori_loop(0, needed, lambda i, carry: work(carry, jax.tree.map(lambda a: a[i], items)), carry)

    def turn(carry: Any, numbered: tuple[Array, Any]) -> tuple[Any, None]:
        if needed is None:
            return work(carry, numbered[1]), None
        return jax.lax.cond(numbered[0] < needed, work, lambda carry, _: carry, carry, numbered[1]), None

    if platform.differentiating():
        turn = recomputed(turn)
    return jax.lax.scan(turn, carry, (jnp.arange(len(jax.tree.leaves(items)[0])), items))[0]


def in_pieces(function: Callable[[Any, Any, Any], tuple[Any, Any]], carry: Any, arrays: Any, count: int) -> Any:
    """The results of `carry, results = function(carry, part, advance)` on `count` parts of the first axis, joined.

    The parts overlap a little rather than be padded, which would copy the arrays. The next starts `advance` further on.
    """
    leaves = jax.tree.leaves(arrays)
    total, width = len(leaves[0]), -(-len(leaves[0]) // count)
    if count == 1:
        return function(carry, arrays, total)[1]
    width += width % 2 * (2 < width < total)  # a recursion takes two runs at once
    if platform.differentiating():  # in reverse mode, each slice or update of a whole array would cost a pass over it
        exact = (total // more for more in range(count, 2 * count) if total % more == 0)
        return _in_padded_pieces(function, carry, arrays, next(exact, width))
    starts = np.linspace(0, total - width, count).round().astype(np.int32)
    advances, function = np.diff(starts, append=np.int32(total)), jax.jit(function)
    flat = squeezed(leaves)

    def part_at(start: Any) -> Any:
        parts = (jax.lax.dynamic_slice_in_dim(array, start, width, allow_negative_indices=False) for array in flat)
        return _unsqueezed(parts, arrays, width)

    def work(both: tuple[Any, Any], item: tuple[Array, Array]) -> tuple[Any, Any]:
        (carry, results), (start, advance) = both, item
        carry, found = function(carry, part_at(start), advance)
        store = partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0, allow_negative_indices=False)
        return carry, jax.tree.map(store, results, found)

    like = function.eval_shape(carry, jax.eval_shape(part_at, 0), advances[0])[1]
    results = jax.tree.map(lambda part: jnp.zeros((total, *part.shape[1:]), part.dtype), like)
    return repeat(work, (carry, results), (starts, advances))[1]


def _in_padded_pieces(function: Callable[[Any, Any, Any], tuple[Any, Any]], carry: Any, arrays: Any, width: int) -> Any:
    leaves = jax.tree.leaves(arrays)
    total = len(leaves[0])

    def step(carry: Any, parts: list[Array]) -> tuple[Any, Any]:
        return function(carry, _unsqueezed(parts, arrays, width), np.int32(width))

    whole = (jnp.concatenate([array, array[: -total % width]]) for array in squeezed(leaves))
    stacked = [array.reshape(-(-total // width), width, *array.shape[1:]) for array in whole]
    _, found = jax.lax.scan(recomputed(step), carry, stacked)
    return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2)[:total], found)


def _unsqueezed(parts: Iterable[Array], arrays: Any, width: int) -> Any:
    """A piece of each `squeezed` leaf, as a piece of the tree `arrays`."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure.unflatten(part.reshape(width, *a.shape[1:]) for part, a in zip(parts, leaves, strict=True))


def squeezed(arrays: list[Any]) -> list[Array]:
    """Without axes of length 1. A loop or a branch would get a copy of an array that had just been given one."""
    return jax.lax.optimization_barrier([jnp.squeeze(array) for array in arrays])


def places(flags: Bool[Array, " lane"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """The places of the true flags, followed by `len(flags)`, and their count. It is half the work of `nonzero`."""
    counts, lanes = jnp.cumsum(flags, dtype=jnp.int32), jnp.arange(len(flags), dtype=jnp.int32)
    found = jnp.full(size, len(flags), jnp.int32).at[jnp.where(flags, counts - 1, size)].set(lanes, mode="drop")
    return found, counts[-1]


def stored(results: Any, lanes: Int[Array, " lane"], found: Any) -> Any:
    """`results`, with the last axis of `found` put at the places `lanes` of their first. Places past the end drop."""

    def store(whole: Array, part: Array) -> Array:
        return whole.at[lanes].set(jnp.moveaxis(part, -1, 0), mode="drop", unique_indices=True)

    return jax.tree.map(store, results, found)


def where_chosen(
    function: Callable[[Array], Any], chosen: Array, results: Any, numbers: int, cache: int = platform.MEDIUM
) -> Any:
    """`results`, with `function(lanes)` at the chosen lanes. Only those are computed, in whole pieces."""
    count, width = cut_lanes(len(chosen), numbers, cache)
    queue, total = places(chosen, count * width)

    def work(results: Any, lanes: Array) -> Any:
        return stored(results, lanes, function(jnp.where(lanes < len(chosen), lanes, lanes[0])))

    return repeat(work, results, queue.reshape(count, width), -(-total // width))
