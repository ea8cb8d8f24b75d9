"""From one window of residuals to the deviation at its last sample."""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmhe.armax import delay, gaps
from jaxmhe.armax.correction import Report
from jaxmhe.armax.design import Pattern
from jaxmhe.armax.gaps import ResidualWindow
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import trees
from jaxmhe.estimators.estimate import ExactEstimate
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Noise

Solved = tuple[Float[Array, " state"], Report]


class SolverReport(NamedTuple):
    converged: Bool[Array, "*time"]
    steps: Int[Array, "*time"]
    cost: Float[Array, "*time"]

    def added_to(self, fields: dict[str, Array]) -> ExactEstimate:
        fields = fields | {"converged": fields["converged"] & self.converged}
        return ExactEstimate(**fields, steps=self.steps, cost=self.cost)


class WindowSolver(eqx.Module):
    """A method for one window, in two parts. Windows that are far from any gap share the first."""

    model: eqx.AbstractVar[ARMAX]
    prior: eqx.AbstractVar[Float[Array, "..."] | None]

    if TYPE_CHECKING:  # a subclass has a field or a property
        noise: Noise = eqx.field(init=False)  #: the noise that it is designed for

    is_linear: ClassVar[bool]  #: whether a design is a gain on `noise.influence` of the residuals

    @abc.abstractmethod
    def design(self, pattern: Pattern) -> PyTree:
        """Work out all that does not depend on the measured values. The result has an `output_gain`."""

    @abc.abstractmethod
    def solve(self, design: PyTree, residuals: Float[Array, " sample"], wanted: Bool[Array, ""]) -> Solved:
        """Estimate the deviation at the last sample. If it is not `wanted`, the result is not read."""

    def design_without_gaps(self, is_real: Bool[Array, " sample"]) -> PyTree:
        return self.design(Pattern.without_gaps(self.model, is_real))

    def sizes(self, residuals: Residual) -> Float[Array, "*sample"]:
        """Square each residual in units of its own spread, as far as this method would follow it."""
        values = residuals.value / residuals.spread
        followed = self.noise.influence(values) if self.is_linear else values
        limit = jnp.finfo(values.dtype).eps ** -0.5
        return (followed / jnp.sqrt(self.model.noise.interval_variance)).clip(-limit, limit) ** 2

    @property
    def spare_states(self) -> int:
        return delay.spare_states(self.model, self.prior)

    def for_core(self) -> "WindowSolver":
        return eqx.tree_at(lambda solver: solver.model, self, delay.core(self.model))


def solve_window(solver: WindowSolver, window: ResidualWindow, wanted: Bool[Array, ""]) -> Solved:
    """Design and solve one window."""
    if solver.spare_states:
        rest = core_window(solver.model, window)
        solved = solve_window(solver.for_core(), rest, wanted)
        cost = _cost_of_exact_fit(solver.noise, window.residuals) - _cost_of_exact_fit(solver.noise, rest.residuals)
        return with_spare_states(solver.model, solved, cost)

    residuals = window.residuals
    pattern = gaps.pattern(solver.model, window, has_prior=solver.prior is not None)
    design = solver.design(pattern)
    deviation, report = solver.solve(design, residuals.value * pattern.weights, wanted)
    report = report._replace(variance=report.variance * gaps.share_of_variance(window, design.output_gain))
    return deviation, _with_more_cost(report, jnp.where(residuals.observed, jnp.log(residuals.spread), 0).sum())


def core_window(model: ARMAX, window: ResidualWindow) -> ResidualWindow:
    """Give what the spare states of a long delay leave of a window.

    They explain the samples from its first on. A window that is still too short for that keeps its last few.
    """
    residuals = window.residuals
    horizon = len(residuals.value)
    spare = model.order - delay.core_order(model)
    first = jnp.where(window.has_moved, 0, residuals.observed.argmax())
    first_left = jnp.minimum(first + spare, horizon - delay.core_order(model))
    observed = residuals.observed & (jnp.arange(horizon) >= first_left)
    rest = residuals._replace(value=jnp.where(observed, residuals.value, 0), observed=observed)
    age = jnp.where(window.has_moved, window.age, horizon - first_left.astype(window.age.dtype))
    return ResidualWindow(trees.at(rest, slice(spare, None)), age, window.mismatch)


def with_spare_states(model: ARMAX, solved: Solved, their_cost: Float[Array, ""]) -> Solved:
    deviation, report = solved
    return delay.whole_state(model, deviation), _with_more_cost(report, their_cost)


def _cost_of_exact_fit(noise: Noise, residuals: Residual) -> Float[Array, ""]:
    return jnp.where(residuals.observed, jnp.log(residuals.spread) - noise.log_peak, 0).sum()


def _with_more_cost(report: Report, cost: Float[Array, ""]) -> Report:
    if not isinstance(report.details, SolverReport):
        return report
    return report._replace(details=report.details._replace(cost=report.details.cost + cost))
