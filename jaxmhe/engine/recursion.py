"""Recursions. A linear one runs a step after another on a CPU, and parallel in time on an accelerator."""

import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmhe.engine import pieces, platform, trees
from jaxmhe.engine.convolution import convolve
from jaxmhe.engine.jobs import Scratch, alike, job
from jaxmhe.engine.linalg import selected

_STRETCH, _UNROLL = 256, 16
_FEW = 12  # up to this order, each state is a variable of its own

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
        return _in_parallel(partial(step, parameters), start, inputs)

    like = trees.compiled(plain).result_shapes(parameters, start, inputs)
    return job(run, (), (parameters, start, inputs), Scratch(0), like)


def _in_parallel(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> Any:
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


def divide(polynomial: Float[Array, " length"], series: Float[Array, " time"]) -> Float[Array, " time"]:
    """x / P(q), for a P that starts with 1. As a triangular solve, its derivatives are the same recursion."""
    if len(polynomial) == 1:
        return series
    polynomial, series = alike(polynomial, series)

    def solve(backward: bool, _product: Any, x: Array) -> Array:
        run, like = partial(_divide, backward), trees.shapes(x[None])
        return job(run, (polynomial[1:],), (x[None],), Scratch(4 * len(x)), like, pooled=True)[0]

    def product(x: Array) -> Array:
        return x + convolve(polynomial[1:], jnp.pad(x[:-1], (len(polynomial) - 1, 0)))

    return jax.lax.custom_linear_solve(product, series, partial(solve, False), partial(solve, True))


def _divide(backward: bool, tail: Float[Array, " order"], rows: Float[Array, "run time"]) -> Float[Array, "run time"]:
    order, zero = len(tail), jnp.zeros((), rows.dtype)
    weights = list(tail)[::-1] if order <= _FEW else []  # the newest value comes last, since it is the last to be ready

    def of_variables(recent: tuple[Array, ...], value: Array) -> tuple[tuple[Array, ...], Array]:
        for weight, past in zip(weights, recent, strict=True):
            value -= weight * past
        return (*recent[1:], value), value

    def of_a_vector(state: Array, value: Array) -> tuple[Array, Array]:
        return jnp.append(state[1:], zero) - tail * (state[0] + value), state[0] + value

    step: Any = of_variables if weights else of_a_vector
    start = (zero,) * order if weights else jnp.zeros_like(tail)
    if not platform.on_cpu():
        way = -1 if backward else 1
        return jax.vmap(partial(_in_parallel, step, start))(rows[:, ::way])[:, ::way]
    if weights and jax.__version_info__ >= (0, 12):  # which makes one kernel of this loop
        return jax.lax.map(lambda row: jax.lax.scan(step, start, row, reverse=backward)[1], rows)
    if order <= 32 and order < rows.shape[1]:
        return _in_place(backward, tail, rows)
    return jax.vmap(lambda row: jax.lax.scan(step, start, row, reverse=backward)[1])(rows)


def _in_place(backward: bool, tail: Float[Array, " order"], rows: Float[Array, "run time"]) -> Float[Array, "run time"]:
    """A loop so small that earlier compilers make one kernel of it too. A turn takes as many samples as that allows."""
    (runs, time), order = rows.shape, len(tail)
    together = 2 - runs % 2  # two runs at once hide each other's latency
    steps = 8 // together if order <= 8 and time > 32 and rows.size > 2048 else 1
    head = order + (time - order) % steps
    weights = jnp.concatenate([-tail[::-1], jnp.ones(1, tail.dtype), jnp.zeros_like(tail)])

    def read(rows: Array, run: Array, k: Array, count: int) -> list[Array]:
        place = run, time - count - k if backward else k
        columns = jnp.split(
            jax.lax.dynamic_slice(rows, place, (together, count), allow_negative_indices=False), count, 1
        )
        return columns[::-1] if backward else columns

    def write(rows: Array, run: Array, k: Array, columns: list[Array]) -> Array:
        columns, place = (columns[::-1], time - len(columns) - k) if backward else (columns, k)
        new = selected(columns, jnp.arange(len(columns)))
        return jax.lax.dynamic_update_slice(rows, new, (run, place), allow_negative_indices=False)

    def first_samples(run: Array, k: Array, rows: Array) -> Array:
        values = read(rows, run, jnp.maximum(k - order, 0), order + 1)
        weight = jax.lax.dynamic_slice(
            weights, (jnp.maximum(order - k, 0),), (order + 1,), allow_negative_indices=False
        )
        return write(rows, run, k, [sum(map(operator.mul, values[1:], weight[1:]), values[0] * weight[0])])

    def later_samples(run: Array, turn: Array, rows: Array) -> Array:
        values = read(rows, run, head + turn * steps - order, order + steps)
        for i, lag in itertools.product(range(steps), range(order)):
            values[order + i] += weights[lag] * values[i + lag]
        return write(rows, run, head + turn * steps, values[order:])

    def sweep(turn: Callable[[Array, Array, Array], Array], turns: int, rows: Array) -> Array:
        def run(number: Array, rows: Array) -> Array:
            return jax.lax.fori_loop(0, turns, partial(turn, number * together), rows)

        return jax.lax.fori_loop(0, runs // together, run, rows)

    return sweep(later_samples, (time - head) // steps, sweep(first_samples, head, rows))
