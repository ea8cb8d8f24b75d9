"""Products of small matrices, for many at once along the last axis."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import platform

_FEW, _SHORT, _TERMS = 3, 16, 32  # the most steps, products and terms of a sum that are written out


def short_scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, items: Array) -> tuple[Any, Any]:
    """`lax.scan`, written out on an accelerator if it is short: there each pass of a loop costs several launches."""
    return jax.lax.scan(step, start, items, unroll=not platform.on_cpu() and 0 < len(items) <= 16)


def written_out(
    step: Callable[[Any, Any], tuple[Any, Any]], start: Any, items: Any, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, with no loop if there are only a few items, so that their steps fuse."""
    if (count := len(jax.tree.leaves(items)[0])) > _FEW:
        return jax.lax.scan(step, start, items, reverse=reverse)
    found: list[Any] = [None] * count
    for i in reversed(range(count)) if reverse else range(count):
        start, found[i] = step(start, jax.tree.map(lambda part, i=i: part[i], items))
    return start, jax.tree.map(lambda *parts: jnp.stack(parts), *found)


def once(x: Array) -> Array:
    """`x`, computed once. A CPU's compiler repeats a cheap result wherever it is used, but never a division.

    This one is by 1, in a form that only the last stage of compilation sees through, so it costs nothing.
    """
    if not platform.on_cpu():
        return x
    return x / ((x.view(f"i{x.dtype.itemsize}") | 1) & 1).astype(x.dtype)


def applied(matrix: Float[Array, "rows n #lane"], x: Float[Array, "n *each lane"]) -> Float[Array, "rows *each lane"]:
    """`times` inside a recursion, where a small product is not worth a call of its own."""
    if len(x) > _SHORT:
        return jnp.einsum("ijl,j...l->i...l", matrix, x, precision="highest")
    return inner(jnp.expand_dims(transposed(matrix), range(2, x.ndim)), x[:, None])


def inner(left: Float[Array, "term *#rest"], right: Float[Array, "term *#rest"]) -> Float[Array, "*rest"]:
    """`total(left * right)`, without the array of all products."""
    if len(left) > _SHORT:
        return (left * right).sum(0)
    return functools.reduce(operator.add, map(operator.mul, left, right))


def times(matrix: Float[Array, "rows n #lane"], x: Float[Array, "n *each lane"]) -> Float[Array, "rows *each lane"]:
    """Each lane's matrix times its vectors. A matrix that all lanes share makes this one matrix product."""
    if matrix.shape[-1] == 1 and x.shape[-1] > 1:
        if not platform.on_cpu():  # XLA can fail to compile a float32 product that it has fused with a concatenation
            matrix, x = jax.lax.optimization_barrier((matrix, x))
        return jnp.matmul(matrix[..., 0], x.reshape(len(x), -1), precision="highest").reshape(-1, *x.shape[1:])
    return total(jnp.expand_dims(transposed(matrix), range(2, x.ndim)) * x[:, None])


def total(terms: Float[Array, "term *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis. A short one is written out: the compiler fuses that, but not a reduction."""
    return sum(terms[1:], terms[0]) if len(terms) <= _TERMS else terms.sum(0)


def transposed(matrix: Float[Array, "rows columns lane"]) -> Float[Array, "columns rows lane"]:
    return matrix.swapaxes(0, 1)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), tree)


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), tree)


def product(left: Float[Array, "i j lane"], right: Float[Array, "j k lane"]) -> Float[Array, "i k lane"]:
    return total(transposed(left)[:, :, None] * right[:, None])


def gram(basis: Float[Array, "sample n #lane"], weight: Float[Array, "sample lane"]) -> Float[Array, "n n lane"]:
    """Σᵢ weightᵢ qᵢqᵢᵀ over the rows qᵢ of `basis`."""
    size = basis.shape[1]
    columns = transposed(basis)
    return times((columns[:, None] * columns).reshape(size * size, *columns.shape[1:]), weight).reshape(size, size, -1)


def identity(like: Float[Array, "rows n lane"]) -> Float[Array, "n n lane"]:
    size = like.shape[1]
    return jnp.broadcast_to(jnp.eye(size, dtype=like.dtype)[..., None], (size, size, like.shape[-1]))
