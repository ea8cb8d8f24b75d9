"""`clean`: check the arguments, put a pandas index on its grid, and clean one log or each column of a table."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast, overload

import numpy as np
from jaxtyping import Int

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.cleaning.export import CleanedTable, clean_columns
from jaxmhe.cleaning.modelling import Recipe
from jaxmhe.cleaning.report import counted
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.cleaning.run import Inputs, clean_log
from jaxmhe.cleaning.settings import Limits, Settings, checked_level, checked_limits, checked_sensitivity
from jaxmhe.display.progress import stages
from jaxmhe.learning.structure import checked_periods
from jaxmhe.models import series
from jaxmhe.models.armax import ARMAX, require_armax
from jaxmhe.screening.marks import Series

if TYPE_CHECKING:
    import pandas as pd

_FOR_STATE_SPACE = "Use StateSpaceMHE(model, horizon, prior).smooth(y, u), whose sensor_weight marks the spikes."


@overload
def clean(  # pyright: ignore[reportOverlappingOverload]
    y: "pd.DataFrame", u: Numbers | None = ..., model: ARMAX | None = ..., level: float = ..., **settings: Any
) -> Any: ...
@overload
def clean(
    y: Numbers, u: Numbers | None = ..., model: ARMAX | None = ..., level: float = ..., **settings: Any
) -> Cleaned: ...
def clean(  # pyright: ignore[reportInconsistentOverload]
    y: Numbers,
    u: Numbers | None = None,
    model: ARMAX | None = None,
    level: float = 0.9,
    *,
    limits: Limits | Mapping[Hashable, Limits] | None = None,
    sensitivity: float = 1.0,
    stuck: bool = True,
    habits: bool = True,
    fill: bool = True,
    period: int | Sequence[int] | None = None,
) -> Cleaned | CleanedTable:
    """Replace a log's spikes and fill its gaps, using the samples on both sides and the inputs.

    A reading is replaced only if the log's own habits cannot explain it. All others, and true jumps, are kept exactly.
    It does not run under `jit` or `vmap`.

    Args:
        y: The measurements. NaN is a gap, and so is a hole in a pandas index of times. Of a data frame with several
            columns, each is cleaned.
        u: The inputs, with a row for each row of `y`.
        model: By default one is fitted, with the spikes left out.
        level: The probability that the interval holds a replaced value.
        limits: The lowest and highest possible value, or None for either. A reading beyond them is replaced, and no
            result passes them. For a data frame it may be a dictionary by column.
        sensitivity: From 0, which keeps every spike, to 10. Above 1, smaller and more doubtful spikes are replaced.
        stuck: Whether to replace the runs in which the sensor is stuck.
        habits: Whether the log's rests, cycles and recurring events excuse a reading.
        fill: Whether to fill the gaps.
        period: The samples in a season's cycle, or a list of several; 0 for no season. By default they are looked for
            if the log has a long gap.

    Returns:
        The cleaned and the smoothed log, the interval, and the marks of spikes, jumps and stuck runs. A data frame with
            several columns gives a `CleanedTable` of those.
    """
    if model is not None and period is not None:
        raise ValueError("period is for a model that clean fits. A given model brings its own season, or none.")
    source = (
        Recipe(periods=checked_periods(period)) if model is None else require_armax(model, "clean", _FOR_STATE_SPACE)
    )
    if checks.is_traced(y, u, model, level, sensitivity):
        raise ValueError("clean cannot run under jit, vmap or grad, since it chooses a model. Call it on each log.")
    settings = Settings(
        level=checked_level(level), sensitivity=checked_sensitivity(sensitivity), stuck=stuck, habits=habits, fill=fill
    )
    if len(getattr(y, "columns", ())) > 1:
        return _clean_frame(cast("pd.DataFrame", y), u, source, settings, limits)
    if isinstance(limits, Mapping):
        raise ValueError("limits by column are for a data frame with several columns. Give a pair, such as (0, 100).")
    return _clean_series(y, u, source, settings._replace(limits=checked_limits(limits)))


class _Grid(NamedTuple):
    """The evenly spaced samples among which the user's rows lie."""

    labels: "pd.Index | None"
    slots: Int[np.ndarray, " row"]
    notes: tuple[str, ...] = ()

    @property
    def holes(self) -> int:
        return int(self.slots[-1]) + 1 - len(self.slots)

    def spread(self, values: Series) -> Series:
        spread = np.full(self.slots[-1] + 1, np.nan)
        spread[self.slots] = values
        return spread

    def inputs(self, u: Numbers | None, source: ARMAX | Recipe) -> Inputs:
        """The inputs, which hold their values over a hole."""
        checked = series.inputs(u, source.inputs if isinstance(source, ARMAX) else None, len(self.slots))
        return np.repeat(np.asarray(checked, float), np.diff(self.slots, append=self.slots[-1] + 1), axis=0)


def _grid(index: "pd.Index | None", rows: int) -> _Grid:
    as_given = _Grid(index, np.arange(rows))
    if index is None:
        return as_given
    from jaxmhe.logs.frames import grid_of_index

    try:
        grid = grid_of_index(index)
    except ValueError as error:
        return as_given._replace(notes=(f"The rows were taken as evenly spaced. {error}",))
    return as_given if grid is None else _Grid(grid.index, grid.slots)


def _clean_series(y: Numbers, u: Numbers | None, source: ARMAX | Recipe, settings: Settings) -> Cleaned:
    measured = np.array(series.output(y)[0], float)
    index = series.labels(y)
    grid = _grid(index, len(measured))
    with stages(None) as report:
        result = clean_log(grid.spread(measured), grid.inputs(u, source), source, settings, report)
    if not grid.holes:
        return dataclasses.replace(result, notes=result.notes + grid.notes, _index=index)
    note = (
        f"The index has holes, {counted(grid.holes, 'sample')} in all, which were taken as gaps. to_frame() has a row "
        "for each. They are not filled in the arrays, which keep to the rows that were given."
    )
    return dataclasses.replace(result, notes=(*result.notes, note), _index=grid.labels)._at(grid.slots, index)


def _clean_frame(
    frame: "pd.DataFrame",
    u: Numbers | None,
    source: ARMAX | Recipe,
    settings: Settings,
    limits: Limits | Mapping[Hashable, Limits] | None,
) -> CleanedTable:
    if frame.columns.has_duplicates:
        raise ValueError(f"Two columns are named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one of them.")
    frame = frame.infer_objects()
    names = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    if not names or not len(frame):
        raise ValueError("The data frame has no numbers to clean. Convert its columns with pandas.to_numeric.")
    by_name = limits if isinstance(limits, Mapping) else dict.fromkeys(names, limits)
    for name in by_name:
        if name not in names:
            raise ValueError(f"limits names {name!r}, which is not among the columns of numbers: {names}.")

    grid = _grid(frame.index, len(frame))
    results = clean_columns(
        {name: grid.spread(frame[name].to_numpy(float, na_value=np.nan)) for name in names},
        grid.inputs(u, source),
        source,
        {name: settings._replace(limits=checked_limits(by_name.get(name))) for name in names},
    )
    others = frame.drop(columns=names)
    notes = grid.notes
    if grid.holes:
        others = others.reindex(grid.labels)
        notes += (f"The index has holes, {counted(grid.holes, 'sample')} in all, which got rows of their own.",)
    columns = {name: dataclasses.replace(result, _index=grid.labels) for name, result in results.items()}
    return CleanedTable(columns, {name: column.array for name, column in others.items()}, notes, grid.labels)
