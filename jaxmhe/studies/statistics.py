"""One estimator's figures in a study."""

import dataclasses
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmhe.studies import histograms

Curve = Float[np.ndarray, "steps *outputs"]

# The fields of `Statistics` that have a column for each output.
_BY_OUTPUT = tuple(
    name + suffix for name in ("mean", "variance", "mse", "prediction_mae", "coverage") for suffix in ("", "_se")
)
# The columns of every table. Programs read them by position, so any others are given only on request.
_COLUMNS = (
    *(name + suffix for name in ("mean", "variance", "mse", "distance", "prediction_mae") for suffix in ("", "_se")),
    "unconverged",
    "non_finite",
)


class ErrorHistograms(NamedTuple):
    """What is known of one estimator's errors besides their moments at each step."""

    counts: histograms.Sparse  #: (*outputs, cell, bin)
    pooled_steps: int  #: in each cell
    unit: float  #: of the error
    overall_mse_se: float  #: the standard error of the mean squared error over all steps


@dataclasses.dataclass(frozen=True, eq=False)
class Statistics:
    """One estimator's figures at each step. A name that ends in `_se` is a Monte Carlo standard error.

    A figure is None if the study or the estimator does not give what it needs.
    """

    mean: Curve  #: of ŷ
    mean_se: Curve
    variance: Curve  #: of ŷ, the process's own included
    variance_se: Curve
    mse: Curve  #: of ŷ against the noise-free output
    mse_se: Curve
    distance: Float[np.ndarray, " steps"] | None  #: the mean of ‖x̂ − x̂ of the reference‖², which is the paper's index
    distance_se: Float[np.ndarray, " steps"] | None
    prediction_mae: Curve  #: of the prediction against the noise-free output
    prediction_mae_se: Curve
    unconverged: Int[np.ndarray, " steps"]  #: how many runs had not converged
    non_finite: int  #: how many runs are left out of these figures for a NaN or an infinity
    coverage: Curve | None  #: how often the noise-free output is within 1.96 `std` of ŷ; 0.95 if `std` is honest
    coverage_se: Curve | None
    state_mse: Float[np.ndarray, "steps state"] | None  #: of x̂ against each of the plant's states
    state_mse_se: Float[np.ndarray, "steps state"] | None
    nees: Float[np.ndarray, " steps"] | None  #: the mean of (x̂ − x)ᵀ P⁻¹ (x̂ − x); if P is honest, the number of states
    nees_se: Float[np.ndarray, " steps"] | None
    seconds: float | None  #: that the estimator takes for one run, if the study is `timed`
    metrics: Mapping[str, np.ndarray]  #: the mean of each of the user's metrics
    metrics_se: Mapping[str, np.ndarray]
    _errors: ErrorHistograms = dataclasses.field(repr=False)

    def error_quantile(self, level: float | Sequence[float] | np.ndarray, *, overall: bool = False) -> np.ndarray:
        """A quantile of the error |ŷ − signal|, within 2%.

        Args:
            level: A probability such as 0.99, or several.
            overall: Whether to take all steps and outputs together.

        Returns:
            The quantile at each step, or with `overall` one number. Several levels give a row each.
        """
        levels = np.asarray(level)
        if levels.ndim:
            return np.array([self.error_quantile(one_level, overall=overall) for one_level in levels])
        if not 0 <= levels <= 1:
            raise ValueError(f"A quantile's level is between 0 and 1, such as 0.99, not {level}.")
        errors = self._errors
        if overall:
            return errors.unit * histograms.quantile(errors.counts.pooled(), float(levels))[0]
        cells = errors.counts.dense().reshape(-1, histograms.BINS)
        by_cell = histograms.quantile(cells, float(levels)).reshape(errors.counts.shape[:-1]).T
        by_step = by_cell.repeat(errors.pooled_steps, 0)[: len(self.mse)]
        return errors.unit * by_step

    def _of_output(self, output: int) -> "Statistics":
        """One sensor's figures, as if it were the only one. A metric in the shape of y counts as such a figure."""
        if self.mse.ndim == 1:
            return self

        def select(metrics: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                name: value[:, output] if np.shape(value) == self.mse.shape else value
                for name, value in metrics.items()
            }

        return dataclasses.replace(
            self,
            **{name: getattr(self, name)[:, output] for name in _BY_OUTPUT if getattr(self, name) is not None},
            metrics=select(self.metrics),
            metrics_se=select(self.metrics_se),
            _errors=self._errors._replace(counts=self._errors.counts.row(output)),
        )

    def _columns(self, full: bool) -> dict[str, np.ndarray | int]:
        """The figures that have a value for each step, or one for all steps."""
        further = self._further_columns() if full else {}
        columns = {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None} | further
        taken = [*_COLUMNS, *(("coverage", "nees") if full else ()), *further, "estimator", "step"]
        for metric, value in self.metrics.items():
            if np.shape(value) in ((), self.mse.shape):
                heading = metric_heading(metric, taken)
                columns[heading] = value
                columns[f"{heading}_se"] = self.metrics_se[metric]
        return columns

    def _further_columns(self) -> dict[str, np.ndarray]:
        columns = {name: getattr(self, name) for name in ("coverage", "coverage_se", "nees", "nees_se")}
        if self.state_mse is not None and self.state_mse_se is not None:
            for number, (mse, se) in enumerate(zip(self.state_mse.T, self.state_mse_se.T, strict=True), 1):
                columns |= {f"state_mse{number}": mse, f"state_mse{number}_se": se}
        return {name: column for name, column in columns.items() if column is not None}


def metric_heading(name: str, taken: Container[str]) -> str:
    """A metric's column has the metric's name, unless one of our columns has it."""
    return f"metric_{name}" if name in taken else name
