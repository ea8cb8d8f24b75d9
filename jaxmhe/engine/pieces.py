"""Work in pieces that fit the memory budget: `cut` sizes them, and `repeat` is the loop over them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Int, PyTree

from jaxmhe.engine import platform, trees

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Tree = TypeVar("Tree")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable)

_COSTLY = "costly"
_REGISTER = 16  # lanes that fill any CPU's vector registers


class Scratch(NamedTuple):
    """The memory that one element of a batch needs."""

    numbers: int
    stored: int = 0  #: more, for a gradient
    cache: int = platform.HUGE  #: the budget on a CPU
    in_lanes: bool = False  #: whether its arrays are so small that a batch belongs on their last axis

    def times(self, count: int) -> "Scratch":
        return self._replace(numbers=count * self.numbers, stored=count * self.stored)


def cut(total: int, numbers: int, cache: int, least: int = 1) -> tuple[int, int]:
    """Find the count and the width of equal pieces that cover `total` items, which each need `numbers` of scratch."""
    if not numbers or not total:
        return 1, total
    widest = max(platform.budget(cache) // numbers, least)
    count = math.ceil(total / widest)
    return count, math.ceil(total / count)


def cut_lanes(total: int, numbers: int, cache: int, least: int = 1) -> tuple[int, int]:
    """`cut`, for pieces that may reach past the end. Wide ones fill whole vector registers, and leave no slow rest."""
    _, width = cut(total, numbers, cache, least)
    if width > _REGISTER:
        width += -width % _REGISTER
    return math.ceil(total / width), width


def widest_lanes(total: int, numbers: int, cache: int) -> int:
    """Find the most lanes, up to about `total`, that fill whole vector registers and stay within the budget."""
    widest = max(platform.budget(cache) // numbers // _REGISTER, 1) * _REGISTER
    return min(widest, total if total <= _REGISTER else total + -total % _REGISTER)


def costly(results: Tree) -> Tree:
    """Mark what a gradient should keep. It computes all else in a piece again, rather than store it."""
    if not platform.in_job():
        return results
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, _COSTLY), results)


def recomputed(step: Function) -> Function:
    """Make a gradient store only what is `costly` of a loop's step."""
    return jax.checkpoint(step, prevent_cse=False, policy=_is_costly)  # pyright: ignore[reportReturnType]


def _is_costly(primitive: PyTree, /, *_types: PyTree, **parameters: PyTree) -> bool:
    """JAX's own policy fails on an operation of Diffrax's, which has a parameter with the name of its argument."""
    return primitive.name == "name" and parameters["name"] == _COSTLY


def repeat(work: Callable[[Carry, Item], Carry], carry: Carry, items: PyTree) -> Carry:
    """Do `carry = work(carry, item)` for each of `items`."""

    def turn(carry: Carry, item: Item) -> tuple[Carry, None]:
        return work(carry, item), None

    return jax.lax.scan(recomputed(turn) if platform.differentiating() else turn, carry, items)[0]


def fill(
    work: Callable[[Item], tuple[Int[Array, " lane"], Tree]], results: Tree, items: PyTree, needed: Int[Array, ""]
) -> Tree:
    """Store in `results` the places and lanes that `work(item)` gives, for the first `needed` of `items`."""
    items = jax.tree.map(jnp.asarray, items)
    if platform.on_cpu() and not platform.differentiating():
        return jax.lax.fori_loop(
            0, needed, lambda turn, results: stored(results, *work(trees.at(items, turn))), results
        )

    compiled = jax.jit(work)
    like_places, like_lanes = compiled.eval_shape(trees.at(items, 0))

    def nothing(_item: Item) -> tuple[Array, Tree]:
        past_the_end = trees.length(results) + jnp.arange(len(like_places), dtype=like_places.dtype)
        return past_the_end, trees.zeros(like_lanes)

    def store_if_needed(results: Tree, numbered: tuple[Array, Item]) -> Tree:
        turn, item = numbered
        # A branch that got `results` would copy the whole of them.
        return stored(results, *jax.lax.cond(turn < needed.astype(turn.dtype), compiled, nothing, item))

    return repeat(store_if_needed, results, (jnp.arange(trees.length(items)), items))


def in_pieces(
    function: Callable[[Carry, Tree, PyTree], tuple[Carry, Result]], carry: Carry, arrays: Tree, count: int
) -> Result:
    """Join the results of `carry, results = function(carry, part, advance)` on `count` parts of the first axis.

    The parts overlap a little rather than be padded, which would copy the arrays. The next starts `advance` further on.
    """
    total = trees.length(arrays)
    if count == 1:
        return function(carry, arrays, total)[1]
    width = math.ceil(total / count)
    if 2 < width < total:
        width += width % 2  # a recursion takes two runs at once
    if platform.differentiating():  # in reverse mode, each slice or update of a whole array would cost a pass over it
        exact_widths = (total // more for more in range(count, 2 * count) if total % more == 0)
        return _in_padded_pieces(function, carry, arrays, next(exact_widths, width))

    starts = np.linspace(0, total - width, count).round().astype(np.int32)
    advances = np.diff(starts, append=np.int32(total))
    compiled = jax.jit(function)
    flat = squeezed(jax.tree.leaves(arrays))

    def part_at(start: PyTree) -> Tree:
        parts = (jax.lax.dynamic_slice_in_dim(array, start, width, allow_negative_indices=False) for array in flat)
        return _unsqueezed(parts, arrays, width)

    def work(progress: tuple[Carry, Result], item: tuple[Array, Array]) -> tuple[Carry, Result]:
        carry, results = progress
        start, advance = item
        carry, part = compiled(carry, part_at(start), advance)

        def store(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0, allow_negative_indices=False)

        return carry, jax.tree.map(store, results, part)

    _, like = compiled.eval_shape(carry, jax.eval_shape(part_at, 0), advances[0])
    results = jax.tree.map(lambda part: jnp.zeros((total, *part.shape[1:]), part.dtype), like)
    return repeat(work, (carry, results), (starts, advances))[1]


def _in_padded_pieces(
    function: Callable[[Carry, Tree, PyTree], tuple[Carry, Result]], carry: Carry, arrays: Tree, width: int
) -> Result:
    total = trees.length(arrays)

    def in_rows(array: Array) -> Array:
        padded = jnp.concatenate([array, array[: -total % width]])
        return padded.reshape(math.ceil(total / width), width, *array.shape[1:])

    def step(carry: Carry, parts: list[Array]) -> tuple[Carry, Result]:
        return function(carry, _unsqueezed(parts, arrays, width), np.int32(width))

    rows = [in_rows(array) for array in squeezed(jax.tree.leaves(arrays))]
    _, results = jax.lax.scan(recomputed(step), carry, rows)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:total], results)


def _unsqueezed(parts: Iterable[Array], arrays: Tree, width: int) -> Tree:
    """Make a piece of the tree `arrays` from a piece of each `squeezed` leaf."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure.unflatten(part.reshape(width, *leaf.shape[1:]) for part, leaf in zip(parts, leaves, strict=True))


def squeezed(arrays: list[Array]) -> list[Array]:
    """Drop the axes of length 1. A loop or a branch would get a copy of an array that had just been given one."""
    # With one barrier for all, reverse mode could not tell the tangents from the rest.
    return [jax.lax.optimization_barrier(jnp.squeeze(array)) for array in arrays]


def true_places(flags: Bool[Array, " lane"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """List the places of the true flags, followed by `len(flags)`, and count them. It is half the work of `nonzero`."""
    flags = jax.lax.optimization_barrier(flags)  # XLA can abort on the running sum of a constant
    counts = jnp.cumsum(flags, dtype=jnp.int32)
    slots = jnp.where(flags, counts - 1, size)
    places = jnp.full(size, len(flags), jnp.int32).at[slots].set(jnp.arange(len(flags), dtype=jnp.int32), mode="drop")
    return places, counts[-1]


def stored(results: Tree, places: Int[Array, " lane"], in_lanes: Tree) -> Tree:
    """Put each lane of `in_lanes` at its place on the first axis of `results`. Places past the end are dropped."""

    def store(whole: Array, part: Array) -> Array:
        return whole.at[places].set(jnp.moveaxis(part, -1, 0), mode="drop", unique_indices=True)

    return jax.tree.map(store, results, in_lanes)


def where_chosen(
    function: Callable[[Int[Array, " lane"]], Tree],
    chosen: Bool[Array, " place"],
    results: Tree,
    numbers: int,
    cache: int = platform.MEDIUM,
) -> Tree:
    """Replace the chosen `results` by the lanes of `function(places)`. Only those are computed, in whole pieces."""
    count, width = cut_lanes(len(chosen), numbers, cache)
    places, total = true_places(chosen, count * width)

    def work(places: Array) -> tuple[Array, Tree]:
        filled_up = jnp.where(places < len(chosen), places, places[0])
        return places, function(filled_up)

    return fill(work, results, places.reshape(count, width), (total + width - 1) // width)
