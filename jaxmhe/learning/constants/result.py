"""The result of `fit_parameters`."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxmhe.learning.reports import Labels
from jaxmhe.learning.result import ParameterRow
from jaxmhe.learning.state_space_noise import StateSpaceFit, noise_rows
from jaxmhe.learning.validation import fit_lines
from jaxmhe.models.noise_lists import Noises


class ParameterErrors(NamedTuple):
    """Standard errors in the model's shapes: 0 for what is fixed, and infinite if on a bound or undetermined."""

    params: PyTree
    process: Noises
    sensor: Noises


class ParameterFit(StateSpaceFit):
    """The fitted constants and noises of a nonlinear model."""

    #: The first state; with a prior, the mean that was given.
    x0: Float[Array, "*record state"] = eqx.field(kw_only=True)
    _rows: tuple[ParameterRow, ...] = eqx.field(static=True, kw_only=True)

    def problems(self) -> list[str]:
        if not self.converged:
            return ["The fit did not converge. Start nearer, bound the constants, or fit fewer of them."]
        return super().problems()

    def _report_lines(self, labels: Labels) -> list[str]:
        fits = fit_lines(self.model, self._records, labels, self.x0)
        return [f"Constants of a {self.model}", "", *self._table_lines(), *fits]

    def _parameter_rows(self) -> list[ParameterRow]:
        errors = self.standard_errors
        return [*self._rows, *noise_rows(self.model, (errors.process, errors.sensor))]
