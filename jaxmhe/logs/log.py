"""A file as evenly spaced samples of an output and its inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmhe.logs import doubts, tags
from jaxmhe.logs.columns import Request, Table, requested, usable_scales
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.tables.formats import read_table
from jaxmhe.logs.timing.grid import Grid
from jaxmhe.logs.timing.joining import joined_name
from jaxmhe.logs.timing.readings import read_times
from jaxmhe.logs.timing.sampling import on_grid
from jaxmhe.logs.wording import counted, quoted


@dataclass(frozen=True, eq=False)
class Log:
    """Evenly spaced samples from a file, with notes for its user on how they were read."""

    y: NDArray[np.float64]  #: (time,), or (time, outputs) if a list of them was asked for; NaN for a gap
    u: NDArray[np.float64]  #: (time, inputs), finite
    y_name: str  #: the output's column
    u_names: tuple[str, ...]  #: the inputs' columns
    time_name: str | None = None  #: what the output calls the time column
    time: pd.Series | None = None  #: each sample's stamp, if there is a time column
    sample_time: float | None = None  #: in seconds, or in the unit of a column of plain numbers
    notes: tuple[str, ...] = ()  #: what was assumed or repaired in reading
    _grid: Grid | None = field(default=None, repr=False)
    scale: NDArray[np.float64] | None = None  #: (time,), positive, if a column was named for it
    _columns: Request | None = field(default=None, repr=False)  # the time, tag and value, as the file names them
    y_names: tuple[str, ...] = ()  #: of all outputs; `y_name` is the first

    def future_time(self, steps: int) -> pd.Series | None:
        """The stamps of the `steps` samples after the last, if the log has a sample time."""
        grid = self._grid
        return None if grid is None or grid.step is None else grid.scale.column(grid.following(steps), self.time_name)

    def plot_time(self, steps: int = 0) -> np.ndarray:
        """An axis for plots, with `steps` more samples: dates, numbers, or the index if there is no time column."""
        grid = self._grid
        if grid is None or (steps and grid.step is None):
            return np.arange(len(self.y) + steps)
        return grid.scale.axis(np.r_[grid.ticks, grid.following(steps)] if steps else grid.ticks)


def read_log(
    source: str | Path,
    y: str | Sequence[str] | None,
    u: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    dialect: Dialect = AUTOMATIC,
    *,
    scale: str | None = None,
    tag: str | None = None,
    value: str | None = None,
) -> Log:
    """Read a text, xlsx, .mat or Parquet file, or standard input for '-'. Columns are names, or numbers from 1.

    Several `time` columns are joined. In a long table, `tag` and `value` are columns, and the series are tags.
    A list as `y` gives a column for each of several sensors, which need not be measured at the same samples.
    Whatever is wrong with the file or the choices raises a ValueError that gives the cause and the remedy.
    """
    log = read_request(source, requested(y, u, time, scale, tag, value), dialect)
    return log if isinstance(y, str | None) else replace(log, y=log.y.reshape(len(log.y), -1))


def read_request(source: str | Path, request: Request, dialect: Dialect, strict: bool = False) -> Log:
    """With `strict`, a flag that has no effect is an error and not a note."""
    idle = dialect.idle_without(request.time, strict)
    table = read_table(source, request, dialect, strict)
    notes, outputs = idle + table.notes, request.outputs
    parts = [replace(table, outputs=outputs)] if request.tag is None else tags.by_tag(table, request)
    for part in parts:
        _check_filled(part.values, part.names, part.outputs)
    parts = [tags.side_by_side(parts)] if len(parts) > 1 and not request.time else parts
    names = tuple(name for part in parts for name in part.names)
    if request.scale is not None:
        last = parts[-1]
        measured = np.fmax.reduce(last.values[:, :outputs], 1) if len(parts) == 1 else np.zeros(len(last.rows))
        last.values[:, -1] = usable_scales(measured, last.values[:, -1], names[-1], last.rows)
    if request.time:
        values, grid = _sampled(parts, outputs, dialect, notes)
        _check_filled(values, names, outputs)
    else:
        values, grid = parts[0].values, None
        notes += doubts.about_unused_columns(parts[0], dialect)
    for name, gaps in zip(names, np.isnan(values[:, :outputs]).sum(0).tolist(), strict=False):
        told = counted(gaps, "gap") if outputs == 1 else counted(len(values) - gaps, "reading")
        notes += [f"{quoted(name)} has {told} in {len(values):,} samples."] * (gaps > 0)
    held, count = _held(values[:, outputs:], names[outputs:], notes), len(request.u)
    tag, value = (None, None) if request.tag is None else (table.labels[0].column, table.names[0])
    columns = Request(None, (), table.time_names if request.time else (), tag=tag, value=value)
    y, u_names = (values[:, :outputs] if request.others else values[:, 0]).copy(), names[outputs : outputs + count]
    log = Log(y, held[:, :count], names[0], u_names, notes=tuple(notes), _columns=columns, y_names=names[:outputs])
    log = log if request.scale is None else replace(log, scale=held[:, -1])
    if grid is None:
        return log
    name, seconds = joined_name(columns.time), grid.step and float(f"{grid.step / grid.scale.per_second:.12g}")
    return replace(log, time_name=name, time=grid.scale.column(grid.ticks, name), sample_time=seconds, _grid=grid)


def read_inputs(source: str | Path, u: Sequence[str], dialect: Dialect = AUTOMATIC) -> NDArray[np.float64]:
    """A file of future inputs as (rows, inputs). An empty cell holds the value above it."""
    table = read_table(source, Request(None, tuple(u), wants_output=False), dialect)
    _check_filled(table.values, table.names)
    return _held(table.values, table.names, [])


def has_pace(log: Log, sample_time: float | None) -> bool:
    """Whether a log's sample time is within 5% of this one, which for serial dates may be in days."""
    if not log.sample_time or not sample_time:
        return True
    units = (1, 86_400) if log._grid is not None and log._grid.scale.kind == "serial" else (1,)
    return any(abs(log.sample_time / (sample_time * unit) - 1) <= 0.05 for unit in units)


def _sampled(parts: list[Table], outputs: int, dialect: Dialect, notes: list[str]) -> tuple[np.ndarray, Grid]:
    """Several parts are tags with stamps of their own. The output that has the most makes the grid."""
    leader = max(parts[:outputs], key=lambda part: len(part.rows))
    reading = read_times(leader, dialect, notes)
    warnings = doubts.about_tags(leader, reading.stamped)
    try:
        values, grid = on_grid(reading, dialect, notes)
    except ValueError as error:
        raise ValueError(f"{warnings[0].removeprefix('Warning: ')} Otherwise: {error}" if warnings else error) from None
    notes += warnings
    columns = [
        values
        if part is leader
        else (tags.at_samples, tags.at_nearest)[j < outputs](part, reading, grid, dialect, notes)
        for j, part in enumerate(parts)
    ]
    return np.column_stack(columns), grid


def _check_filled(values: NDArray[np.float64], names: Sequence[str], outputs: int = 0) -> None:
    """Of the first `outputs` columns, one with numbers is enough: a slow sensor may have none in a short log."""
    spared = 0 if np.isnan(values[:, :outputs]).all() else outputs
    for name, column in zip(names[spared:], values.T[spared:], strict=True):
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
