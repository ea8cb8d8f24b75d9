"""Small products and sums, written out so that the compiler fuses them with what is around them."""

import functools
import math
import operator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxmhe.engine import internals, platform

if TYPE_CHECKING or not internals.missing():
    from jaxmhe.engine import linear_maps

_SHORT_PRODUCT = 16  # the most terms of a product that are written out
_SHORT_SUM = 32


def dot(left: Float[Array, "*rows term"], right: Float[Array, "term *columns"]) -> Float[Array, "..."]:
    """`left @ right` inside a recursion, where a small product is not worth a call of its own."""
    if not 0 < len(right) <= _SHORT_PRODUCT or platform.is_plain():
        return jnp.matmul(left, right, precision="highest")
    if platform.differentiating() and platform.on_cpu() and max(left.ndim, right.ndim) <= 2:
        return _differentiable_dot(left, right)
    columns = jnp.moveaxis(left, -1, 0)
    if left.ndim == right.ndim == 2:
        columns = columns[:, :, None]
        right = right[:, None, :]
    return functools.reduce(operator.add, map(operator.mul, columns, right))


def _differentiable_dot(left: Array, right: Array) -> Array:
    dtype = jnp.result_type(left, right)
    terms = len(right)
    lefts = jnp.asarray(left, dtype).reshape(math.prod(left.shape[:-1]), terms, 1)
    rights = jnp.asarray(right, dtype).reshape(1, terms, math.prod(right.shape[1:]))
    return linear_maps.summed(lefts, rights, 1).reshape(left.shape[:-1] + right.shape[1:])


def sum_of_products(left: Float[Array, "term *#rest"], right: Float[Array, "term *#rest"]) -> Float[Array, "*rest"]:
    """`total(left * right)`, without an array of all the products."""
    if not 0 < len(left) <= _SHORT_SUM or platform.is_plain():
        return (left * right).sum(0)
    return functools.reduce(operator.add, map(operator.mul, left, right))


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
    return linear_maps.once(x)
