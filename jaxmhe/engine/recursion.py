"""Recursions. A linear one runs a step after another on a CPU, and parallel in time on an accelerator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmhe.engine import pieces, platform, trees
from jaxmhe.engine.jobs import Scratch, job

_STRETCH, _UNROLL = 256, 16

Step = Callable[[Any, Any, Any], tuple[Any, Any]]


def scan(
    begin: Callable[[Any, Any], Any], step: Step, parameters: Any, seed: Any, inputs: Any, length: Any = None
) -> tuple[Any, Any]:
    """`lax.scan(partial(step, parameters), begin(parameters, seed), inputs)`, over the first `length` inputs."""

    def run(parameters: Any, seed: Any, inputs: Any, length: Any) -> tuple[Any, Any]:
        return scan_first(partial(step, parameters), begin(parameters, seed), inputs, length)

    state = trees.compiled(begin).result_shapes(parameters, seed)
    time, size = len(jax.tree.leaves(inputs)[0]), sum(part.size for part in jax.tree.leaves(state))
    platform.require_room(24 * size, "The filter's memory", "Lower particles, or whatever else sets its size.")
    return job(run, (parameters, seed, inputs, length), (), Scratch(16 * size + 16 * time, time * size))


def scan_first(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any, length: Any) -> tuple[Any, Any]:
    """`lax.scan` that stops after `length` inputs. With None it takes all, and has a gradient, which stores states."""
    if length is None:
        return jax.lax.scan(pieces.recomputed(step), start, inputs)
    time, step = len(jax.tree.leaves(inputs)[0]), jax.jit(step)

    def given(k: Any) -> Any:
        return jax.tree.map(lambda part: jax.lax.dynamic_index_in_dim(part, k, 0, False), inputs)

    def turn(k: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state, found = step(carry[0], given(k))
        return state, jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, k, 0), carry[1], found)

    like = jax.eval_shape(step, start, jax.eval_shape(given, 0))[1]
    outputs = jax.tree.map(lambda part: jnp.zeros((time, *part.shape), part.dtype), like)
    return jax.lax.fori_loop(jnp.zeros_like(length), length, turn, (start, outputs))


def until_faded(step: Step, parameters: Any, start: Any, length: int, decay: Float[Array, "n n"]) -> Array:
    """The outputs of a scan without inputs, which die out faster than the powers of `decay`. Then it stops."""

    def run(parameters: Any, start: Any, decay: Array) -> Array:
        some = partial(jax.lax.scan, partial(step, parameters), length=min(length, _STRETCH))
        leap, like = jnp.linalg.matrix_power(decay, _STRETCH), jax.eval_shape(some, start)[1]

        def stretch(carry: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], Array]:
            faded = jnp.abs(carry[1]).max() < jnp.finfo(leap.dtype).eps ** 2
            state, outputs = jax.lax.cond(faded, lambda state: (state, jnp.zeros_like(like)), some, carry[0])
            return (state, carry[1] @ leap), outputs

        if length <= _STRETCH:
            return some(start)[1]
        first = start, jnp.eye(len(leap), dtype=leap.dtype)
        return jax.lax.collapse(jax.lax.scan(stretch, first, length=-(-length // _STRETCH))[1], 0, 2)[:length]

    return job(run, (parameters, start, decay), (), Scratch(length * len(decay), 8 * length * decay.size))


def linear_scan(step: Step, parameters: Any, start: Any, inputs: Any) -> Any:
    """The outputs of `lax.scan(partial(step, parameters), start, inputs)`, for a step that is affine in its state."""

    def plain(parameters: Any, start: Any, inputs: Any) -> Any:
        return jax.lax.scan(partial(step, parameters), start, inputs)[1]

    def run(parameters: Any, start: Any, inputs: Any) -> Any:
        if platform.on_cpu():
            return plain(parameters, start, inputs)
        return in_parallel(partial(step, parameters), start, inputs)

    like = trees.compiled(plain).result_shapes(parameters, start, inputs)
    return job(run, (), (parameters, start, inputs), Scratch(0), like)


def in_parallel(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> Any:
    """Each stretch is an affine map of its start. Compose the maps in log depth, then run all stretches at once."""
    time, (first, unravel) = len(jax.tree.leaves(inputs)[0]), ravel_pytree(start)
    run = partial(jax.lax.scan, step, unroll=_UNROLL)
    if time <= 2 * _STRETCH or len(first) > _STRETCH:
        return run(start, inputs)[1]

    def stretched(array: Array) -> Array:
        padding = [(0, -time % _STRETCH)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, _STRETCH, *array.shape[1:])

    def affine_map(stretch: Any) -> tuple[Array, Array]:
        def end(state: Array) -> tuple[Array, ...]:
            return (ravel_pytree(run(unravel(state), stretch)[0])[0],) * 2

        return jax.jacfwd(end, has_aux=True)(jnp.zeros_like(first))

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return (later[0][..., None] * earlier[0][:, None]).sum(2), (later[0] * earlier[1][:, None]).sum(2) + later[1]

    stretches = jax.tree.map(stretched, inputs)
    matrices, offsets = jax.vmap(affine_map)(jax.tree.map(lambda part: part[:-1], stretches))
    offsets = offsets.at[0].add((matrices[0] * first).sum(1))
    starts = jnp.concatenate([first[None], jax.lax.associative_scan(compose, (matrices, offsets))[1]])
    outputs = jax.vmap(lambda state, stretch: run(unravel(state), stretch)[1])(starts, stretches)
    return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2)[:time], outputs)
