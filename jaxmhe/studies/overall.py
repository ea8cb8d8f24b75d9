"""An estimator's figures over all steps of a study, and their curves against a setting."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.studies.result import Study
from jaxmhe.studies.settings import Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {
    "mse": "mean squared error",
    "median_error": "median error",
    "error_99": "99% quantile of the error",
    "seconds": "seconds for a run",
    "coverage": "coverage of the 95% interval",
    "state_mse": "mean squared error of the states",
    "nees": "normalised state error (NEES)",
}
_MAX_MARKED_VALUES = 29
_LOG_AXIS_RATIO = 20  # of the largest value to the smallest


def figures(study: Study, name: str, baseline: str | None = None) -> dict[str, float]:
    """Give a row of a grid's table. A user's metric keeps its name, even if one of the further figures has it."""
    statistics = study[name]
    further = {
        "coverage": statistics.coverage,
        "state_mse": statistics.state_mse,
        "nees": statistics.nees,
        "unconverged": statistics.unconverged / max(study.runs - statistics.non_finite, 1),
    }
    row = {key: float(value) for key, value in study._summary_row(name, baseline).items()}
    row |= {key: float(np.mean(value)) for key, value in further.items() if value is not None and key not in row}
    row.setdefault("non_finite", statistics.non_finite)
    return row


class Comparison(NamedTuple):
    """What a plot shows: a figure by itself, minus a baseline's, or over a baseline's."""

    quantity: str
    baseline: str | None
    relative: bool = False

    @classmethod
    def of(cls, quantity: str, baseline: str | None, relative: bool, studies: Iterable[Study]) -> "Comparison":
        if relative and baseline is None:
            raise ValueError("relative=True needs a baseline to divide by.")
        known = dict.fromkeys(key for study in studies for name in study for key in figures(study, name))
        if quantity not in known:
            choices = ", ".join(key for key in known if not key.endswith("_se"))
            advice = " Only a grid with timed=True has seconds." if quantity == "seconds" else ""
            raise ValueError(f"Cannot plot {quantity!r}. Choose from {choices}.{advice}")
        return cls(quantity, baseline, relative)

    @property
    def label(self) -> str:
        label = LABELS.get(self.quantity, self.quantity)
        if self.baseline is None:
            return label
        return f"{label} {'over' if self.relative else 'minus'} {self.baseline}'s"

    @property
    def centre(self) -> float | None:
        """The value at which an estimator is level with the baseline."""
        return None if self.baseline is None else float(self.relative)

    def of_estimator(self, study: Study, name: str) -> tuple[float, float]:
        """Give the value and its standard error. Either is NaN if it is not known."""
        own = figures(study, name) if name in study else {}
        value = own.get(self.quantity, math.nan)
        if self.baseline is None or not own:
            return value, own.get(f"{self.quantity}_se", math.nan)
        theirs = np.float64(figures(study, self.baseline).get(self.quantity, math.nan))
        difference = value - theirs, math.nan
        if self.quantity == "mse" or self.quantity in study[name].metrics:
            metric = None if self.quantity == "mse" else self.quantity
            difference = study.difference(name, self.baseline, metric, overall=True)
        mean, se = map(float, difference)
        if not self.relative:
            return mean, se
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 + mean / theirs, se / abs(theirs)


def draw_curves(
    ax: "Axes",
    setting: Setting,
    tables: Mapping[str, Float[np.ndarray, "2 value"]],
    colours: Mapping[str, str],
    comparison: Comparison,
) -> None:
    """Draw each estimator's figure against a setting. Its table has the figures, and below them their errors."""
    from jaxmhe.display import drawing

    order = setting.order
    has_scale = setting.is_numeric and np.isfinite(setting.values).all()
    x = np.array(setting.values)[order] if has_scale else np.arange(len(order))
    bands = [drawing.Band(name, *table[:, order], colour=colours[name]) for name, table in tables.items()]  # pyright: ignore
    is_coverage = comparison.quantity == "coverage" and comparison.baseline is None
    drawing.label_study_axis(ax, comparison.label, 0.95 if is_coverage else comparison.centre)
    drawing.draw_bands(ax, x, bands, marker="." if len(x) <= _MAX_MARKED_VALUES else "")
    if not has_scale:
        ax.set_xticks(x, [setting.labels[place] for place in order], parse_math=False)
    elif _spans(x, _LOG_AXIS_RATIO):
        ax.set_xscale("log")
    if _spans(np.concatenate([band.values for band in bands]), _LOG_AXIS_RATIO**2):
        ax.set_yscale("log")
    ax.set_xlabel(setting.name, parse_math=False)


def _spans(values: np.ndarray, ratio: float) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() >= ratio * finite.min())
