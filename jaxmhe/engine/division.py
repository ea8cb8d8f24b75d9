"""Filtering a whole series by the inverse of a polynomial in q⁻¹, from rest."""

import itertools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import platform, trees
from jaxmhe.engine.convolution import convolve
from jaxmhe.engine.jobs import Scratch, alike, job
from jaxmhe.engine.recursion import in_parallel
from jaxmhe.engine.selection import selected

_FEW = 12  # up to this order, each state is a variable of its own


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
        return jax.vmap(partial(in_parallel, step, start))(rows[:, ::way])[:, ::way]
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
