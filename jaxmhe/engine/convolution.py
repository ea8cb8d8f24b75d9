"""Filtering a whole series by a polynomial in q⁻¹, from rest."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

_UNROLLED = 128


def multiply(polynomial: Float[Array, "*out length"], series: Float[Array, " time"]) -> Float[Array, "*out time"]:
    """P(q) x: a finite impulse response."""
    return after_history(polynomial, jnp.pad(series, (polynomial.shape[-1] - 1, 0)))


def after_history(polynomial: Float[Array, "*out length"], series: Array) -> Float[Array, "*out time"]:
    """P(q) x, for a series whose first `length` − 1 samples are only its history."""
    return (convolve if polynomial.shape[-1] > _UNROLLED else _short_convolution)(polynomial, series)


def convolve(polynomial: Array, series: Array) -> Array:
    """The plain form of `after_history`."""
    last = polynomial.shape[-1] - 1
    time = len(series) - last

    def add_term(lag: Array, total: Array) -> Array:
        return total + polynomial[..., lag, None] * jax.lax.dynamic_slice_in_dim(series, last - lag, time)

    if last >= _UNROLLED:
        return jax.lax.fori_loop(0, last + 1, add_term, jnp.zeros((*polynomial.shape[:-1], time), series.dtype))
    terms = [polynomial[..., lag, None] * series[last - lag : last - lag + time] for lag in range(last + 1)]
    parts = [sum(terms[first + 3 :: 3], terms[first]) for first in range(min(len(terms), 3))]  # none waits for another
    return sum(parts[1:], parts[0])


_short_convolution = jax.custom_jvp(convolve)


@partial(_short_convolution.defjvp, symbolic_zeros=True)
def _convolution_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Reverse mode turns these pads into slices, so the adjoint is the same filter run backward."""
    (polynomial, series), (polynomial_change, series_change) = primals, tangents
    terms = [] if isinstance(polynomial_change, SymbolicZero) else [convolve(polynomial_change, series)]
    if not isinstance(series_change, SymbolicZero):
        last, others = polynomial.shape[-1] - 1, [(0, 0)] * (polynomial.ndim - 1)
        delayed = [
            jnp.pad(polynomial[..., lag, None] * series_change, [*others, (lag, last - lag)]) for lag in range(last + 1)
        ]
        terms.append(sum(delayed[1:], delayed[0])[..., last : len(series)])
    return _short_convolution(polynomial, series), sum(terms[1:], terms[0])


def add_head(series: Float[Array, "*out time"], head: Float[Array, "*out given"]) -> Float[Array, "*out time"]:
    """`series` with `head` added to its first samples. A scatter, unlike a pad, leaves the rest to vector code."""
    head = head[..., : series.shape[-1]]
    if head.shape[-1] == 1:
        return series + jnp.where(jnp.arange(series.shape[-1]) == 0, head, 0)
    return series.at[..., jnp.arange(head.shape[-1])].add(head, unique_indices=True, mode="promise_in_bounds")
