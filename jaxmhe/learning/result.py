"""The result of a fit, and its summary."""

from collections.abc import Sequence
from datetime import timedelta
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.display.printing import printable
from jaxmhe.engine import host
from jaxmhe.learning import reports
from jaxmhe.learning.diagnostics import Diagnostics, diagnose
from jaxmhe.learning.records import Records
from jaxmhe.learning.reports import Labels
from jaxmhe.learning.structure import Orders
from jaxmhe.models import polynomials
from jaxmhe.models.noise import StudentT

_SIGNIFICANCE = 0.01  # the rate of false alarms of each test


class StandardErrors(NamedTuple):
    """From the observed information, in the model's shapes: 0 for what is fixed, infinite for what is on a bound."""

    a: Float[Array, " a_length"]
    b: Float[Array, "*inputs b_length"] | None
    c: Float[Array, " c_length"]
    y_offset: Float[Array, ""]
    nu: Float[Array, ""]
    sigma: Float[Array, ""]


class ParameterRow(NamedTuple):
    """A row of the summary's table."""

    name: str
    estimate: float
    standard_error: float


class Fit(eqx.Module):
    """A fitted model, with what is needed to judge it. Every function that fits a model returns one."""

    # These two are `Any`, since a union would make a user's type checker refuse `fit(y).model.noise`.
    model: Any  #: an `ARMAX`, or a state-space model
    standard_errors: Any  #: fields like the model's; 0 for what is fixed, infinite for what is on a bound
    log_likelihood: Float[Array, ""]  #: at the fitted values
    samples: Int[Array, ""]  #: those with a term in the likelihood
    converged: Bool[Array, ""]  #: whether the optimiser reached a maximum
    at_resolution: Bool[Array, ""]  #: whether σ is held up by the data's resolution
    _records: Records
    parameters: int = eqx.field(static=True)  #: how many numbers were fitted
    orders: Orders | None = eqx.field(static=True, default=None)  #: na, nb, nc and delay; only from `fit`
    remarks: tuple[str, ...] = eqx.field(static=True, default=())  #: the notes that `summary` prints after its table

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's information criterion. Lower is better."""

        def criterion(_xp: ModuleType, log_likelihood: Array) -> Array:
            return 2 * self.parameters - 2 * log_likelihood

        return host.elementwise(criterion, self.log_likelihood)

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion. Lower is better."""

        def criterion(xp: ModuleType, samples: Array, log_likelihood: Array) -> Array:
            return self.parameters * xp.log(samples) - 2 * log_likelihood

        return host.elementwise(criterion, self.samples, self.log_likelihood)

    def problems(self) -> list[str]:
        """Say what is wrong with the fit.

        Returns:
            A sentence or two for each problem. The list is empty for a sound fit.
        """
        problems = []
        if not self.converged:
            problems.append("The fit did not converge. Try lower orders, more data, or inputs that vary more.")
        if self.at_resolution:
            problems.append(
                f"σ is held at {float(self.model.noise.sigma):.3g}, the bound set by the data's resolution: the output "
                "is quantised or often repeats, so finer noise cannot be seen."
            )
        return problems

    def diagnostics(self) -> Diagnostics:
        """Check an ARMAX model against the data that it was fitted to.

        Returns:
            The one-step errors, how well the model predicts, and the tests on the errors.
        """
        if self.converged.ndim:
            raise ValueError("This holds many fits. Pick one with jax.tree.map(lambda a: a[i], fits).")
        return diagnose(self.model, self._records, self.orders)

    def summary(
        self,
        *,
        sample_time: float | timedelta | None = None,
        outputs: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> str:
        """Write a report.

        Args:
            sample_time: The time between samples. Without it, delays and time constants are in samples.
            outputs: The names of the outputs.
            inputs: The names of the inputs.

        Returns:
            Text to print: the estimates with their standard errors, the diagnostics, each input's gain, delay and time
                constants, the remarks and the problems.
        """
        lines = self._report_lines(Labels(sample_time, outputs, inputs).checked())
        return printable("\n".join([*lines, *self.remarks, *self.problems()]))

    def _report_lines(self, labels: Labels) -> list[str]:
        diagnostics = self.diagnostics()
        samples = int(self.samples)
        return [
            "Noise of a given model" if self.orders is None else f"ARMAX fit: {self.orders}",
            f"  {self.model}",
            "",
            *self._table_lines(polynomials.digits_needed(np.asarray(self.model.a))),
            *reports.season_lines(self.model, labels),
            *_diagnostic_lines(diagnostics),
            *reports.response_lines(self.model, labels, samples),
            *reports.free_run_doubts(self.model, diagnostics.free_run_fit),
            *reports.instability(self.model, samples),
        ]

    def _table_lines(self, digits: int = 6) -> list[str]:
        rows = self._parameter_rows()
        width = max(12, *(len(row.name) for row in rows))
        lines = [f"{'parameter':<{width}}{'estimate':>{digits + 8}}{'std. error':>14}"]
        for name, estimate, error in rows:
            text = "undetermined" if np.isnan(error) else "at bound" if np.isinf(error) else f"{error:.3g}"
            lines.append(f"{name:<{width}}{estimate:>{digits + 8}.{digits}g}{text:>14}")
        return [*lines, "", self._totals_line()]

    def _totals_line(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        return (
            f"samples {int(self.samples)}, log-likelihood {float(self.log_likelihood):.2f}, "
            f"AIC {float(self.aic):.2f}, BIC {float(self.bic):.2f}, {status}"
        )

    def _parameter_rows(self) -> list[ParameterRow]:
        """A row for each number that was fitted. The fixed ones have a standard error of 0."""
        model, errors = jax.tree.map(np.asarray, (self.model, self.standard_errors))
        rows = _polynomial_rows("a", model.a, errors.a)
        for j in range(model.inputs):
            name = "b" if model.inputs == 1 else f"u{j + 1}: b"
            rows += _polynomial_rows(name, np.atleast_2d(model.b)[j], np.atleast_2d(errors.b)[j])
        rows += _polynomial_rows("c", model.c, errors.c)
        rows.append(ParameterRow("y_offset", float(model.y_offset), float(errors.y_offset)))
        rows.append(ParameterRow("sigma", float(model.noise.sigma), float(errors.sigma)))
        if isinstance(model.noise, StudentT):
            rows.append(ParameterRow("nu", float(model.noise.nu), float(errors.nu)))
        return [row for row in rows if row.standard_error != 0]


def _polynomial_rows(name: str, coefficients: np.ndarray, errors: np.ndarray) -> list[ParameterRow]:
    return [ParameterRow(f"{name}{lag}", float(value), float(errors[lag])) for lag, value in enumerate(coefficients)]


def _diagnostic_lines(diagnostics: Diagnostics) -> list[str]:
    lines = [
        reports.fit_line(diagnostics.one_step_fit, diagnostics.free_run_fit),
        _test_line("whiteness of the residuals (Ljung-Box)", diagnostics.whiteness_p, "white", "not white"),
    ]
    for j, p in enumerate(diagnostics.input_p):
        lines.append(_test_line(f"residuals against the past of input {j + 1}", p, "no correlation", "correlated"))
    for j, p in enumerate(diagnostics.feedback_p):
        if p < _SIGNIFICANCE:
            lines.append(
                f"feedback to input {j + 1}: p = {p:.3g}. It reacts to the output, as in a closed loop, which is no "
                "fault of the model."
            )
    return lines


def _test_line(test: str, p: float, passed: str, failed: str) -> str:
    return f"{test}: p = {p:.3g}, {passed if p >= _SIGNIFICANCE else failed}"
