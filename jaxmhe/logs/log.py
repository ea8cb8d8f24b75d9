"""A file as evenly spaced samples of an output and its inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmhe.logs.columns import Request, Table, usable_scales
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.tables.matlab import read_matlab
from jaxmhe.logs.tables.source import format_of, opened
from jaxmhe.logs.tables.text import read_text
from jaxmhe.logs.tables.workbook import read_workbook
from jaxmhe.logs.timing.grid import Grid, advanced, on_grid
from jaxmhe.logs.wording import counted, quoted

_READERS = {"text": read_text, "workbook": read_workbook, "matlab": read_matlab}


@dataclass(frozen=True, eq=False)
class Log:
    """Evenly spaced samples from a file, with notes for its user on how they were read."""

    y: NDArray[np.float64]  # (time,), NaN for a gap
    u: NDArray[np.float64]  # (time, inputs), finite
    y_name: str
    u_names: tuple[str, ...]
    time_name: str | None = None
    time: pd.Series | None = None
    sample_time: float | None = None  # in seconds, or in the unit of a column of plain numbers
    notes: tuple[str, ...] = ()
    _grid: Grid | None = field(default=None, repr=False)
    scale: NDArray[np.float64] | None = None  # (time,), positive, if a column was named for it

    def future_time(self, steps: int) -> pd.Series | None:
        """The stamps of the `steps` samples after the last, if the log has a sample time."""
        grid = self._grid
        if grid is None or grid.step is None:
            return None
        last, offsets = grid.ticks[-1:], grid.step * np.arange(1, steps + 1)
        if last.dtype.kind == "i" and last[0] + grid.step * steps >= 2.0**63:
            raise ValueError(f"{steps:,} steps run past the last time that can be written. Forecast fewer steps.")
        return grid.scale.column(advanced(last, offsets), self.time_name)

    def plot_time(self) -> np.ndarray:
        """An axis for plots: dates, numbers, or the sample index if there is no time column."""
        return np.arange(len(self.y)) if self._grid is None else self._grid.scale.axis(self._grid.ticks)


def read_log(
    source: str | Path,
    y: str | None,
    u: Sequence[str] = (),
    time: str | None = None,
    dialect: Dialect = AUTOMATIC,
    *,
    scale: str | None = None,
) -> Log:
    """Read a text, xlsx or .mat file, or standard input for '-'. Columns are names, or numbers from 1.

    Whatever is wrong with the file or the choices raises a ValueError that gives the cause and the remedy.
    """
    table = _read_table(source, Request(y, tuple(u), time, scale=scale), dialect)
    if scale is not None:
        table.values[:, -1] = usable_scales(table.values[:, 0], table.values[:, -1], table.names[-1], table.rows)
    values, grid, time_notes = (table.values, None, []) if time is None else on_grid(table, dialect)
    y_name, u_names = table.names[0], table.names[1:]
    _check_filled(values, table.names)
    notes = table.notes + time_notes
    if gaps := int(np.isnan(values[:, 0]).sum()):
        notes.append(f"{quoted(y_name)} has {counted(gaps, 'gap')} in {len(values):,} samples.")
    output, inputs = values[:, 0].copy(), _held(values[:, 1:], u_names, notes)
    inputs, u_names, scales = inputs[:, : len(u)], u_names[: len(u)], None if scale is None else inputs[:, -1]
    if grid is None:
        return Log(output, inputs, y_name, u_names, notes=tuple(notes), scale=scales)
    sample_time = None if grid.step is None else float(f"{grid.step / grid.scale.per_second:.12g}")
    stamps = grid.scale.column(grid.ticks, table.time_name)
    return Log(output, inputs, y_name, u_names, table.time_name, stamps, sample_time, tuple(notes), grid, scales)


def read_inputs(source: str | Path, u: Sequence[str], dialect: Dialect = AUTOMATIC) -> NDArray[np.float64]:
    """A file of future inputs as (rows, inputs). An empty cell holds the value above it."""
    table = _read_table(source, Request(None, tuple(u), None, wants_output=False), dialect)
    _check_filled(table.values, table.names)
    return _held(table.values, table.names, [])


def _read_table(source: str | Path, request: Request, dialect: Dialect) -> Table:
    with opened(source) as stream:
        read = _READERS[format_of(stream.read(128))]
        stream.seek(0)
        return read(stream, request, dialect)


def _check_filled(values: NDArray[np.float64], names: Sequence[str]) -> None:
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"Column {quoted(name)} holds no numbers. Choose another column, or check --missing.")


def _held(inputs: NDArray[np.float64], names: Sequence[str], notes: list[str]) -> NDArray[np.float64]:
    """Inputs with each missing value replaced by the last one known, or by the first at the start."""
    held = np.empty(inputs.shape)
    for position, (name, column) in enumerate(zip(names, inputs.T, strict=True)):
        held[:, position] = pd.Series(column).ffill().bfill()
        if count := int(np.isnan(column).sum()):
            start = ", taking its first value for those at the start" if np.isnan(column[0]) else ""
            notes.append(f"Held input {quoted(name)} over {counted(count, 'sample')}{start}.")
    return held
