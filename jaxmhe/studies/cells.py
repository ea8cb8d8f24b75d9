"""The result of a grid."""

import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmhe.studies import overall
from jaxmhe.studies.result import Study, colours
from jaxmhe.studies.settings import Setting
from jaxmhe.studies.statistics import metric_heading

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Places = tuple[int, ...]  #: of a cell's values, in each setting

#: The columns of the table that no setting may take.
COLUMNS = ("estimator", "mse_se", "difference", "difference_se", "non_finite", "unconverged", *overall.LABELS)
_MAX_PANELS = 36


class Grid(Mapping[tuple[Any, ...], Study]):
    """Each cell's `Study`, by its values: `cells[3, 10]`. With one setting, `cells[3]` serves too."""

    def __init__(
        self, _settings: Sequence[Setting], _studies: Mapping[Places, Study], _colours: dict[str, str] | None = None
    ) -> None:
        self._settings = tuple(_settings)
        self._studies = dict(_studies)
        self._names = list(dict.fromkeys(name for study in self._studies.values() for name in study))
        self._colours = _colours or colours(self._names)
        for study in self._studies.values():
            study._colours = self._colours

    @property
    def settings(self) -> dict[str, tuple[Any, ...]]:
        """The values of each setting, in the order given."""
        return {setting.name: setting.values for setting in self._settings}

    def __getitem__(self, values: Any) -> Study:
        is_bare = len(self._settings) == 1 and self._settings[0].place(values) is not None
        given = (values,) if is_bare or not isinstance(values, tuple) else values
        places = tuple(setting.place(value) for setting, value in zip(self._settings, given, strict=False))
        if len(given) != len(self._settings) or None in places:
            raise KeyError(values)
        return self._studies[places]  # pyright: ignore[reportArgumentType]

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return itertools.product(*(setting.values for setting in self._settings))

    def __len__(self) -> int:
        return len(self._studies)

    def __repr__(self) -> str:
        sizes = " × ".join(f"{len(setting.values)} {setting.name}" for setting in self._settings)
        return f"Grid of {sizes}: {', '.join(self._names)}"

    def select(self, **values: Any) -> "Grid":
        """Keep the cells in which some settings have given values, as in `cells.select(horizon=10)`.

        Args:
            **values: One value for each of those settings.

        Returns:
            A grid of those cells.
        """
        for name in values.keys() - self.settings.keys():
            raise ValueError(f"This grid has no setting {name!r}. It has: {', '.join(self.settings)}.")
        kept = [_places_of(setting, values) for setting in self._settings]
        settings = [setting.at(places) for setting, places in zip(self._settings, kept, strict=True)]
        new_places = itertools.product(*(range(len(places)) for places in kept))
        studies = [self._studies[cell] for cell in itertools.product(*kept)]
        return Grid(settings, dict(zip(new_places, studies, strict=True)), self._colours)

    def to_frame(self, baseline: str | None = None) -> "pd.DataFrame":
        """Tabulate `Study.summary` for each cell.

        It adds the means over all steps of `coverage`, `state_mse` and `nees`, the share of `unconverged` estimates,
        and the count of `non_finite` runs.

        Args:
            baseline: The name of an estimator. The paired differences from it, in the same cell, are then added.

        Returns:
            A row for each cell and estimator, and a column for each setting.
        """
        import pandas as pd

        self._require_baseline(baseline)
        rows = []
        for cell, study in self._studies.items():
            at = {setting.name: setting.entries[place] for setting, place in zip(self._settings, cell, strict=True)}
            for name in study:
                figures = overall.figures(study, name, baseline)
                rows.append(at | {"estimator": name} | {_heading(key, at): figures[key] for key in figures})
        return pd.DataFrame(rows)

    def plot(
        self,
        quantity: str = "mse",
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        baseline: str | None = None,
        relative: bool = False,
    ) -> "Axes":
        """Plot a figure over the grid.

        If one setting varies, each estimator has a curve. If more do, the first two are the rows and columns of heat
        maps: one for each estimator, and for each value of any others. A difference within two standard errors of 0 is
        written in brackets.

        Args:
            quantity: A figure of `to_frame`, or a metric's name.
            ax: The axes to draw on, or one for each heat map; by default those of a new pyplot figure.
            baseline: The name of an estimator. The differences from its figure are then drawn.
            relative: Whether to divide by the baseline's figure, in place of subtracting it.

        Returns:
            The axes, or those of the first heat map. Their `figure` holds all.
        """
        from jaxmhe.display import drawing, heat_maps

        self._require_baseline(baseline)
        comparison = overall.Comparison.of(quantity, baseline, relative, self._studies.values())
        tables = {name: self._table(name, comparison) for name in self._names if name != baseline}
        tables = {name: table for name, table in tables.items() if not np.isnan(table[0]).all()}
        if not tables:
            raise ValueError(f"Cannot plot {quantity!r}: no estimator has it, other than any baseline.")

        varied = [setting for setting in self._settings if len(setting.values) > 1] or [self._settings[0]]
        if len(varied) == 1:
            (panel,) = [drawing.axes_or_new(None)] if ax is None else drawing.given_panels(ax, 1)
            overall.draw_curves(panel, varied[0], tables, self._colours, comparison)
            return panel

        rows, columns, *others = varied
        titles = [cell_name(others, cell) for cell in itertools.product(*(other.order for other in others))]
        if len(tables) * len(titles) > _MAX_PANELS:
            raise ValueError(
                f"That would be {len(tables) * len(titles)} heat maps, and {_MAX_PANELS} fit in a figure. Fix a "
                f"setting first, as in cells.select({others[-1].name if others else columns.name}=…).plot()."
            )
        maps = []
        for name, table in tables.items():
            in_order = table.reshape(2, *(len(setting.values) for setting in varied))
            in_order = in_order[np.ix_(range(2), *(setting.order for setting in varied))]
            by_map = np.moveaxis(in_order.reshape(*in_order.shape[:3], -1), -1, 0)
            for title, (values, se) in zip(titles, by_map, strict=True):
                maps.append(heat_maps.Map(f"{name}, {title}" if title else name, values, se))
        scales = [heat_maps.Scale(each.name, [each.labels[place] for place in each.order]) for each in (rows, columns)]
        across = len(titles) if others else len(maps)
        return heat_maps.draw(ax, maps, *scales, label=comparison.label, centre=comparison.centre, across=across)

    def _require_baseline(self, baseline: str | None) -> None:
        for cell, study in self._studies.items():
            if baseline is not None and baseline not in study:
                raise ValueError(
                    f"baseline is {baseline!r}, which is none of the estimators of the cell "
                    f"{cell_name(self._settings, cell)}: {', '.join(study)}."
                )

    def _table(self, name: str, comparison: overall.Comparison) -> np.ndarray:
        """One estimator's figure in each cell, and below it the standard error."""
        return np.transpose([comparison.of_estimator(study, name) for study in self._studies.values()])


def cell_name(settings: Sequence[Setting], cell: Places) -> str:
    return ", ".join(f"{setting.name}={setting.labels[place]}" for setting, place in zip(settings, cell, strict=True))


def _heading(figure: str, settings: Container[str]) -> str:
    """A metric with the name of a setting gives way, together with its standard error."""
    metric = figure.removesuffix("_se")
    return metric_heading(metric_heading(metric, settings) + figure.removeprefix(metric), settings)


def _places_of(setting: Setting, selected: Mapping[str, Any]) -> Sequence[int]:
    if setting.name not in selected:
        return range(len(setting.values))
    place = setting.place(selected[setting.name])
    if place is None:
        raise ValueError(
            f"{setting.name} has no value {selected[setting.name]!r} in this grid. It has: {', '.join(setting.labels)}."
        )
    return [place]
