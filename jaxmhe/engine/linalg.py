"""Small products and sums, written out so that the compiler fuses them with what is around them."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxmhe.engine import platform

_SHORT_PRODUCT = 16  # the most terms of a product that are written out
_SHORT_SUM = 32


def dot(left: Float[Array, "*rows term"], right: Float[Array, "term *columns"]) -> Float[Array, "..."]:
    """`left @ right` inside a recursion, where a small product is not worth a call of its own."""
    if not 0 < len(right) <= _SHORT_PRODUCT or platform.is_plain():
        return jnp.matmul(left, right, precision="highest")
    columns = jnp.moveaxis(left, -1, 0)
    if left.ndim == right.ndim == 2:
        columns = columns[:, :, None]
        right = right[:, None, :]
    return functools.reduce(operator.add, map(operator.mul, columns, right))


def total(terms: Float[Array, "term *rest"]) -> Float[Array, "*rest"]:
    """`terms.sum(0)`. The compiler fuses a short sum that is written out, but not a reduction."""
    if not 0 < len(terms) <= _SHORT_SUM or platform.is_plain():
        return terms.sum(0)
    return functools.reduce(operator.add, terms)


def shifted_up(rows: Float[Array, "row column"]) -> Float[Array, "row column"]:
    """Drop the first row, and append zeros. A CPU's compiler vectorises a gather of rows, but not a concatenation."""
    place = np.arange(len(rows))
    return jnp.where((place < len(rows) - 1)[:, None], rows[np.roll(place, -1)], 0)


def once(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`x`, computed once. A CPU's compiler repeats a cheap result wherever it is used, but never a division.

    This one is by 1, in a form that only the last stage of compilation sees through, so it costs nothing.
    """
    if platform.is_plain() or not platform.on_cpu():
        return x
    if x.dtype == bool:
        return once(x.astype(jnp.float32)) > 0
    bits = x.view(f"i{x.dtype.itemsize}")
    return x / ((bits | 1) & 1).astype(x.dtype)
