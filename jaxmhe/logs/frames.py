"""The even grid of a pandas index of times, by the rules for a file's time column."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmhe.logs.dialect import AUTOMATIC
from jaxmhe.logs.timing.dates import SECOND
from jaxmhe.logs.timing.grid import StampedRows
from jaxmhe.logs.timing.sampling import put_on_grid
from jaxmhe.logs.timing.scale import TimeScale


@dataclass(frozen=True, eq=False)
class IndexGrid:
    """An index with its holes filled."""

    index: pd.Index  # of the same type, zone and name; the given stamps stay as they are
    slots: np.ndarray  # each given row's position in it
    notes: list[str]  # what was filled in or assumed; they count the rows from 0


def grid_of_index(index: pd.Index) -> IndexGrid | None:
    """Put an index of dates, periods or durations on an even grid. Any other kind of index gives None.

    Raises:
        ValueError: If it has no grid, as a time is missing, repeats or runs backward, or the times are too uneven.
    """
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return None
    _require_rising(index)
    rows = np.arange(len(index))
    if len(index) < 2 or _is_range(index):
        return IndexGrid(index, rows, [])

    notes: list[str] = []
    try:
        stamps = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        is_dated = isinstance(stamps, pd.DatetimeIndex)
        scale = TimeScale("date", SECOND, stamps.tz) if is_dated else TimeScale("clock", SECOND)
        ticks = stamps.as_unit("ns").astype("int64").to_numpy()
        values, grid = put_on_grid(StampedRows(ticks, rows, np.zeros((len(rows), 1))), scale, AUTOMATIC, notes)
    except ValueError as error:
        raise ValueError(f"{_without_flags(str(error))} Correct the index, or resample the data.") from None

    filled = scale.to_column(grid.ticks) if is_dated else grid.ticks.astype("timedelta64[ns]")
    slots = np.flatnonzero(~np.isnan(values[:, 0]))
    return IndexGrid(pd.Index(filled).astype(index.dtype).rename(index.name), slots, list(map(_without_flags, notes)))


def _require_rising(index: pd.Index) -> None:
    if index.hasnans:
        raise ValueError(f"The index has no time (NaT) at row {index.isna().argmax()}. Drop such rows.")
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(f"The index runs backward at row {row}, to {index[row]}. Put it in order with sort_index().")
    if index.has_duplicates:
        row = int(index.duplicated().argmax())
        raise ValueError(f"The index repeats {index[row]} at row {row}. Merge such rows, as groupby(level=0) can.")


def _is_range(index: pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) -> bool:
    """Whether pandas itself knows the index to be regular. Periods have a `freq` even where some are missing."""
    if isinstance(index, pd.PeriodIndex):
        return index.equals(pd.period_range(index[0], periods=len(index)))
    return index.freq is not None


def _without_flags(message: str) -> str:
    """Drop the sentences that advise on the command's flags."""
    return " ".join(sentence for sentence in re.split(r"(?<=\.) ", message) if "--" not in sentence)
