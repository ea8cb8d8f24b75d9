"""Long tables, which have a row for each value and a column of tags, as one row for each sample."""

from dataclasses import replace

import numpy as np

from jaxmhe.logs.columns import Request, Table, placed
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.timing.grid import Grid, Stamped
from jaxmhe.logs.timing.merging import in_cells, without_repeats
from jaxmhe.logs.timing.readings import Reading, read_times
from jaxmhe.logs.timing.sampling import in_order
from jaxmhe.logs.wording import counted, listed, quoted

_SAME_SCAN = 0.25  # of a step: a logger polls its tags one after another


def by_tag(table: Table, request: Request) -> list[Table]:
    """A table of one column for the output's tag, and for each of the others."""
    _, texts, codes = table.labels[0]
    if request.y is None:
        raise ValueError(f"Choose the output with --y. The tags are {listed(texts, numbered=False)}.")
    return [replace(table.part(codes == code), names=(texts[code],)) for code in placed(request.series, texts, "tag")]


def side_by_side(tables: list[Table]) -> Table:
    """Without stamps, the tags are paired in their order."""
    if len({len(table.rows) for table in tables}) > 1:
        sizes = ", ".join(f"{quoted(table.names[0])} has {len(table.rows):,}" for table in tables)
        raise ValueError(
            f"The tags differ in their number of rows: {sizes}. Give --time, to pair them by their stamps."
        )
    names = tuple(table.names[0] for table in tables)
    return replace(tables[0], names=names, values=np.hstack([table.values for table in tables]))


def at_samples(table: Table, output: Reading, grid: Grid, dialect: Dialect, notes: list[str]) -> np.ndarray:
    """An input's tag at the output's samples: its latest value, or NaN before its first."""
    ticks, _, values, _ = stamped = _stamped(table, output, dialect, notes)
    name, step = quoted(table.names[0]), grid.step or 0
    if ticks[0] > grid.ticks[-1] + (slack := _slack(stamped, grid)):
        raise ValueError(f"The tag {name} starts after the output ends. Export both for the same period.")
    latest = np.searchsorted(ticks, grid.ticks + slack, "right") - 1
    found = np.where(latest >= 0, values[latest, 0], np.nan)
    if held := np.count_nonzero((latest[1:] == latest[:-1]) & (latest[1:] >= 0)):
        notes.append(f"Held input {name} at its latest value over {counted(int(held), 'sample')}.")
    if dialect.resample and step and (grid.calendar is None or grid.calendar.unit == "day"):
        means = in_cells(ticks, values[:, 0], grid, dialect, is_output=False)
        return np.where(np.isnan(means), found, means)
    if (np.diff(latest) > 1).any():
        notes.append(f"Tag {name} has values between the samples, which were not used. --resample takes their mean.")
    return found


def at_nearest(table: Table, output: Reading, grid: Grid, dialect: Dialect, notes: list[str]) -> np.ndarray:
    """A further sensor's tag. Each reading counts once, at the nearest sample, and the other samples are gaps."""
    ticks, _, values, _ = _stamped(table, output, dialect, notes)
    times, due = (ticks - grid.ticks[0]).astype(float), (grid.ticks - grid.ticks[0]).astype(float)
    inside = np.abs(times - times.clip(0, due[-1])) <= (grid.step or 0) / 2
    places = np.searchsorted((due[1:] + due[:-1]) / 2, times[inside])
    counts, name = np.bincount(places, minlength=len(due)), quoted(table.names[0])
    if outside := int((~inside).sum()):
        notes.append(f"Tag {name} has {counted(outside, 'value')} before or after the samples, which were not used.")
    if (counts > 1).any():
        notes.append(f"Tag {name} has several values at {counted(int((counts > 1).sum()), 'sample')}; took their mean.")
    return np.bincount(places, values[inside, 0], len(due)) / np.where(counts, counts, np.nan)


def _stamped(table: Table, output: Reading, dialect: Dialect, notes: list[str]) -> Stamped:
    """A tag's values in order, with its stamps read as the output's were."""
    output.reader.rewind(output.stamped.ticks)
    own: list[str] = []
    stamped = in_order(read_times(table, dialect, own, output.reader), dialect.sort, own)
    stamped = stamped.part(~stamped.blank)
    stamped = without_repeats(stamped, replace(dialect, duplicates=dialect.duplicates or "last", wrap=None), own)
    notes += [f"Tag {quoted(table.names[0])}: {note}" for note in own]
    return stamped


def _slack(stamped: Stamped, grid: Grid) -> float:
    """How late a value may be and still belong to a sample: not at all, unless the tag is polled with the output."""
    if len(grid.ticks) < 2 or not grid.step:
        return 0
    ticks, due = stamped.ticks.astype(float), grid.ticks.astype(float)
    late = (ticks - due[np.searchsorted((due[1:] + due[:-1]) / 2, ticks)]) / grid.step
    near, within = late[np.abs(late) <= _SAME_SCAN], np.count_nonzero(np.abs(late) <= 0.5)
    if len(near) < min(5, len(due)):
        return 0
    is_tight = np.ptp(np.quantile(near, [0.2, 0.8])) < _SAME_SCAN / 5  # stamps at random would spread six times as far
    slack = _SAME_SCAN * grid.step * (is_tight or len(near) >= max(0.9 * within, 10))
    return round(slack) if grid.ticks.dtype.kind == "i" else slack
