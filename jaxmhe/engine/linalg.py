"""Small dense linear algebra, for many matrices at once along the last axis."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmhe.engine import platform

_FEW, _SHORT, _TERMS = 3, 8, 32  # the most steps, states and terms that are written out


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


def place_of_least(values: Float[Array, "item *rest"]) -> Int[Array, "*rest"]:
    """`argmin` of at most 32 float32 values that are not negative, to five digits.

    Such floats order as their bits do. With the place in the last bits, a plain minimum finds it, and that vectorises.
    """
    places = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return functools.reduce(jnp.minimum, values.view(jnp.int32) & -32 | places) & 31


def selected(items: Float[Array, "item *rest"] | list[Array], place: Int[Array, "*#rest"]) -> Float[Array, "*rest"]:
    """`items[place]` in each lane, without a gather."""
    return functools.reduce(lambda found, i: jnp.where(place == i, items[i], found), range(1, len(items)), items[0])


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


def solve(
    matrix: Float[Array, "n n lane"], right: Float[Array, "n k lane"]
) -> tuple[Float[Array, "n k lane"], Bool[Array, " lane"]]:
    """Gauss–Jordan elimination of a symmetric matrix, and whether it is positive definite; if not, the result is 0."""
    size = len(matrix)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, definite = carry
        definite = definite & (table[j, j] > 0)
        row = table[j] * jnp.where(definite, 1 / jnp.where(definite, table[j, j], 1), 0)
        return jnp.where((jnp.arange(size) == j)[:, None, None], row, table - table[:, j, None] * row), definite

    start = jnp.concatenate([matrix, right], 1), jnp.ones(matrix.shape[-1], bool)
    table, definite = jax.lax.fori_loop(0, size, eliminate, start)
    return jnp.where(definite, table[:, size:], 0), definite


def solve_definite(triangle: Float[Array, "entry lane"], right: Float[Array, "n lane"]) -> Float[Array, "n lane"]:
    """For a symmetric matrix, given by the rows of its lower triangle. NaN if it is not positive definite."""
    if (size := len(right)) > _SHORT:
        low, high = np.sort(np.indices((size, size)), 0)
        solution, definite = solve(triangle[high * (high + 1) // 2 + low], right[:, None])
        return jnp.where(definite, solution[:, 0], jnp.nan)
    values = list(right)
    entry = dict(zip([(i, j) for i in range(size) for j in range(i + 1)], triangle, strict=True))
    for j in range(size):
        entry[j, j] = jnp.where(entry[j, j] > 0, entry[j, j], jnp.nan)
        for i in range(j + 1, size):
            factor = entry[i, j] / entry[j, j]
            values[i] -= factor * values[j]
            for k in range(j + 1, i + 1):
                entry[i, k] -= factor * entry[k, j]
    for j in reversed(range(size)):
        values[j] = (values[j] - sum(entry[i, j] * values[i] for i in range(j + 1, size))) / entry[j, j]
    solution = values[0][None]
    for j in range(1, size):  # selecting the rows vectorises, and stacking them does not
        solution = jnp.where(jnp.arange(size)[:, None] == j, values[j], solution)
    return solution


def orthonormalise(table: Float[Array, "rows n lane"], measured: int) -> Float[Array, "rows n lane"]:
    """Make the columns orthonormal in their first `measured` rows; the other rows follow the same column operations.

    This is modified Gram–Schmidt, run twice so that it is as accurate as Householder's QR.
    """
    size = table.shape[1]
    index = jnp.arange(size)[:, None]

    def sweep(turn: Array, table: Array) -> Array:
        j = turn % size
        column = table[:, j] / jnp.sqrt((table[:measured, j] ** 2).sum(0))
        overlap = jnp.where(index > j, (column[:measured, None] * table[:measured]).sum(0), 0)
        return jnp.where(index == j, column[:, None], table - column[:, None] * overlap)

    return jax.lax.fori_loop(0, 2 * size, sweep, table)


def null_projector(rows: Float[Array, "sample n lane"]) -> Float[Array, "n n lane"]:
    """The orthogonal projector on the directions that no row sees."""

    def remove(projector: Array, row: Array) -> tuple[Array, None]:
        new = times(projector, times(projector, row))
        length = (new**2).sum(0)
        independent = length > jnp.finfo(rows.dtype).eps * (row**2).sum(0)
        return projector - new[:, None] * jnp.where(independent, new / jnp.where(independent, length, 1), 0), None

    return short_scan(remove, identity(rows), rows)[0]


def covariance_matrix(covariance: Float[Array, "..."], size: int) -> Float[Array, "n n"]:
    """One variance, a variance for each state, or a matrix, as a symmetric matrix."""
    if covariance.ndim == 2:
        return (covariance + covariance.T) / 2
    return jnp.diag(jnp.broadcast_to(covariance, (size,)))


def square_root(covariance: Float[Array, "..."], size: int) -> Float[Array, "n n"]:
    """A Cholesky factor L, with LLᵀ = `covariance`, that allows zero variances."""
    matrix = covariance_matrix(covariance, size)

    def peel(rest: Array, j: Array) -> tuple[Array, Array]:
        varies = rest[j, j] > size * jnp.finfo(rest.dtype).eps * matrix[j, j]
        column = jnp.where(varies, rest[j] / jnp.sqrt(jnp.where(varies, rest[j, j], 1)), 0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(peel, matrix, jnp.arange(size))[1].T


def gaussian_draws(covariance: Float[Array, "n n"], key: PRNGKeyArray, count: int) -> Float[Array, "n count"]:
    variances, axes = jnp.linalg.eigh(covariance)
    normal = jax.random.normal(key, (len(covariance), count), covariance.dtype)
    return jax.lax.stop_gradient(axes * jnp.sqrt(jnp.maximum(variances, 0))) @ normal
