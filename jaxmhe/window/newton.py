"""Safeguarded Newton descent on many windows' costs at once, in whitened coordinates and in units of σ."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.engine import linalg
from jaxmhe.window.cost import sum_of_logs

_FIRST_CAUTION = 0.15


class Problem(NamedTuple):
    """Minimise (1 + t)/2t · Σ log(1 + t e²) + ½ zᵀ`penalty` z, where e = r − `basis` z and t = `tail` = 1/ν.

    `stiffness` is what the Hessian gets besides the data's curvature: `penalty` if there is one, and otherwise a
    matrix that keeps it regular in the directions that no sample sees.
    """

    basis: Float[Array, "sample state #lane"]
    penalty: Float[Array, "state state #lane"] | None
    stiffness: Float[Array, "state state #lane"]
    tail: Float[Array, ""]

    @property
    def leverage(self) -> Float[Array, "sample #lane"]:
        """How far a least-squares fit follows each sample, from 0 to 1."""
        return linalg.total(linalg.transposed(self.basis) ** 2)

    def cost(self, z: Float[Array, "state lane"], errors: Float[Array, "sample lane"]) -> Float[Array, " lane"]:
        return (1 + self.tail) / 2 * sum_of_logs(errors, self.tail) + self.prior_cost(z)

    def prior_cost(self, z: Float[Array, "state *lane"]) -> Float[Array, "*lane"] | float:
        if self.penalty is None:
            return 0.0
        return linalg.total(z * linalg.times(self.penalty, z)) / 2

    def gradient(
        self, z: Float[Array, "state lane"], errors: Float[Array, "sample lane"]
    ) -> Float[Array, "state lane"]:
        score = -(1 + self.tail) * errors / (1 + self.tail * errors * errors)
        gradient = linalg.times(linalg.transposed(self.basis), score)
        return gradient if self.penalty is None else gradient + linalg.times(self.penalty, z)

    def curvature(self, errors: Float[Array, "sample lane"], caution: Array | float) -> Float[Array, "sample lane"]:
        """The true one at `caution` 0. At 1 it is that of reweighted least squares, whose step always descends."""
        excess = self.tail * errors * errors
        return (1 + self.tail) * (1 + (2 * caution - 1) * excess) / ((1 + excess) * (1 + excess))

    def hessian(self, errors: Float[Array, "sample lane"], caution: Array | float = 0.0) -> Float[Array, "n n lane"]:
        hessian = linalg.gram(self.basis, self.curvature(errors, caution))
        return hessian + self.stiffness

    def direction(self, now: "Iterate") -> Float[Array, "state lane"]:
        """Hessian⁻¹ gradient, which is NaN where the Hessian is not positive definite."""
        (i, j), columns = np.tril_indices(len(now.z)), linalg.transposed(self.basis)
        triangle = linalg.times(columns[i] * columns[j], self.curvature(now.errors, now.caution))
        return linalg.solve_definite(triangle + self.stiffness[i, j], self.gradient(now.z, now.errors))

    def covariance(self, errors: Float[Array, "sample lane"], rows: Float[Array, "k state #lane"]) -> Array:
        """Of `rows` z, from the curvature at a minimum. Where that is not positive, the expected curvature serves."""
        columns = jnp.broadcast_to(linalg.transposed(rows), (rows.shape[1], len(rows), errors.shape[-1]))
        solved, definite = linalg.solve(self.hessian(errors), columns)
        return linalg.product(rows, jnp.where(definite, solved, (1 + 3 * self.tail) / (1 + self.tail) * columns))

    def influence_step(self, residuals: Float[Array, "sample lane"]) -> Float[Array, "state lane"]:
        """The Newton step from z = 0 with the expected Hessian: the influence-function estimate."""
        weighted = (1 + 3 * self.tail) * residuals / (1 + self.tail * residuals * residuals)
        return linalg.times(linalg.transposed(self.basis), weighted)

    def take(self, lanes: Int[Array, " chosen"]) -> "Problem":
        """The problems of some lanes."""
        if self.basis.shape[-1] == 1:
            return self
        parts = (None if part is None else part.take(lanes, -1, mode="clip") for part in self[:3])
        return Problem(*parts, self.tail)  # pyright: ignore[reportArgumentType, reportCallIssue]


class Iterate(NamedTuple):
    """Where each descent stands. A finished one has a `caution` of NaN, which makes every further step fail."""

    z: Float[Array, "state lane"]
    errors: Float[Array, "sample lane"]  #: carried along, since r − basis z would lose digits where r is huge
    cost: Float[Array, " lane"]
    caution: Float[Array, " lane"]
    steps: Float[Array, " lane"]  #: negated once the descent has converged

    @property
    def busy(self) -> Bool[Array, " lane"]:
        return ~jnp.isnan(self.caution)


def begin(problem: Problem, residuals: Array, start: Array, wanted: Bool[Array, " lane"]) -> Iterate:
    """The start of a descent, which counts as its first step."""
    errors = residuals - linalg.times(problem.basis, start)
    cost = problem.cost(start, errors)
    caution = jnp.where(wanted & jnp.isfinite(cost), jnp.full_like(cost, _FIRST_CAUTION), jnp.nan)
    return Iterate(start, errors, cost, caution, jnp.ones_like(cost))


def next_caution(caution: Array, accept: Array, square: Array) -> Array:
    """Success moves the Hessian towards the true one, the faster the shorter the step, and failure towards the safe."""
    return jnp.where(accept, caution * jnp.minimum(square, 0.5), jnp.clip(4 * caution, _FIRST_CAUTION, 1))


def newton_step(problem: Problem, now: Iterate, max_steps: int) -> Iterate:
    """Try one step, and keep it if it lowers the cost."""
    eps = jnp.finfo(now.cost.dtype).eps
    step = problem.direction(now)
    change = linalg.times(problem.basis, step)
    cost, square = problem.cost(now.z - step, now.errors + change), linalg.total(step * step)
    accept = cost <= (1 + 16 * eps) * now.cost + 16 * eps
    # Convergence is quadratic, so the error is far below the last step. A cautious step proves no minimum.
    converged = accept & (square < eps**0.72) & (now.caution < 0.01)
    steps, caution = now.steps + now.busy, next_caution(now.caution, accept, square)
    return Iterate(
        now.z - jnp.where(accept, step, 0),
        now.errors + jnp.where(accept, change, 0),
        jnp.where(accept, cost, now.cost),
        jnp.where(converged | (steps >= max_steps), jnp.nan, caution),
        jnp.where(converged, -steps, steps),
    )
