"""Safeguarded Newton descent on many windows' costs at once, in whitened coordinates and in units of σ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.noise import log1p_over
from jaxmhe.window import linalg

_FIRST_CAUTION = 0.15


class Problem(NamedTuple):
    """Minimise (1 + t)/2t · Σ log(1 + t e²) + ½ zᵀ`penalty` z, where e = r − `basis` z and t = `tail` = 1/ν."""

    basis: Float[Array, "sample state #lane"]
    penalty: Float[Array, "state state #lane"] | None
    tail: Float[Array, ""]

    def cost(self, z: Float[Array, "state lane"], errors: Float[Array, "sample lane"]) -> Float[Array, " lane"]:
        cost = (1 + self.tail) / 2 * _sum_of_logs(errors, self.tail)
        return cost if self.penalty is None else cost + (z * linalg.times(self.penalty, z)).sum(0) / 2

    def gradient(
        self, z: Float[Array, "state lane"], errors: Float[Array, "sample lane"]
    ) -> Float[Array, "state lane"]:
        score = (1 + self.tail) * errors / (1 + self.tail * errors * errors)
        gradient = -linalg.times(linalg.transposed(self.basis), score)
        return gradient if self.penalty is None else gradient + linalg.times(self.penalty, z)

    def hessian(self, errors: Float[Array, "sample lane"], caution: Array | float = 0.0) -> Float[Array, "n n lane"]:
        """The true Hessian at `caution` 0. At 1 it is that of reweighted least squares, whose step always descends."""
        shrink = 1 / (1 + self.tail * errors * errors)
        hessian = linalg.gram(self.basis, (1 + self.tail) * shrink * (1 - 2 * (1 - caution) * (1 - shrink)))
        return hessian if self.penalty is None else hessian + self.penalty

    def influence_step(self, residuals: Float[Array, "sample lane"]) -> Float[Array, "state lane"]:
        """The Newton step from z = 0 with the expected Hessian: the influence-function estimate."""
        zero = jnp.zeros((self.basis.shape[1], residuals.shape[1]), residuals.dtype)
        return -self.gradient(zero, residuals) * (1 + 3 * self.tail) / (1 + self.tail)


class Iterate(NamedTuple):
    z: Float[Array, "state lane"]
    errors: Float[Array, "sample lane"]  #: carried along, since r − basis z would lose digits where r is huge
    cost: Float[Array, " lane"]
    caution: Float[Array, " lane"]
    steps: Int[Array, " lane"]
    converged: Bool[Array, " lane"]


def descend(
    problem: Problem, residuals: Float[Array, "sample lane"], start: Float[Array, "state lane"], max_steps: int
) -> Iterate:
    """Go downhill from `start`, which counts as the first step, to a local minimum."""
    errors = residuals - linalg.times(problem.basis, start)
    cost = problem.cost(start, errors)
    lanes = len(cost)
    now = Iterate(
        start, errors, cost, jnp.full_like(cost, _FIRST_CAUTION), jnp.ones(lanes, jnp.int32), jnp.zeros(lanes, bool)
    )

    def busy(now: Iterate) -> Array:
        return ~now.converged & (now.steps < max_steps) & jnp.isfinite(now.cost)

    def run(now: Iterate, left: int) -> Iterate:
        return jax.lax.while_loop(lambda now: busy(now).sum() > left, lambda now: _step(problem, now, busy(now)), now)

    if lanes < 128 or problem.basis.shape[-1] > 1:
        return run(now, 0)
    # A few windows need several times the usual number of steps. They finish in a narrow block of their own.
    now = run(now, lanes // 16)
    (slow,) = jnp.nonzero(busy(now), size=lanes // 16, fill_value=0)
    finished = run(jax.tree.map(lambda part: part[..., slow], now), 0)
    return jax.tree.map(lambda whole, part: whole.at[..., slow].set(part), now, finished)


def _step(problem: Problem, now: Iterate, busy: Bool[Array, " lane"]) -> Iterate:
    """Try one step. Success moves the Hessian towards the true one, and failure towards the safe one."""
    eps = jnp.finfo(now.cost.dtype).eps
    gradient = problem.gradient(now.z, now.errors)
    step, definite = linalg.solve(problem.hessian(now.errors, now.caution), -gradient[:, None])
    step = step[:, 0]
    z, errors = now.z + step, now.errors - linalg.times(problem.basis, step)
    cost, length = problem.cost(z, errors), jnp.abs(step).max(0)
    accept = busy & definite & (cost <= now.cost + 16 * eps * (1 + now.cost))
    return Iterate(
        jnp.where(accept, z, now.z),
        jnp.where(accept, errors, now.errors),
        jnp.where(accept, cost, now.cost),
        jnp.where(accept, now.caution * jnp.minimum(length, 0.5), jnp.clip(4 * now.caution, _FIRST_CAUTION, 1)),
        now.steps + busy,
        # Convergence is quadratic, so the error is far below the last step. A cautious step proves no minimum.
        now.converged | (accept & (length < eps**0.4) & (now.caution < 0.01)),
    )


def _sum_of_logs(errors: Float[Array, "sample *rest"], tail: Float[Array, ""]) -> Float[Array, "*rest"]:
    """Σ log(1 + t e²)/t. In float64 a logarithm is slow and the range is wide, so twelve terms share one."""
    if errors.dtype != jnp.float64:
        return log1p_over(errors * errors, tail).sum(0)
    groups = -(-len(errors) // 12)
    padding = [(0, -len(errors) % groups)] + [(0, 0)] * (errors.ndim - 1)
    squares = jnp.pad(errors * errors, padding).reshape(-1, groups, *errors.shape[1:])
    excess = squares[0]  # (Π(1 + t e²) − 1)/t, which keeps its digits as t goes to 0
    for square in squares[1:]:
        excess = square + excess * (1 + tail * square)
    return log1p_over(excess, tail).sum(0)
