"""Turning a long table, which has a row for each value and a column of tags, into one row for each sample."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmhe.logs.columns import ColumnRequest, match_names
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.numbers import find_decimal_mark, has_numbers
from jaxmhe.logs.table import Table
from jaxmhe.logs.timing.grid import Grid, StampedRows
from jaxmhe.logs.timing.merging import merge_by_slot, merge_into_bins, merge_repeats
from jaxmhe.logs.timing.sampling import in_time_order
from jaxmhe.logs.timing.time_column import TimeColumn, read_time_column
from jaxmhe.logs.wording import counted, listed, quoted

_SCAN_LENGTH = 0.25  # of a step: a logger polls its tags one after another, within this time


def split_by_tag(table: Table, request: ColumnRequest) -> list[Table]:
    """Make a table of one column for each requested tag, in the request's order."""
    tags, *other_labels = table.labels
    try:
        if not request.y and not request.every_column:
            raise ValueError(f"Choose the output with --y. The tags are {listed(tags.texts, numbered=False)}.")
        codes = match_names(request.series, tags.texts, "tag")
    except ValueError as error:
        origin = f" A tag here is {quoted(tags.name)}." if len(table.tag_names) > 1 else ""
        raise ValueError(f"{error}{origin}") from None
    if request.every_column:
        codes = [code for code, text in enumerate(tags.texts) if text and code not in codes] + codes

    decimal = table.decimal or find_decimal_mark(map(str, table.columns[0][:CHUNK_ROWS]))
    table = replace(table, labels=other_labels, decimal=decimal)
    indices = pd.Series(tags.codes).groupby(tags.codes).indices
    return [replace(table.select(np.asarray(indices[code])), names=(tags.texts[code],)) for code in codes]


def require_equal_rows(tables: list[Table]) -> None:
    """Refuse tags that cannot be paired without stamps: the first value of each, then the second, and so on."""
    if len({len(table.rows) for table in tables}) > 1:
        sizes = ", ".join(f"{quoted(table.names[0])} has {len(table.rows):,}" for table in tables[:30])
        raise ValueError(
            f"The tags differ in their number of rows: {sizes}. Give --time, to pair them by their stamps."
        )


def sample_input(table: Table, output_times: TimeColumn, grid: Grid, dialect: Dialect, notes: list[str]) -> np.ndarray:
    """Sample an input's tag on the output's grid with a zero-order hold. Before its first value it is NaN."""
    stamped = _read_tag(table, output_times, dialect, notes)
    values = stamped.values[:, 0]
    name = quoted(table.names[0])
    delay = _polling_delay(stamped, grid)
    if stamped.ticks[0] > grid.ticks[-1] + delay:
        raise ValueError(f"The tag {name} starts after the output ends. Export both for the same period.")

    latest = np.searchsorted(stamped.ticks, grid.ticks + delay, "right") - 1  # for each sample; −1 if there is none
    held = np.where(latest >= 0, values[latest], np.nan)
    repeats = int(np.count_nonzero((latest[1:] == latest[:-1]) & (latest[1:] >= 0)))
    if repeats:
        notes.append(f"Held input {name} at its latest value over {counted(repeats, 'sample')}.")

    has_equal_bins = grid.calendar is None or grid.calendar.unit == "day"
    if dialect.resample and grid.step and has_equal_bins:
        merged = merge_into_bins(stamped, grid, dialect.duplicates, periods=())[:, 0]
        return np.where(np.isnan(merged), held, merged)
    if (np.diff(latest) > 1).any():
        notes.append(f"Tag {name} has values between the samples, which were not used. --resample takes their mean.")
    return held


def sample_sensor(table: Table, output_times: TimeColumn, grid: Grid, dialect: Dialect, notes: list[str]) -> np.ndarray:
    """Put each reading of a further sensor's tag at the nearest sample. It counts once: the other samples are gaps."""
    if not has_numbers(table.columns[0]):
        return np.full(len(grid.ticks), np.nan)
    stamped = _read_tag(table, output_times, dialect, notes)
    name = quoted(table.names[0])
    slots = grid.nearest_slots(stamped.ticks)
    outside = int((slots < 0).sum())
    if outside:
        notes.append(f"Tag {name} has {counted(outside, 'value')} before or after the samples, which were not used.")
    shared = int((np.bincount(slots[slots >= 0]) > 1).sum())
    if shared:
        notes.append(f"Tag {name} has several values at {counted(shared, 'sample')}; took their mean.")
    return merge_by_slot(stamped.values, slots, len(grid.ticks), "mean", dialect.periods)


def _read_tag(table: Table, output_times: TimeColumn, dialect: Dialect, notes: list[str]) -> StampedRows:
    """Read a tag's stamps as the output's were read, and keep one value for each, in order."""
    tag_notes: list[str] = []
    times = read_time_column(table, dialect, tag_notes, like=output_times)
    stamped = in_time_order(times, dialect.sort, tag_notes)
    stamped = stamped.select(~stamped.is_blank)
    stamped = merge_repeats(stamped, dialect.duplicates or "last", dialect.periods, tag_notes)
    notes += [f"Tag {quoted(table.names[0])}: {note}" for note in tag_notes]
    return stamped


def _polling_delay(stamped: StampedRows, grid: Grid) -> float:
    """How many ticks late a value may be and still belong to a sample. It is 0 unless one scan polls both."""
    if len(grid.ticks) < 2 or not grid.step:
        return 0
    slots = grid.nearest_slots(stamped.ticks)
    lags = (stamped.ticks - grid.ticks[slots])[slots >= 0] / grid.step
    scan_lags = lags[np.abs(lags) <= _SCAN_LENGTH]
    if len(scan_lags) < min(5, len(grid.ticks)):
        return 0

    spread = np.ptp(np.quantile(scan_lags, [0.2, 0.8]))
    is_steady = spread < _SCAN_LENGTH / 5  # stamps at random would spread six times as far
    values_on_grid = np.count_nonzero(np.abs(lags) <= 0.5)
    is_mostly_in_scan = len(scan_lags) >= max(0.9 * values_on_grid, 10)
    if not (is_steady or is_mostly_in_scan):
        return 0
    delay = _SCAN_LENGTH * grid.step
    return round(delay) if grid.ticks.dtype.kind == "i" else delay
