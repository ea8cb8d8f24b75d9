"""Elimination and factorisation of small matrices, most of them for many lanes at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.engine.linalg import identity, short_scan, times

_WRITTEN_OUT = 8  # up to this size, each entry is a variable of its own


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
    if (size := len(right)) > _WRITTEN_OUT:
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
