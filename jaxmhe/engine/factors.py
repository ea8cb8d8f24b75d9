"""Elimination and factorisation of small matrices, in operations that vectorise over many of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxmhe.engine import linalg, loops, platform

_WRITTEN_OUT = 8  # up to this size, each entry is a variable of its own


def solve(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Bool[Array, ""]]:
    """Solve a symmetric system by Gauss–Jordan elimination.

    Returns:
        The solution, and whether the matrix is positive definite. If it is not, the solution is 0.
    """
    size = len(matrix)

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        table, is_definite = carry
        is_definite &= table[j, j] > 0
        pivot = jnp.where(is_definite, table[j, j], 1)
        row = table[j] * jnp.where(is_definite, 1 / pivot, 0)
        is_pivot_row = (jnp.arange(size) == j)[:, None]
        return (jnp.where(is_pivot_row, row[None], table - jnp.outer(table[:, j], row)), is_definite), None

    start = jnp.hstack([matrix, right]), jnp.ones((), bool)
    (table, is_definite), _ = loops.scan(eliminate, start, jnp.arange(size))
    return jnp.where(is_definite, table[:, size:], 0), is_definite


def triangle(matrix: Float[Array, "n n"]) -> Float[Array, " entry"]:
    """Pack a symmetric matrix as the rows of its lower triangle."""
    return matrix[np.tril_indices(len(matrix))]


def from_triangle(packed: Float[Array, " entry"], size: int) -> Float[Array, "n n"]:
    low, high = np.sort(np.indices((size, size)), 0)
    return packed[high * (high + 1) // 2 + low]


def outer_triangles(rows: Float[Array, "row n"]) -> Float[Array, "entry row"]:
    """Give the `triangle` of each row's outer product. Times weights, that is the triangle of rowsᵀ diag(w) rows."""
    first, second = np.tril_indices(rows.shape[1])
    return rows.T[first] * rows.T[second]


def solve_triangle(
    packed: Float[Array, " entry"], right: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """`solve` for a matrix that is given by its `triangle`. If it is not positive definite, the solution is useless."""
    size = len(right)
    if size > _WRITTEN_OUT:
        solution, is_definite = solve(from_triangle(packed, size), right[:, None])
        return solution[:, 0], is_definite

    values = list(right)
    entry = dict(zip([(i, j) for i in range(size) for j in range(i + 1)], packed, strict=True))
    is_definite = jnp.ones((), bool)
    for j in range(size):
        is_definite &= entry[j, j] > 0
        entry[j, j] = jnp.where(entry[j, j] > 0, entry[j, j], jnp.inf)
        for i in range(j + 1, size):
            factor = entry[i, j] / entry[j, j]
            values[i] -= factor * values[j]
            for k in range(j + 1, i + 1):
                entry[i, k] -= factor * entry[k, j]
    for j in reversed(range(size)):
        values[j] = (values[j] - sum(entry[i, j] * values[i] for i in range(j + 1, size))) / entry[j, j]

    solution = jnp.full(size, values[0])
    for j in range(1, size):  # selecting the entries vectorises, and stacking them does not
        solution = jnp.where(jnp.arange(size) == j, values[j], solution)
    return solution, is_definite


def orthonormalise(table: Float[Array, "rows n"], measured: int) -> Float[Array, "rows n"]:
    """Make the columns orthonormal in their first `measured` rows; the other rows follow the same column operations.

    This is modified Gram–Schmidt, run twice so that it is as accurate as Householder's QR.
    """
    size = table.shape[1]
    if size <= _WRITTEN_OUT and not platform.is_plain():
        return loops.scan(lambda table, _: (_written_out_sweeps(table, measured), None), table, None, 2)[0]
    place = jnp.arange(size)

    def sweep(table: Array, j: Array) -> tuple[Array, None]:
        column = table[:, j] / jnp.sqrt((table[:measured, j] ** 2).sum())
        overlaps = (column[:measured, None] * table[:measured]).sum(0)
        reduced = table - jnp.outer(column, jnp.where(place > j, overlaps, 0))
        return jnp.where((place == j)[None], column[:, None], reduced), None

    return loops.scan(sweep, table, jnp.tile(place, 2))[0]


def _written_out_sweeps(table: Float[Array, "rows n"], measured: int) -> Float[Array, "rows n"]:
    """Each sweep here works only on the columns that are left."""
    left = table.T
    finished = []
    while len(left):
        overlaps = linalg.once(linalg.sum_of_products(left[:1, :measured].T, left[:, :measured].T))
        inverse_square = linalg.once(1 / overlaps[0])
        finished.append(left[0] * jnp.sqrt(inverse_square))
        left = left[1:] - jnp.outer(linalg.once(overlaps[1:] * inverse_square), left[0])
    return jnp.stack(finished, 1)


def null_projector(rows: Float[Array, "sample n"]) -> Float[Array, "n n"]:
    """Find the orthogonal projector on the directions that no row sees."""

    def remove(projector: Array, row: Array) -> tuple[Array, None]:
        unseen = linalg.dot(projector, linalg.dot(projector, row))  # twice, against rounding
        square = (unseen**2).sum()
        is_independent = square > jnp.finfo(rows.dtype).eps * (row**2).sum()
        scaled = jnp.where(is_independent, unseen / jnp.where(is_independent, square, 1), 0)
        return projector - jnp.outer(unseen, scaled), None

    return loops.short_scan(remove, jnp.eye(rows.shape[1], dtype=rows.dtype), rows)[0]


def covariance_matrix(covariance: Float[Array, "..."], size: int) -> Float[Array, "n n"]:
    """Make a symmetric matrix of one variance, a variance for each state, or a matrix."""
    if covariance.ndim == 2:
        return (covariance + covariance.T) / 2
    return jnp.diag(jnp.broadcast_to(covariance, (size,)))


def square_root(covariance: Float[Array, "..."], size: int) -> Float[Array, "n n"]:
    """Find a Cholesky factor L, with LLᵀ = `covariance`. Variances may be zero."""
    matrix = covariance_matrix(covariance, size)

    def next_column(rest: Array, j: Array) -> tuple[Array, Array]:
        varies = rest[j, j] > size * jnp.finfo(rest.dtype).eps * matrix[j, j]
        column = jnp.where(varies, rest[j] / jnp.sqrt(jnp.where(varies, rest[j, j], 1)), 0)
        return rest - jnp.outer(column, column), column

    return loops.scan(next_column, matrix, jnp.arange(size))[1].T


class Elimination(NamedTuple):
    """A symmetric matrix as `lower` · diag(`pivots`) · `lower`ᵀ, where `lower` has ones on its diagonal."""

    lower: Float[Array, "n n"]
    inverse: Float[Array, "n n"]  #: of `lower`; it takes the correlation out of what has this covariance
    pivots: Float[Array, " n"]


def ldl(matrix: Float[Array, "n n"]) -> Elimination:
    """Factorise a matrix that has no negative eigenvalue. A pivot that is lost in rounding is 0."""
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    least = 4 * size * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix)

    def eliminate(carry: tuple[Array, Array], j: ArrayLike) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rest, inverse = carry
        counts = rest[j, j] > least[j]
        below = jnp.where(counts & (jnp.arange(size) > j), rest[j] / jnp.where(counts, rest[j, j], 1), 0)
        carry = rest - jnp.outer(below, rest[j]), inverse - jnp.outer(below, inverse[j])
        return carry, (below, jnp.where(counts, rest[j, j], 0))

    (_, inverse), (columns, pivots) = loops.written_out(eliminate, (matrix, identity), np.arange(size, dtype=np.int32))
    return Elimination(identity + columns.T, inverse, pivots)


def gaussian_draws(covariance: Float[Array, "n n"], key: PRNGKeyArray, count: int) -> Float[Array, "n count"]:
    variances, axes = jnp.linalg.eigh(covariance)
    root = axes * jnp.sqrt(jnp.maximum(variances, 0))[None]
    normal = jax.random.normal(key, (len(covariance), count), covariance.dtype)
    return jax.lax.stop_gradient(root) @ normal
