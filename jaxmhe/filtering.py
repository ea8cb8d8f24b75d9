"""Filtering a whole series by a polynomial in q⁻¹ or by its inverse, from rest.

A scan pays for each small operation in each step. These forms leave one scalar recursion in the loop, and do the
rest as whole-array work that the compiler fuses and spreads over the cores.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxmhe.blocks import on_cpu
from jaxmhe.polynomials import companion_times

_UNROLLED = 128


def multiply(polynomial: Float[Array, "*out length"], series: Float[Array, " time"]) -> Float[Array, "*out time"]:
    """P(q) x: a finite impulse response."""
    return (_convolve if polynomial.shape[-1] > _UNROLLED else _short_convolution)(polynomial, series)


def _convolve(polynomial: Array, series: Array) -> Array:
    time, last = len(series), polynomial.shape[-1] - 1
    history = jnp.pad(series, (last, 0))

    def add_term(lag: Array, total: Array) -> Array:
        return total + polynomial[..., lag, None] * jax.lax.dynamic_slice_in_dim(history, last - lag, time)

    if last >= _UNROLLED:
        return jax.lax.fori_loop(0, last + 1, add_term, jnp.zeros((*polynomial.shape[:-1], time), series.dtype))
    terms = [polynomial[..., lag, None] * history[last - lag : last - lag + time] for lag in range(last + 1)]
    return sum(terms[1:], terms[0])


_short_convolution = jax.custom_jvp(_convolve)


@partial(_short_convolution.defjvp, symbolic_zeros=True)
def _convolution_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Forms that are fast in reverse mode, which turns pads into slices, and the product into another product."""
    (polynomial, series), (polynomial_change, series_change) = primals, tangents
    terms = [] if isinstance(polynomial_change, SymbolicZero) else [_by_product(polynomial_change, series)]
    if not isinstance(series_change, SymbolicZero):
        last, others = polynomial.shape[-1] - 1, [(0, 0)] * (polynomial.ndim - 1)
        delayed = [
            jnp.pad(polynomial[..., lag, None] * series_change, [*others, (lag, last - lag)]) for lag in range(last + 1)
        ]
        terms.append(sum(delayed[1:], delayed[0])[..., : len(series)])
    return _short_convolution(polynomial, series), sum(terms[1:], terms[0])


def _by_product(polynomial: Array, series: Array) -> Array:
    """`multiply` as a product of overlapping rows of the series with a Toeplitz matrix."""
    time, last = len(series), polynomial.shape[-1] - 1
    width = max(16, last)
    rows = jnp.pad(series, (width, -time % width)).reshape(-1, width)
    lag = last + np.arange(width) - np.arange(last + width)[:, None]
    toeplitz = jnp.where((lag >= 0) & (lag <= last), polynomial[..., lag.clip(0, last)], 0)
    product = jnp.matmul(jnp.hstack([rows[:-1, width - last :], rows[1:]]), toeplitz, precision="highest")
    return product.reshape(*polynomial.shape[:-1], -1)[..., :time]


def divide(polynomial: Float[Array, " length"], series: Float[Array, " time"]) -> Float[Array, " time"]:
    """x / P(q), for a P that starts with 1. As a triangular solve, its derivatives are the same recursion."""
    tail = polynomial[1:]
    if not len(tail):
        return series
    return jax.lax.custom_linear_solve(
        partial(_convolve, polynomial.at[0].set(1)),
        series,
        lambda _, x: _recurse(tail, x[None])[0],
        lambda _, x: _recurse(tail, x[None, ::-1])[0, ::-1],
    )


def add_head(series: Float[Array, "*out time"], head: Float[Array, "*out given"]) -> Float[Array, "*out time"]:
    """`series` with `head` added to its first samples. A scatter, unlike a pad, leaves the rest to vector code."""
    head = head[..., : series.shape[-1]]
    return series.at[..., jnp.arange(head.shape[-1])].add(head, unique_indices=True, mode="promise_in_bounds")


def _by_scan(tail: Float[Array, " order"], rows: Float[Array, "run time"]) -> Float[Array, "run time"]:
    """The plain form, with all runs in each step. It is also the one for an accelerator."""

    def step(state: Array, value: Array) -> tuple[Array, Array]:
        state = state.at[0].add(value)
        return companion_times(tail[:, None], state), state[0]

    return jax.lax.scan(step, jnp.zeros((len(tail), len(rows)), rows.dtype), rows.T)[1].T


def _in_registers(tail: Float[Array, " order"], rows: Float[Array, "run time"]) -> Float[Array, "run time"]:
    """Each of the last values is a variable of its own. From JAX 0.12 on, the compiler makes one kernel of that."""
    weights = list(tail)[::-1]  # the newest value comes last, since it is the last to be ready

    def step(recent: tuple[Array, ...], value: Array) -> tuple[tuple[Array, ...], Array]:
        for weight, past in zip(weights, recent, strict=True):
            value -= weight * past
        return (*recent[1:], value), value

    return jax.lax.map(lambda row: jax.lax.scan(step, (jnp.zeros((), row.dtype),) * len(tail), row)[1], rows)


def _in_place(tail: Float[Array, " order"], rows: Float[Array, "run time"]) -> Float[Array, "run time"]:
    """A loop so small that earlier compilers make one kernel of it too."""
    (runs, time), order = rows.shape, len(tail)
    weights = jnp.concatenate([-tail[::-1], jnp.ones(1, tail.dtype), jnp.zeros_like(tail)])
    together = 2 - runs % 2  # two runs at once hide each other's latency
    read = partial(jax.lax.dynamic_slice, allow_negative_indices=False)

    def step(run: Array, k: Array, rows: Array, *, head: bool) -> Array:
        recent = read(rows, (run, jnp.zeros_like(k) if head else k - order), (together, order + 1))
        weight = read(weights, (order - k,), (order + 1,)) if head else weights
        value = weight[order] * recent[:, order]
        for lag in range(order):
            value += weight[lag] * recent[:, lag]
        return jax.lax.dynamic_update_slice(rows, value[:, None], (run, k), allow_negative_indices=False)

    def sweep(first: int, end: int, rows: Array) -> Array:
        def run(number: Array, rows: Array) -> Array:
            return jax.lax.fori_loop(first, end, partial(step, number * together, head=first == 0), rows)

        return jax.lax.fori_loop(0, runs // together, run, rows)

    return sweep(order, time, sweep(0, order, rows))


@custom_vmap
def _recurse(tail: Float[Array, " order"], rows: Float[Array, "run time"]) -> Float[Array, "run time"]:
    if not on_cpu() or len(tail) > 32 or rows.shape[1] <= len(tail):
        return _by_scan(tail, rows)
    return (_in_registers if jax.__version_info__ >= (0, 12) and len(tail) <= 12 else _in_place)(tail, rows)


@_recurse.def_vmap
def _recurse_batch(size: int, mapped: list[bool], tail: Array, rows: Array) -> tuple[Array, bool]:
    if mapped[0]:
        return jax.vmap(_by_scan, (0, 0 if mapped[1] else None))(tail, rows), True
    return _recurse(tail, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape), True
