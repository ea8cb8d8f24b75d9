"""The result of a study."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxmhe.arguments import limits
from jaxmhe.studies.reader import Difference, StudyReader
from jaxmhe.studies.statistics import Statistics, metric_heading

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

LABELS = {
    "mean": "mean of the estimate",
    "variance": "variance of the estimate",
    "mse": "mean squared error",
    "distance": "mean squared distance to the reference",
    "prediction_mae": "mean absolute prediction error",
    "coverage": "coverage of the 95% interval",
    "state_mse": "mean squared error of the state",
    "nees": "normalised state error (NEES)",
}
_NEEDS = {
    "distance": "the study has no reference",
    "coverage": "no estimator gives a std, or the study has outputs_only",
    "state_mse": "no estimator gives the plant's states, or the study has outputs_only",
    "nees": "no estimator gives the plant's states and their covariance, or the study has outputs_only",
}


class Study(Mapping[str, Statistics]):
    """Each estimator's `Statistics`, by name, and the differences between them."""

    runs: int  #: how many were simulated
    reference: str | None  #: the estimator that `distance` is measured from

    def __init__(
        self, statistics: Mapping[str, Statistics], runs: int, reference: str | None, _reader: StudyReader | None = None
    ) -> None:
        self._statistics = dict(statistics)
        self.runs = runs
        self.reference = reference
        self._reader = _reader
        self._colours = colours(self._statistics)

    def __getitem__(self, name: str) -> Statistics:
        return self._statistics[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._statistics)

    def __len__(self) -> int:
        return len(self._statistics)

    def __repr__(self) -> str:
        return f"Study of {self.runs:,} runs: {', '.join(self)}"

    def difference(self, first: str, second: str, metric: str | None = None, *, overall: bool = False) -> Difference:
        """One estimator's squared error minus another's, paired run by run.

        The pairing makes this far more precise than either estimator's own figure.

        Args:
            first: The name of an estimator.
            second: The name of the estimator whose error is subtracted.
            metric: The name of one of your metrics, to compare in place of the squared error.
            overall: Whether to take the mean squared error over all steps.

        Returns:
            The `mean` of the difference and its standard error `se`, by default at each step.
        """
        for name in (first, second):
            if name not in self:
                raise ValueError(f"{name!r} is none of the estimators: {', '.join(self)}.")
        if self._reader is None:
            raise ValueError("Only a study from monte_carlo has paired differences.")
        return self._reader.difference(first, second, metric, overall)

    def summary(self, baseline: str | None = None) -> "pd.DataFrame":
        """Tabulate each estimator's figures over all steps.

        Args:
            baseline: The name of an estimator. Each mean squared error minus this one's is then added, paired.

        Returns:
            A row for each estimator, with its mean squared error, error quantiles and one-number metrics, and its
            `seconds` if the study is timed.
        """
        import pandas as pd

        rows = {name: self._summary_row(name, baseline) for name in self}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def to_frame(self, *, full: bool = False) -> "pd.DataFrame":
        """Tabulate the figures at each step.

        Args:
            full: Whether to add `coverage`, `nees` and each state's error, as `state_mse1`, `state_mse2`, …

        Returns:
            A row for each estimator and step, and for each `output` of a state-space model, numbered from 1.
        """
        import pandas as pd

        tables = []
        for name, statistics in self.items():
            for output in range(self._outputs):
                labels: dict[str, object] = {"estimator": name}
                if statistics.mse.ndim > 1:
                    labels["output"] = output + 1
                labels["step"] = np.arange(self._steps)
                tables.append(pd.DataFrame(labels | statistics._of_output(output)._columns(full)))
        return pd.concat(tables, ignore_index=True)

    def plot(
        self,
        quantity: str | float = "mse",
        ax: "Axes | None" = None,
        *,
        baseline: str | None = None,
        output: int = 0,
        state: int = 0,
    ) -> "Axes":
        """Plot a figure of every estimator that has it at each step, with ±2 standard errors.

        Args:
            quantity: "mean", "variance", "mse", "distance", "prediction_mae", "coverage", "state_mse", "nees", a
                metric's name, or the level of an error quantile.
            ax: The axes to draw on; by default those of a new pyplot figure.
            baseline: The name of an estimator. The paired differences from its figure are then drawn.
            output: Which output of a state-space model, from 0.
            state: Which state, for "state_mse".

        Returns:
            The axes.
        """
        from jaxmhe.display import drawing

        output = limits.count(output, "output", 0, self._outputs - 1)
        curves = {name: self._curve(name, quantity, baseline, output, state) for name in self if name != baseline}
        bands = [drawing.Band(name, *curve, self._colours[name]) for name, curve in curves.items() if curve is not None]
        if curves and not bands:
            raise ValueError(f"Cannot plot {quantity!r}: {_NEEDS[str(quantity)]}.")

        ax = drawing.axes_or_new(ax)
        is_metric = quantity in next(iter(self.values())).metrics
        label = str(quantity) if is_metric else _axis_label(quantity, state)
        if baseline is None:
            drawing.label_study_axis(ax, label, None)
        else:
            drawing.label_study_axis(ax, f"{label} minus {baseline}'s", 0)
        if self._outputs > 1 and (is_metric or quantity not in ("state_mse", "nees")):
            ax.set_title(f"y{output + 1}")
        drawing.draw_bands(ax, np.arange(self._steps), bands)
        if not is_metric and quantity in ("coverage", "nees") and self._reader is not None:
            honest = 0.95 if quantity == "coverage" else self._reader.layout.order
            ax.axhline(honest, color=drawing.DATA, linewidth=0.8, zorder=0)
        ax.set_xlabel("step")
        return ax

    def _omissions(self) -> list[str]:
        return [] if self._reader is None else list(self._reader.omissions(self.runs))

    @property
    def _steps(self) -> int:
        return len(next(iter(self.values())).mse)

    @property
    def _outputs(self) -> int:
        return next(iter(self.values())).mse[0].size

    def _summary_row(self, name: str, baseline: str | None) -> dict[str, float | np.ndarray]:
        statistics = self[name]
        row = {"mse": statistics.mse.mean(), "mse_se": statistics._errors.overall_mse_se}
        if baseline is not None:
            difference = self.difference(name, baseline, overall=True)
            row["difference"] = difference.mean
            row["difference_se"] = difference.se
        row["median_error"] = statistics.error_quantile(0.5, overall=True)
        row["error_99"] = statistics.error_quantile(0.99, overall=True)
        if statistics.seconds is not None:
            row["seconds"] = statistics.seconds
        for metric, value in statistics.metrics.items():
            if np.ndim(value) == 0:
                heading = metric_heading(metric, [*row, "difference", "estimator"])
                row[heading] = value
                row[f"{heading}_se"] = statistics.metrics_se[metric]
        return row

    def _curve(
        self, name: str, quantity: str | float, baseline: str | None, output: int, state: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """One estimator's value of a quantity at each step, and its standard error. It is None if it has none."""
        statistics = self[name]._of_output(output)
        step_metrics = [metric for metric, mean in statistics.metrics.items() if np.shape(mean) == statistics.mse.shape]
        if baseline is not None:
            if quantity != "mse" and quantity not in step_metrics:
                raise ValueError('A baseline goes with "mse", or with a metric that has a value for each step.')
            mean, se = self.difference(name, baseline, None if quantity == "mse" else str(quantity))
            if mean.ndim > 1:
                return mean[:, output], se[:, output]
            return mean, se
        if not isinstance(quantity, str):
            return statistics.error_quantile(quantity), np.zeros_like(statistics.mse)
        # A metric may have the name of a figure that not every study has, and then keeps it.
        if quantity in step_metrics and (quantity in _NEEDS or quantity not in LABELS):
            return statistics.metrics[quantity], statistics.metrics_se[quantity]
        if quantity not in LABELS:
            raise ValueError(
                f"Cannot plot {quantity!r}. Choose from {', '.join([*LABELS, *step_metrics])}, or a quantile's level."
            )
        values = getattr(statistics, quantity)
        se = getattr(statistics, f"{quantity}_se")
        if values is not None and quantity == "state_mse":
            state = limits.count(state, "state", 0, values.shape[1] - 1)
            return values[:, state], se[:, state]
        return None if values is None else (values, se)


def colours(names: Iterable[str]) -> dict[str, str]:
    """Give each estimator the colour that it has in all plots."""
    return {name: f"C{index}" for index, name in enumerate(names)}


def _axis_label(quantity: str | float, state: int) -> str:
    if quantity == "state_mse":
        return f"mean squared error of x{state + 1}"
    if isinstance(quantity, str):
        return LABELS.get(quantity, quantity)
    return f"{100 * quantity:g}% quantile of the error"
