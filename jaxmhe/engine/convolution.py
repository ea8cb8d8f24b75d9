"""Filtering a whole series by a polynomial in q⁻¹, from rest."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

_UNROLLED = 128


def multiply(polynomial: Float[Array, "*out length"], series: Float[Array, " time"]) -> Float[Array, "*out time"]:
    """P(q) x: a finite impulse response."""
    return (convolve if polynomial.shape[-1] > _UNROLLED else _short_convolution)(polynomial, series)


def convolve(polynomial: Array, series: Array) -> Array:
    """The plain form of `multiply`."""
    time, last = len(series), polynomial.shape[-1] - 1
    history = jnp.pad(series, (last, 0))

    def add_term(lag: Array, total: Array) -> Array:
        return total + polynomial[..., lag, None] * jax.lax.dynamic_slice_in_dim(history, last - lag, time)

    if last >= _UNROLLED:
        return jax.lax.fori_loop(0, last + 1, add_term, jnp.zeros((*polynomial.shape[:-1], time), series.dtype))
    terms = [polynomial[..., lag, None] * history[last - lag : last - lag + time] for lag in range(last + 1)]
    return sum(terms[1:], terms[0])


_short_convolution = jax.custom_jvp(convolve)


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


def add_head(series: Float[Array, "*out time"], head: Float[Array, "*out given"]) -> Float[Array, "*out time"]:
    """`series` with `head` added to its first samples. A scatter, unlike a pad, leaves the rest to vector code."""
    head = head[..., : series.shape[-1]]
    if head.shape[-1] == 1:
        return series + jnp.where(jnp.arange(series.shape[-1]) == 0, head, 0)
    return series.at[..., jnp.arange(head.shape[-1])].add(head, unique_indices=True, mode="promise_in_bounds")
