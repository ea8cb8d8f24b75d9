"""The result of a study."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxmhe.studies.moments import Moments

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Curve = Float[np.ndarray, " steps"]
_LABELS = {
    "mean": "mean of the estimate",
    "variance": "variance of the estimate",
    "mse": "mean squared error",
    "distance": "mean squared distance to the reference",
    "prediction_mae": "mean absolute prediction error",
}


@dataclass(frozen=True, eq=False)
class Statistics:
    """One estimator's figures at each step. A name that ends in `_se` is a Monte Carlo standard error."""

    mean: Curve  #: of ŷ
    mean_se: Curve
    variance: Curve  #: of ŷ, the process's own included
    variance_se: Curve
    mse: Curve  #: of ŷ against the noise-free output
    mse_se: Curve
    distance: Curve | None  #: the mean of ‖x̂ − x̂ of the reference‖², which is the paper's index
    distance_se: Curve | None
    prediction_mae: Curve  #: of the prediction against the noise-free output
    prediction_mae_se: Curve
    unconverged: Int[np.ndarray, " steps"]  #: how many runs had not converged
    non_finite: int  #: how many runs are left out of these figures for a NaN or an infinity

    @classmethod
    def from_moments(cls, table: Float[np.ndarray, "quantity 5 steps"], runs: int, reference: bool) -> "Statistics":
        estimate, error, distance, miss, unconverged = (Moments(*rows) for rows in table)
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
            runs - int(estimate.runs[0]),
        )


class Study(Mapping[str, Statistics]):
    """Each estimator's `Statistics`, by name."""

    def __init__(self, statistics: Mapping[str, Statistics], runs: int, reference: str | None) -> None:
        self._statistics, self.runs, self.reference = dict(statistics), runs, reference

    def __getitem__(self, name: str) -> Statistics:
        return self._statistics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._statistics)

    def __len__(self) -> int:
        return len(self._statistics)

    def __repr__(self) -> str:
        return f"Study of {self.runs:,} runs: {', '.join(self)}"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each estimator and step."""
        import pandas as pd

        tables = []
        for name, found in self.items():
            columns = {
                field.name: value for field in fields(found) if (value := getattr(found, field.name)) is not None
            }
            tables.append(pd.DataFrame({"estimator": name, "step": np.arange(len(found.mean))} | columns))
        return pd.concat(tables, ignore_index=True)

    def plot(self, quantity: str = "mse", ax: "Axes | None" = None) -> "Axes":
        """The same as `jaxmhe.plot.study`."""
        from jaxmhe.drawing import axes_or_new, legend

        if quantity not in _LABELS or (quantity == "distance" and self.reference is None):
            raise ValueError(f"Cannot plot {quantity!r}. Choose from {', '.join(_LABELS)}; distance needs a reference.")
        ax, lines = axes_or_new(ax), []
        for found in self.values():
            values, spread = getattr(found, quantity), 2 * getattr(found, f"{quantity}_se")
            lines += ax.plot(values, linewidth=1.2)
            band = range(len(values)), values - spread, values + spread
            ax.fill_between(*band, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        ax.set(xlabel="step", ylabel=_LABELS[quantity])
        legend(ax, lines, list(self))
        return ax
