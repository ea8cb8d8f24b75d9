"""Reading a file as evenly spaced samples of an output and its inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmhe.logs import exports, misreadings, tags
from jaxmhe.logs.columns import ColumnRequest, request_columns
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.numbers import has_numbers, is_text, positive_scales, read_numbers
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.formats import read_table
from jaxmhe.logs.timing.dates import SECONDS_PER_DAY
from jaxmhe.logs.timing.grid import Grid
from jaxmhe.logs.timing.joining import joined_name
from jaxmhe.logs.timing.sampling import in_time_order, put_on_grid
from jaxmhe.logs.timing.time_column import TimeColumn, read_time_column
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
    scale: NDArray[np.float64] | None = None  #: positive; (time,) from one column, or (time, outputs) from several
    _columns: ColumnRequest | None = field(default=None, repr=False)  # as the file names them; `y` includes the texts
    y_names: tuple[str, ...] = ()  #: of all outputs; `y_name` is the first
    _texts: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # an export's columns of text, by name

    def future_time(self, steps: int) -> pd.Series | None:
        """Continue the stamps past the last sample, as a forecast needs them.

        Args:
            steps: How many samples to go on for.

        Returns:
            Their stamps, in the form of `time`, or None if the log has no sample time.
        """
        grid = self._grid
        if grid is None or grid.step is None:
            return None
        return grid.scale.to_column(grid.next_ticks(steps), self.time_name)

    def plot_time(self, steps: int = 0) -> np.ndarray:
        """Make the time axis for a plot.

        Args:
            steps: How many samples to add after the last.

        Returns:
            Dates or numbers, or the samples' indices if there is no time column.
        """
        grid = self._grid
        if grid is None or (steps and grid.step is None):
            return np.arange(len(self.y) + steps)
        ticks = np.r_[grid.ticks, grid.next_ticks(steps)] if steps else grid.ticks
        return grid.scale.to_axis(ticks)


def read_log(
    source: str | Path,
    y: str | Sequence[str] | None,
    u: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    dialect: Dialect = AUTOMATIC,
    *,
    scale: str | Sequence[str] | None = None,
    tag: str | Sequence[str] | None = None,
    value: str | None = None,
) -> Log:
    """Read a text, xlsx, .mat or Parquet file as evenly spaced samples.

    Columns are chosen by name, or by number from 1.

    Args:
        source: The file, or "-" for standard input.
        y: The output's column; None takes the only one. A list gives `Log.y` a column for each of several sensors,
            which need not be measured at the same samples.
        u: The inputs' columns.
        time: The column of stamps, or several to be joined. Without it, the rows are taken as evenly spaced.
        dialect: Settings for what the file leaves ambiguous.
        scale: A column with the scale of each sample's noise, or a list with one for each output.
        tag: In a long table, the column that names the series. `y`, `u` and `scale` are then tags in it. The tags of
            several columns are joined, as in "temperature/A".
        value: In a long table, the column of values.

    Returns:
        The samples, with notes on what was assumed or repaired.

    Raises:
        ValueError: For whatever is wrong with the file or the choices. It gives the cause and the remedy.
    """
    log = read_request(source, request_columns(y, u, time, scale, tag, value), dialect)
    if y is None or isinstance(y, str):
        return log
    return replace(log, y=log.y.reshape(len(log.y), -1))  # a list of one output still gives a matrix


def read_inputs(source: str | Path, u: Sequence[str], dialect: Dialect = AUTOMATIC) -> NDArray[np.float64]:
    """Read the future inputs of a forecast. An empty cell holds the value above it.

    Args:
        source: A file in any format that `read_log` takes, or "-" for standard input.
        u: The inputs' columns, by name or by number from 1.
        dialect: Settings for what the file leaves ambiguous.

    Returns:
        An array of shape (rows, inputs).
    """
    table = read_table(source, ColumnRequest(u=tuple(u), wants_output=False), dialect)
    inputs = [read_numbers(series, dialect) for series in table.split()]
    values = _side_by_side(table, inputs).values
    _require_numbers(values.T, table.names, outputs=0)
    return _hold_inputs(values, table.names, notes=[])


def read_request(source: str | Path, request: ColumnRequest, dialect: Dialect, strict: bool = False) -> Log:
    """Do the work of `read_log`. With `strict`, a flag that has no effect is an error and not a note."""
    notes = dialect.idle_without(request.time, strict)
    table = read_table(source, request, dialect, strict)
    notes += table.notes

    outputs_and_texts, inputs = _read_series(table, request, dialect, notes)
    outputs = [part for part in outputs_and_texts if not is_text(part.columns[0])]
    texts = [part for part in outputs_and_texts if is_text(part.columns[0])]
    series = outputs + inputs
    names = tuple(part.names[0] for part in series)
    count = len(outputs)
    _require_numbers([part.columns[0] for part in series], names, count)
    if not (request.tag and request.time):  # or else each series has stamps of its own
        series = [replace(_side_by_side(outputs[0], series), outputs=count)]

    if request.time:
        values, times, grid = _sample_series(series, count, dialect, notes)
        _require_numbers(values.T, names, count)
        cells = [exports.sample_text(part, times, grid, dialect, notes) for part in texts]
    else:
        values = series[0].values
        grid = None
        cells = [part.columns[0].astype(object) for part in texts]
        notes += misreadings.unused_column_warnings(series[0], dialect)

    if count == 1 or not request.passes_text:
        notes += _gap_notes(values[:, :count], names[:count])
    y = values[:, :count] if count > 1 or request.passes_text else values[:, 0]
    u, scale = np.hsplit(_hold_inputs(values[:, count:], names[count:], notes), [len(request.u)])
    log = Log(
        y=y.copy(),
        u=u,
        y_name=names[0],
        y_names=names[:count],
        u_names=names[count : count + len(request.u)],
        scale=(scale if len(request.scale) > 1 else scale[:, 0]) if request.scale else None,
        notes=tuple(notes),
        _columns=ColumnRequest(
            y=tuple(part.names[0] for part in outputs_and_texts),
            time=table.time_names if request.time else (),
            tag=table.tag_names,
            value=table.names[0] if request.tag else None,
        ),
        _texts={part.names[0]: column for part, column in zip(texts, cells, strict=True)},
    )
    if grid is None:
        return log
    time_name = joined_name(table.time_names)
    stamps = grid.scale.to_column(grid.ticks, time_name)
    return replace(log, time_name=time_name, time=stamps, sample_time=grid.sample_time, _grid=grid)


def matches_sample_time(log: Log, sample_time: float | None) -> bool:
    """Whether a log's sample time is within 5% of this one, or either is unknown."""
    if not log.sample_time or not sample_time:
        return True
    candidates = [sample_time]
    if log._grid is not None and log._grid.scale.kind == "serial":  # for serial dates it may be given in days
        candidates.append(sample_time * SECONDS_PER_DAY)
    return any(abs(log.sample_time / seconds - 1) <= 0.05 for seconds in candidates)


def _read_series(
    table: Table, request: ColumnRequest, dialect: Dialect, notes: list[str]
) -> tuple[list[Table], list[Table]]:
    """Make a table of one column for each series: the outputs, and the inputs with the scales last."""
    series = tags.split_by_tag(table, request) if request.tag else table.split()
    if not request.time:
        tags.require_equal_rows(series)
    first_input = len(series) - len(request.u) - len(request.scale)
    if request.passes_text:
        outputs = exports.read_outputs(series[:first_input], request, dialect, notes)
    else:
        outputs = [read_numbers(part, dialect) for part in series[:first_input]]
    inputs = [read_numbers(part, dialect) for part in series[first_input:]]

    for index, scale in enumerate(inputs[len(request.u) :]):
        is_measured = True  # if the scale has stamps of its own, any of its values may meet a measurement
        if not (request.tag and request.time):
            sensors = outputs if len(request.scale) == 1 else [outputs[index]]
            is_measured = ~np.isnan([sensor.columns[0] for sensor in sensors]).all(axis=0)
        scale.columns[0] = positive_scales(scale.columns[0], is_measured, scale.names[0], scale.rows)
    return outputs, inputs


def _side_by_side(table: Table, series: list[Table]) -> Table:
    """Put equally long series on the rows of a table."""
    names = tuple(part.names[0] for part in series)
    return replace(table, names=names, columns=[part.columns[0] for part in series])


def _sample_series(
    series: list[Table], outputs: int, dialect: Dialect, notes: list[str]
) -> tuple[np.ndarray, TimeColumn, Grid]:
    """Put all series on one grid, which is that of the output with the most rows. Its stamps come back too."""
    leader = max(series[:outputs], key=lambda part: len(part.rows) if has_numbers(part.columns[0]) else 0)
    dialects = {id(part): replace(dialect, wrap=dialect.periods[index:]) for index, part in enumerate(series)}
    times = read_time_column(leader, dialect, notes)
    warnings = misreadings.mixed_series_warnings(leader, times.stamped)
    try:
        stamped = in_time_order(times, dialect.sort, notes)
        leader_values, grid = put_on_grid(stamped, times.reader.scale, dialects[id(leader)], notes)
    except ValueError as error:
        if warnings:  # mixed series are the likelier cause
            raise ValueError(f"{warnings[0].removeprefix('Warning: ')} Otherwise: {error}") from None
        raise ValueError(str(error)) from None
    notes += warnings

    columns = []
    for index, part in enumerate(series):
        if part is leader:
            columns.append(leader_values)
        elif index < outputs:
            columns.append(tags.sample_sensor(part, times, grid, dialects[id(part)], notes))
        else:
            columns.append(tags.sample_input(part, times, grid, dialects[id(part)], notes))
    return np.column_stack(columns), times, grid


def _require_numbers(columns: Sequence[np.ndarray] | np.ndarray, names: Sequence[str], outputs: int) -> None:
    """Refuse an empty column. Among the outputs one with numbers is enough, as a slow sensor may have none."""
    is_empty = [not has_numbers(column) for column in columns]
    first = 0 if all(is_empty[:outputs]) else outputs
    if any(is_empty[first:]):
        name = names[is_empty.index(True, first)]
        raise ValueError(f"Column {quoted(name)} holds no numbers. Choose another column, or check --missing.")


def _gap_notes(y: NDArray[np.float64], names: Sequence[str]) -> list[str]:
    """Count a lone output's gaps. Of several sensors count the readings, as a slow one is mostly gaps."""
    notes = []
    for name, column in zip(names, y.T, strict=True):
        gaps = int(np.isnan(column).sum())
        if gaps:
            amount = counted(gaps, "gap") if len(names) == 1 else counted(len(y) - gaps, "reading")
            notes.append(f"{quoted(name)} has {amount} in {len(y):,} samples.")
    return notes


def _hold_inputs(inputs: NDArray[np.float64], names: Sequence[str], notes: list[str]) -> NDArray[np.float64]:
    """Replace each missing input by the last one known, or at the start by the first."""
    held = np.empty(inputs.shape)
    for position, (name, column) in enumerate(zip(names, inputs.T, strict=True)):
        held[:, position] = pd.Series(column).ffill().bfill()
        missing = int(np.isnan(column).sum())
        if missing:
            at_start = ", taking its first value for those at the start" if np.isnan(column[0]) else ""
            notes.append(f"Held input {quoted(name)} over {counted(missing, 'sample')}{at_start}.")
    return held
