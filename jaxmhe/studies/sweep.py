"""A study over the values of one setting."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxmhe.models.protocol import Model
from jaxmhe.studies import overall
from jaxmhe.studies.options import AnyEstimator, PlantFunction
from jaxmhe.studies.result import Study, colours
from jaxmhe.studies.run import monte_carlo
from jaxmhe.studies.settings import Setting, by_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Value = TypeVar("Value")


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
        for value, study_names in zip(Setting(self.name, self.values).entries, self._study_names, strict=True):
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
        tables = {}
        for estimator in self._study_names[0]:
            if estimator != baseline:
                rows = table[table["estimator"] == estimator]
                tables[estimator] = np.array(np.broadcast_arrays(rows[column], rows.get(f"{column}_se", 0)), float)

        ax = drawing.axes_or_new(ax)
        setting = Setting(self.name, self.values)
        overall.draw_curves(ax, setting, tables, colours(self._study_names[0]), overall.Comparison(quantity, baseline))
        return ax


def sweep(
    model: Model | PlantFunction,
    build: Callable[[Value], Mapping[str, AnyEstimator] | AnyEstimator],
    values: Mapping[str, Iterable[Value]],
    *,
    fixed: Mapping[str, AnyEstimator] | None = None,
    **options: Any,
) -> Sweep:
    """Run one `monte_carlo` study of estimators at each value of a setting, all on the same draws.

    Estimators that differ only in numbers share one compiled body.

    Args:
        model: The model or the plant that makes the data.
        build: A function of one value that gives an estimator, or several by name.
        values: The name of the setting and its values, as in `{"sigma": [0.5, 1, 2]}`.
        fixed: Estimators that do not depend on the setting, by name. They run once.
        **options: The other arguments of `monte_carlo`.

    Returns:
        The study, and its figures by value.
    """
    if not isinstance(values, Mapping) or len(values) != 1:
        raise ValueError('values must name one setting and its values, such as {"sigma": [0.5, 1, 2]}.')
    setting = Setting.of(*next(iter(values.items())))
    fixed = dict(fixed or {})
    estimators = dict(fixed)
    names_by_value: list[dict[str, str]] = []
    for value, label in zip(setting.values, setting.labels, strict=True):
        built = by_name(build(value))
        study_names = {name: f"{name}, {setting.name}={label}" for name in built} | {name: name for name in fixed}
        names_by_value.append(study_names)
        if study_names.keys() != names_by_value[0].keys() or built.keys() & fixed.keys():
            raise ValueError("build must give the same names for every value, and none that is in fixed.")
        estimators |= {study_names[name]: estimator for name, estimator in built.items()}

    pairs_at_one_value = [pair for names in names_by_value for pair in itertools.combinations(names.values(), 2)]
    options.setdefault("pairs", pairs_at_one_value)
    study = monte_carlo(model, estimators, **options)
    study._colours = colours(dict.fromkeys([*names_by_value[0].values(), *study]))  # as in the sweep's own plot
    return Sweep(study, setting.name, setting.values, tuple(names_by_value))
