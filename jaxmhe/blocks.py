"""Work on many independent lanes in blocks that suit the platform: cache-sized on a CPU, wide on an accelerator."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

Result = TypeVar("Result")

_MAX_THREADS = 16


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def block_width(numbers_per_lane: int, cpu_numbers: int = 2**16) -> int:
    """How many lanes to take at a time, as a power of two."""
    lanes = (cpu_numbers if on_cpu() else 2**27) // numbers_per_lane
    return 1 << max(lanes, 1).bit_length() - 1


@custom_vmap
def anywhere(flags: Bool[Array, "*batch"]) -> Bool[Array, ""]:
    """`any`, over the axes of `vmap` too: a batched condition would make `cond` run both branches."""
    return flags.any()


anywhere.def_vmap(lambda _size, _batched, flags: (anywhere(flags), False))


def with_batch_axis(size: int, mapped: Sequence[Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """The arguments of a `vmap` rule, with those that are not mapped repeated along a new first axis."""
    return jax.tree.map(
        lambda has_axis, leaf: leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape)),
        tuple(mapped),
        arguments,
    )


def map_batch(function: Callable[..., Any], size: int, mapped: Sequence[Any], *arguments: Any) -> Any:
    """`vmap` for a function of loops with their own lengths. A CPU does better to take the elements in turn."""
    arguments = with_batch_axis(size, mapped, arguments)
    return jax.lax.map(lambda parts: function(*parts), arguments) if on_cpu() else jax.vmap(function)(*arguments)


def map_blocks(function: Callable[[Any], Any], arrays: Any, width: int) -> Any:
    """`function(arrays)`, computed on `width` places of the last axis at a time."""
    lanes = jax.tree.leaves(arrays)[0].shape[-1]
    if lanes <= width:
        return function(arrays)
    blocks = -(-lanes // width)

    def split(array: jax.Array) -> jax.Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, blocks * width - lanes)]
        return jnp.moveaxis(jnp.pad(array, padding, mode="edge").reshape(*array.shape[:-1], blocks, width), -2, 0)

    def join(array: jax.Array) -> jax.Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], blocks * width)[..., :lanes]

    return jax.tree.map(join, jax.lax.map(jax.checkpoint(function), jax.tree.map(split, arrays)))


def in_threads(function: Callable[[int], Result], items: range) -> Iterator[Result]:
    """`map`, with an item in hand on each core. `function` must wait for its results."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers, precise = min(cores, _MAX_THREADS), jax.config.read("jax_enable_x64")

    def work(item: int) -> Result:
        with jax.enable_x64(precise):  # a thread does not inherit the caller's setting
            return function(item)

    with ThreadPoolExecutor(workers) as pool:
        pending = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
