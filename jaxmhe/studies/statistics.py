"""One estimator's figures in a study."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmhe.studies import histograms
from jaxmhe.studies.moments import Moments

Curve = Float[np.ndarray, "steps *outputs"]


class Errors(NamedTuple):
    counts: Int[np.ndarray, "*outputs cell bin"]
    pooled: int  #: steps in a cell
    unit: float
    overall_se: float  #: of the mean squared error over all steps


@dataclass(frozen=True, eq=False)
class Statistics:
    """One estimator's figures at each step. A name that ends in `_se` is a Monte Carlo standard error."""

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
    metrics: Mapping[str, np.ndarray]  #: the mean of each of the user's metrics
    metrics_se: Mapping[str, np.ndarray]
    _errors: Errors = field(repr=False)

    @classmethod
    def from_moments(
        cls,
        table: Float[np.ndarray, "quantity 5 steps *outputs"],
        metrics: Mapping[str, Moments],
        errors: Errors,
        runs: int,
        reference: bool,
    ) -> "Statistics":
        estimate, error, miss = (Moments(*table[quantity]) for quantity in (0, 1, 3))
        distance, unconverged = (Moments(*np.atleast_3d(table[quantity])[..., 0]) for quantity in (2, 4))
        return cls(
            estimate.average,
            estimate.average_error,
            estimate.variance,
            estimate.variance_error,
            error.average,
            error.average_error,
            distance.average if reference else None,
            distance.average_error if reference else None,
            miss.average,
            miss.average_error,
            np.rint(unconverged.mean * unconverged.runs).astype(int),
            runs - int(estimate.runs.flat[0]),
            {name: moments.average[()] for name, moments in metrics.items()},
            {name: moments.average_error[()] for name, moments in metrics.items()},
            errors,
        )

    def error_quantile(self, level: Any, *, overall: bool = False) -> np.ndarray:
        """The quantile of |ŷ − signal| at each step, within 2%; with `overall`, of all steps and outputs together.

        Several levels give a row each.
        """
        if np.ndim(level):
            return np.array([self.error_quantile(one, overall=overall) for one in level])
        if not 0 <= level <= 1:
            raise ValueError(f"A quantile's level is between 0 and 1, such as 0.99, not {level}.")
        counts, pooled, unit, _ = self._errors
        cells = counts.reshape(-1, histograms.BINS)
        if overall:
            return unit * histograms.quantile(cells.sum(0, keepdims=True), float(level))[0]
        return (
            unit
            * histograms.quantile(cells, float(level)).reshape(counts.shape[:-1]).T.repeat(pooled, 0)[: len(self.mse)]
        )

    def _of_output(self, output: int) -> "Statistics":
        """One sensor's figures, as if it were the only one. A metric in the shape of y counts as such a figure."""
        shape = self.mse.shape

        def own(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: own(part) for name, part in value.items()}
            if isinstance(value, Errors):
                return value._replace(counts=value.counts[output])
            return value[:, output] if np.shape(value) == shape else value

        return self if len(shape) == 1 else Statistics(*(own(getattr(self, part.name)) for part in fields(self)))

    def _columns(self) -> dict[str, Any]:
        """The figures that have a value for each step, or one for all."""
        found = {part.name: getattr(self, part.name) for part in fields(self)[:-3]}
        columns = {name: value for name, value in found.items() if value is not None}
        for name, value in self.metrics.items():
            if np.shape(value) in ((), self.mse.shape):
                heading = metric_heading(name, [*found, "estimator", "step"])
                columns |= {heading: value, f"{heading}_se": self.metrics_se[name]}
        return columns


def metric_heading(name: str, taken: Any) -> str:
    return f"metric_{name}" if name in taken else name
