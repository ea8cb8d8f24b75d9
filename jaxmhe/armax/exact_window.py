"""The maximum-likelihood estimate of one window: the IF step, and then Newton steps to the minimum of its cost."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.armax.correction import Report
from jaxmhe.armax.design import Design, Pattern, window_design
from jaxmhe.armax.minimum import minimise
from jaxmhe.armax.problem import Regression, WindowProblem
from jaxmhe.armax.window import Solved, SolverReport, WindowSolver
from jaxmhe.engine import factors
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Noise


class MostLikely(NamedTuple):
    deviation: Float[Array, " state"]
    covariance: Float[Array, "first first"]  #: of its first entries
    report: SolverReport


class ExactSolver(WindowSolver):
    model: ARMAX
    prior: Float[Array, "..."] | None
    restarts: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    is_linear: ClassVar[bool] = False

    @property
    def noise(self) -> Noise:
        return self.model.noise

    def design(self, pattern: Pattern) -> Design:
        return window_design(self.noise, self.prior, pattern)

    def solve(self, design: Design, residuals: Float[Array, " sample"], wanted: Bool[Array, ""]) -> Solved:
        deviation, covariance, report = self.most_likely(design, residuals, wanted, entries=1)
        return deviation, Report(covariance[0, 0], report)

    def most_likely(
        self, design: Design, residuals: Float[Array, " sample"], wanted: Bool[Array, ""], entries: int
    ) -> MostLikely:
        """Minimise the window's cost, and give the covariance of the deviation's first `entries`."""
        regression = Regression.of(design, self.noise, has_prior=self.prior is not None)
        problem = WindowProblem(regression, residuals / self.noise.sigma)

        # In these coordinates OᵀO is the identity, so the IF step needs no solve.
        influence_step = regression.basis.T @ regression.noise.influence(problem.residuals)
        minimum = minimise(problem, influence_step, wanted, self.restarts, self.max_steps)

        errors = problem.errors(minimum.point)
        cost = regression.cost(minimum.point, jnp.where(design.observed, errors, 0))
        cost -= design.observed.sum(dtype=errors.dtype) * self.noise.log_peak
        to_deviation = self.noise.sigma * design.to_deviation
        covariance = _covariance(regression, errors, to_deviation[:entries])
        return MostLikely(
            to_deviation @ minimum.point, covariance, SolverReport(minimum.converged, minimum.steps, cost)
        )


def _covariance(regression: Regression, errors: Float[Array, " sample"], rows: Float[Array, "row state"]) -> Array:
    """Find that of `rows` z, from the curvature at a minimum. Where that is not positive, the expected one serves."""
    hessian = factors.from_triangle(regression.hessian(errors), rows.shape[1])
    solved, is_definite = factors.solve(hessian, rows.T)
    return rows @ jnp.where(is_definite, solved, rows.T / regression.noise.information)
