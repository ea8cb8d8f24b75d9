"""Recursions over a record. A linear one runs a step after another on a CPU, and parallel in time on an accelerator."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxmhe.engine import loops, pieces, platform, trees
from jaxmhe.engine.jobs import job
from jaxmhe.engine.pieces import Scratch

Parameters = TypeVar("Parameters")
Carry = TypeVar("Carry")
Item = TypeVar("Item")
Output = TypeVar("Output")

_STRETCH = 256
_UNROLL = 16


def scan(
    begin: Callable[[Parameters, Array], Carry],
    step: Callable[[Parameters, Carry, Item], tuple[Carry, Output]],
    parameters: Parameters,
    seed: Array,
    inputs: Item,
    length: Int[Array, ""] | None = None,
    *,
    in_lanes: bool = False,
) -> tuple[Carry, Output]:
    """`lax.scan(partial(step, parameters), begin(parameters, seed), inputs)` as a job, on the first `length` inputs.

    A step that works on small arrays should ask for its batch `in_lanes`.
    """

    def run(parameters: Parameters, seed: Array, inputs: Item, length: Int[Array, ""] | None) -> tuple[Carry, Output]:
        return scan_first(partial(step, parameters), begin(parameters, seed), inputs, length)

    with platform.tracing_job(differentiating=platform.differentiating()):
        carry = trees.compiled(begin).result_shapes(parameters, seed)
    size = sum(leaf.size for leaf in jax.tree.leaves(carry))
    time = trees.length(inputs)
    platform.require_room(24 * size, "The filter's memory", "Lower particles, or whatever else sets its size.")
    scratch = Scratch(16 * size + 16 * time, time * size, in_lanes=in_lanes)
    return job(run, (parameters, seed, inputs, length), (), scratch)


def scan_first(
    step: Callable[[Carry, Item], tuple[Carry, Output]], start: Carry, inputs: Item, length: Int[Array, ""] | None
) -> tuple[Carry, Output]:
    """`lax.scan` that stops after `length` inputs. With None it takes all, and has a gradient, which stores carries."""
    step = partial(step)  # a module's method cannot be hashed
    if length is None:
        return loops.scan(step if platform.is_plain() else pieces.recomputed(step), start, inputs)
    compiled = jax.jit(step)

    def input_at(place: PyTree) -> Item:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, place, 0, False), inputs)

    def turn(place: Array, progress: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry, outputs = progress
        carry, output = compiled(carry, input_at(place))
        return carry, jax.tree.map(partial(jax.lax.dynamic_update_index_in_dim, index=place, axis=0), outputs, output)

    _, like = compiled.eval_shape(start, jax.eval_shape(input_at, 0))
    outputs = trees.zeros(trees.with_first_axis(like, trees.length(inputs)))
    return jax.lax.fori_loop(jnp.zeros_like(length), length, turn, (start, outputs))


def until_faded(
    step: Callable[[Parameters, Carry, None], tuple[Carry, Array]],
    parameters: Parameters,
    start: Carry,
    length: int,
    decay: Float[Array, "n n"],
) -> Array:
    """Give the outputs of a `lax.scan` without inputs. It stops once they have died out, as `decay`ᵏ does."""

    def run(parameters: Parameters, start: Carry, decay: Array) -> Array:
        if length <= _STRETCH or platform.is_plain():
            return loops.scan(partial(step, parameters), start, None, length)[1]
        one_stretch = partial(jax.lax.scan, partial(step, parameters), length=_STRETCH)
        _, like = jax.eval_shape(one_stretch, start)
        decay = jnp.linalg.matrix_power(decay, _STRETCH)

        def stretch(progress: tuple[Carry, Array], _: None) -> tuple[tuple[Carry, Array], Array]:
            carry, power = progress
            has_faded = jnp.abs(power).max() < jnp.finfo(power.dtype).eps ** 2
            carry, outputs = jax.lax.cond(has_faded, lambda carry: (carry, jnp.zeros_like(like)), one_stretch, carry)
            return (carry, power @ decay), outputs

        identity = jnp.eye(len(decay), dtype=decay.dtype)
        _, outputs = jax.lax.scan(stretch, (start, identity), length=math.ceil(length / _STRETCH))
        return jax.lax.collapse(outputs, 0, 2)[:length]

    return job(run, (parameters, start, decay), (), Scratch(length * len(decay), 8 * length * decay.size))


def linear_scan(
    step: Callable[[Parameters, Carry, Item], tuple[Carry, Output]], parameters: Parameters, start: Carry, inputs: Item
) -> Output:
    """Give the outputs of `lax.scan(partial(step, parameters), start, inputs)`, whose step is affine in its carry."""

    def plain(parameters: Parameters, start: Carry, inputs: Item) -> Output:
        return loops.scan(partial(step, parameters), start, inputs)[1]

    def run(parameters: Parameters, start: Carry, inputs: Item) -> Output:
        if is_parallel_in_time():
            return in_parallel(partial(step, parameters), start, inputs)
        return plain(parameters, start, inputs)

    like = trees.compiled(plain).result_shapes(parameters, start, inputs)
    return job(run, (), (parameters, start, inputs), Scratch(0), like)


def is_parallel_in_time() -> bool:
    """Tell whether `in_parallel` is faster than `lax.scan`, as it is on an accelerator."""
    return not (platform.is_plain() or platform.on_cpu())


def in_parallel(step: Callable[[Carry, Item], tuple[Carry, Output]], start: Carry, inputs: Item) -> Output:
    """Run an affine scan with all its stretches side by side.

    Each stretch is an affine map of its first carry. Composing the maps, in log depth, gives every stretch its start.
    """
    time = trees.length(inputs)
    first, unravel = ravel_pytree(start)
    run = partial(jax.lax.scan, step, unroll=_UNROLL)
    if time <= 2 * _STRETCH or len(first) > _STRETCH:
        return run(start, inputs)[1]

    def in_stretches(array: Array) -> Array:
        padding = [(0, -time % _STRETCH)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(math.ceil(time / _STRETCH), _STRETCH, *array.shape[1:])

    def affine_map(stretch: Item) -> tuple[Array, Array]:
        def last_carry(carry: Array) -> tuple[Array, Array]:
            last, _ = ravel_pytree(run(unravel(carry), stretch)[0])
            return last, last

        return jax.jacfwd(last_carry, has_aux=True)(jnp.zeros_like(first))

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier_matrix, earlier_offset = earlier
        later_matrix, later_offset = later
        matrix = (later_matrix[..., None] * earlier_matrix[:, None]).sum(2)
        return matrix, (later_matrix * earlier_offset[:, None]).sum(2) + later_offset

    stretches = jax.tree.map(in_stretches, inputs)
    matrices, offsets = jax.vmap(affine_map)(trees.at(stretches, slice(-1)))
    offsets = offsets.at[0].add((matrices[0] * first[None]).sum(1))
    _, later_starts = jax.lax.associative_scan(compose, (matrices, offsets))
    starts = jnp.concatenate([first[None], later_starts])
    outputs = jax.vmap(lambda carry, stretch: run(unravel(carry), stretch)[1])(starts, stretches)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:time], outputs)
