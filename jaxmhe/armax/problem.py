"""A window's cost as a problem for the Newton loop, in the coordinates z of its `Design` and in units of σ."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.armax import cost
from jaxmhe.armax.design import Design
from jaxmhe.engine import factors, linalg
from jaxmhe.models.noise import Noise, StandardNoise
from jaxmhe.solvers import newton
from jaxmhe.solvers.newton import Descent, Trial

# A descent stops at a step whose square is below this power of the machine's precision: a step of 2·10⁻⁶σ in float64.
# Convergence is quadratic, so the error that is left is about the square of that step.
_TOLERANCE = 0.72


class Regression(NamedTuple):
    """r = `basis` z + e. Windows that are far from any gap have the same one."""

    noise: StandardNoise  #: of e
    basis: Float[Array, "sample state"]
    prior_precision: Float[Array, "state state"] | None  #: of z
    regularisation: Float[Array, "state state"]  #: the same; or without a prior, what keeps the Hessian regular

    @classmethod
    def of(cls, design: Design, noise: Noise, has_prior: bool) -> "Regression":
        precision = design.penalty * noise.standard.information
        return cls(noise.standard, design.basis, precision if has_prior else None, precision)

    @property
    def leverage(self) -> Float[Array, " sample"]:
        """How far a least-squares fit follows each sample, from 0 to 1."""
        return linalg.total(self.basis.T**2)

    def cost(self, z: Float[Array, " state"], errors: Float[Array, " sample"]) -> Float[Array, ""]:
        return cost.cost(self.noise, errors, z, self.prior_precision)

    def gradient(self, z: Float[Array, " state"], errors: Float[Array, " sample"]) -> Float[Array, " state"]:
        from_samples = self.basis.T @ -self.noise.score(errors)
        return from_samples if self.prior_precision is None else from_samples + self.prior_precision @ z

    def hessian(
        self, errors: Float[Array, " sample"], damping: Float[Array, ""] | float = 0.0
    ) -> Float[Array, " entry"]:
        """Give the lower triangle of basisᵀ diag(curvature) basis + regularisation."""
        curvature = self.noise.curvature(errors, damping)
        return factors.outer_triangles(self.basis) @ curvature + factors.triangle(self.regularisation)


class Iterate(NamedTuple):
    z: Float[Array, " state"]
    errors: Float[Array, " sample"]  #: carried along, since r − basis z would lose digits where r is huge


class WindowProblem(NamedTuple):
    regression: Regression
    residuals: Float[Array, " sample"]

    def errors(self, z: Float[Array, " state"]) -> Float[Array, " sample"]:
        return self.residuals - self.regression.basis @ z

    def try_step(self, descent: Descent[Iterate]) -> Trial[Iterate]:
        """Propose the damped Newton step z ← z − Hessian⁻¹ gradient."""
        z, errors = descent.point
        hessian = self.regression.hessian(errors, descent.damping)
        step, is_definite = factors.solve_triangle(hessian, self.regression.gradient(z, errors))
        trial = Iterate(z - step, errors + self.regression.basis @ step)
        trial_cost = self.regression.cost(trial.z, trial.errors)

        eps = jnp.finfo(z.dtype).eps
        rounding = 16 * eps * (1 + descent.cost)
        improves = is_definite & (trial_cost <= descent.cost + rounding)
        squared_size = linalg.once(linalg.total(step * step))
        is_negligible = squared_size < eps**_TOLERANCE
        return Trial(trial, trial_cost, improves, squared_size, is_negligible)

    def begin(self, start: Float[Array, " state"]) -> Descent[Iterate]:
        """Begin a descent. Its start counts as the first step."""
        errors = self.errors(start)
        return newton.starting_at(Iterate(start, errors), self.regression.cost(start, errors), newton.FIRST_DAMPING, 1)

    @staticmethod
    def solution(point: Iterate) -> Float[Array, " state"]:
        return point.z

    def scratch(self) -> int:
        samples, order = self.regression.basis.shape
        return 6 * samples + 4 * order * order
