"""JAX's control flow, typed so that it works inside `shard_map`, and in the forms that short loops need."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxmhe.engine import entries, platform, trees

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Output = TypeVar("Output")

_WRITTEN_OUT = 3  # the most steps that are written out on any platform
_UNROLLED = 16


def scan(
    step: Callable[[Carry, Item], tuple[Carry, Output]],
    start: Carry,
    items: Item,
    length: int | None = None,
    *,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[Carry, Output]:
    """`lax.scan`. A leaf of `items` with only one entry is the same for every step."""
    leaves, structure = jax.tree.flatten(items)
    length = max(map(len, leaves)) if length is None else length
    constants = [leaf[0] if len(leaf) != length else None for leaf in leaves]
    changing = [leaf if len(leaf) == length else None for leaf in leaves]

    def whole_step(carry: Carry, entries: list[Array | None]) -> tuple[Carry, Output]:
        item = [constant if entry is None else entry for constant, entry in zip(constants, entries, strict=True)]
        return step(carry, structure.unflatten(item))

    start = _typed_for_loop(lambda carry: whole_step(carry, trees.at(changing, 0))[0], start) if length else start
    return jax.lax.scan(whole_step, start, changing, length, reverse, unroll)


def while_loop(unfinished: Callable[[Carry], Bool[Array, ""]], step: Callable[[Carry], Carry], start: Carry) -> Carry:
    """`lax.while_loop`."""
    return jax.lax.while_loop(unfinished, step, _typed_for_loop(step, start))


def cond(
    condition: Bool[Array, ""], if_true: Callable[..., Output], if_false: Callable[..., Output], *operands: PyTree
) -> Output:
    """`lax.cond`, for branches that close over nothing. Inside `shard_map` their results then get one type."""
    leaves, structure = jax.tree.flatten(operands)
    condition, *leaves = varying_alike(condition, *leaves)
    return jax.lax.cond(condition, if_true, if_false, *structure.unflatten(leaves))


def short_scan(
    step: Callable[[Carry, Item], tuple[Carry, Output]], start: Carry, items: Item, *, reverse: bool = False
) -> tuple[Carry, Output]:
    """`scan`, unrolled if it is short and that pays.

    On an accelerator each pass of a loop costs several launches. On a CPU a kernel that reads a pass's item is not
    vectorised, so unrolling doubles the speed; but it takes seconds to compile.
    """
    length = max(map(len, jax.tree.leaves(items)))
    if not 0 < length <= _UNROLLED or (platform.on_cpu() and not platform.is_hot()):
        return scan(step, start, items, reverse=reverse)
    return scan(entries.where_it_pays(step, length), start, items, reverse=reverse, unroll=True)


def written_out(
    step: Callable[[Carry, Item], tuple[Carry, Output]], start: Carry, items: Item, *, reverse: bool = False
) -> tuple[Carry, Output]:
    """`scan`, with no loop if there are only a few items, so that their steps fuse."""
    count = trees.length(items)
    if count > (_UNROLLED // 2 if platform.is_hot() else _WRITTEN_OUT) or platform.is_plain():
        return scan(step, start, items, reverse=reverse)
    carry = start
    outputs = {}
    for place in reversed(range(count)) if reverse else range(count):
        carry, outputs[place] = step(carry, trees.at(items, place))
    return carry, trees.stack([outputs[place] for place in range(count)])


def varying_axes(value: PyTree) -> frozenset[str]:
    """Find the axes of an enclosing `shard_map` along which an array differs."""
    return jax.typeof(value).manual_axis_type.varying if _in_shard_map() else frozenset()


def varying_alike(*arrays: PyTree) -> list[Array]:
    """Inside `shard_map`, type the arrays as varying along every axis that any of them varies along."""
    axes = frozenset().union(*map(varying_axes, arrays))
    return [_varying_along(axes, jnp.asarray(array)) for array in arrays]


def _typed_for_loop(step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Inside `shard_map` a loop's first carry must vary along the same axes as the later ones."""
    while _in_shard_map():
        leaves, structure = jax.tree.flatten(carry)
        after = [result.manual_axis_type.varying for result in jax.make_jaxpr(step)(carry).out_avals]  # pyright: ignore
        if all(axes <= varying_axes(leaf) for axes, leaf in zip(after, leaves, strict=True)):
            break
        carry = structure.unflatten(map(_varying_along, after, leaves))
    return carry


def _varying_along(axes: frozenset[str], array: Array) -> Array:
    lacking = tuple(axes - varying_axes(array))
    return jax.lax.pcast(array, lacking, to="varying") if lacking else array


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)
