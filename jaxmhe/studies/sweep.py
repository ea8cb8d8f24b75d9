"""A study over the values of one setting."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxmhe.models.protocol import Model
from jaxmhe.studies.options import AnyEstimator
from jaxmhe.studies.result import Study
from jaxmhe.studies.run import monte_carlo

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Setting = TypeVar("Setting")

_LABELS = {"mse": "mean squared error", "median_error": "median error", "error_99": "99% quantile of the error"}
_MAX_MARKED_VALUES = 29
_LOG_AXIS_RATIO = 20  # of the largest value to the smallest


@dataclass(frozen=True, eq=False)
class Sweep:
    """The figures of a `sweep`. In its `study`, an estimator's name is followed by the value, as in "IF, sigma=0.5"."""

    study: Study  #: of all estimators at all values
    name: str  #: of the setting
    values: tuple[Any, ...]  #: of the setting, in the order given
    _study_names: tuple[Mapping[str, str], ...]  #: for each value, the name that each estimator has in the study

    def to_frame(self, baseline: str | None = None) -> "pd.DataFrame":
        """Tabulate `Study.summary` by the value of the setting.

        Args:
            baseline: The name of an estimator. The paired differences from it, at the same value, are then added.

        Returns:
            A row for each value and estimator.
        """
        import pandas as pd

        summary = self.study.summary()
        rows = []
        for value, study_names in zip(self.values, self._study_names, strict=True):
            if baseline is not None and baseline not in study_names:
                raise ValueError(
                    f"baseline is {baseline!r}, which is none of the estimators: {', '.join(study_names)}."
                )
            for estimator, study_name in study_names.items():
                row = {self.name: value, "estimator": estimator} | dict(summary.loc[study_name])
                if baseline is not None:
                    difference = self.study.difference(study_name, study_names[baseline], overall=True)
                    row["difference"] = difference.mean
                    row["difference_se"] = difference.se
                rows.append(row)
        return pd.DataFrame(rows)

    def plot(self, quantity: str = "mse", ax: "Axes | None" = None, *, baseline: str | None = None) -> "Axes":
        """Plot a figure of every estimator against the value of the setting, with ±2 standard errors.

        Args:
            quantity: A column of `to_frame`.
            ax: The axes to draw on; by default those of a new pyplot figure.
            baseline: The name of an estimator. The paired differences from its "mse" are then drawn.

        Returns:
            The axes.
        """
        from jaxmhe.display import drawing

        table = self.to_frame(baseline)
        quantities = [column for column in table.columns[2:] if not column.endswith("_se")]
        allowed = quantities if baseline is None else ["mse"]
        if quantity not in allowed:
            raise ValueError(
                f'Cannot plot {quantity!r}. Choose from {", ".join(quantities)}; a baseline goes with "mse".'
            )
        column = quantity if baseline is None else "difference"
        values = np.array(self.values)
        is_numeric = values.dtype.kind in "fiu"
        order = np.argsort(values) if is_numeric else np.arange(len(values))
        bands = []
        for index, estimator in enumerate(self._study_names[0]):
            if estimator != baseline:
                rows = table[table["estimator"] == estimator].iloc[order]
                se = np.asarray(rows.get(f"{column}_se", 0))
                bands.append(drawing.Band(estimator, np.asarray(rows[column]), se, colour=f"C{index}"))

        ax = drawing.axes_or_new(ax)
        drawing.label_study_axis(ax, _LABELS.get(quantity, quantity), baseline)
        drawing.draw_bands(ax, values[order], bands, marker="." if len(values) <= _MAX_MARKED_VALUES else "")
        if is_numeric and values.min() > 0 and values.max() >= _LOG_AXIS_RATIO * values.min():
            ax.set_xscale("log")
        ax.set_xlabel(self.name, parse_math=False)
        return ax


def sweep(
    model: Model,
    build: Callable[[Setting], Mapping[str, AnyEstimator] | AnyEstimator],
    values: Mapping[str, Iterable[Setting]],
    *,
    fixed: Mapping[str, AnyEstimator] | None = None,
    **options: Any,
) -> Sweep:
    """Run one `monte_carlo` study of estimators at each value of a setting, all on the same draws.

    Estimators that differ only in numbers share one compiled body.

    Args:
        model: The model that makes the data.
        build: A function of one value that gives an estimator, or several by name.
        values: The name of the setting and its values, as in `{"sigma": [0.5, 1, 2]}`.
        fixed: Estimators that do not depend on the setting, by name. They run once.
        **options: The other arguments of `monte_carlo`.

    Returns:
        The study, and its figures by value.
    """
    setting, setting_values = _checked_setting(values)
    fixed = dict(fixed or {})
    estimators = dict(fixed)
    names_by_value: list[dict[str, str]] = []
    for value, label in zip(setting_values, _labels(setting_values), strict=True):
        built = _by_name(build(value))
        study_names = {name: f"{name}, {setting}={label}" for name in built} | {name: name for name in fixed}
        names_by_value.append(study_names)
        if study_names.keys() != names_by_value[0].keys() or built.keys() & fixed.keys():
            raise ValueError("build must give the same names for every value, and none that is in fixed.")
        estimators |= {study_names[name]: estimator for name, estimator in built.items()}

    pairs_at_one_value = [pair for names in names_by_value for pair in itertools.combinations(names.values(), 2)]
    options.setdefault("pairs", pairs_at_one_value)
    return Sweep(monte_carlo(model, estimators, **options), setting, setting_values, tuple(names_by_value))


def _checked_setting(values: Mapping[str, Iterable[Any]]) -> tuple[str, tuple[Any, ...]]:
    """The setting's name, and its values as plain Python objects."""
    if not isinstance(values, Mapping) or len(values) != 1:
        raise ValueError('values must name one setting and its values, such as {"sigma": [0.5, 1, 2]}.')
    (setting,) = values
    plain_values = tuple(value.item() if hasattr(value, "item") else value for value in values[setting])
    if not plain_values or len(set(plain_values)) < len(plain_values):
        raise ValueError(f"Give at least one value of {setting}, and none twice.")
    return setting, plain_values


def _labels(values: Sequence[Hashable]) -> list[str]:
    """The values as short texts, or in full if two would look the same."""
    short = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    if len(set(short)) == len(short):
        return short
    return [f"{value}" for value in values]


def _by_name(built: Mapping[str, AnyEstimator] | AnyEstimator) -> Mapping[str, AnyEstimator]:
    if isinstance(built, Mapping):
        return built
    return {getattr(built, "__name__", type(built).__name__): built}
