"""Reading a whole export, in which no column may stop the others: those that are text pass through unchanged."""

from dataclasses import replace

import numpy as np

from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import has_numbers, is_text, possible_marks, read_numbers
from jaxmhe.logs.table import Table
from jaxmhe.logs.timing.grid import Grid
from jaxmhe.logs.timing.merging import merge_by_slot
from jaxmhe.logs.timing.time_column import TimeColumn, read_time_column
from jaxmhe.logs.wording import counted, quoted

_INDEX_NAMES = ("1", "Unnamed: 0", "__index_level_0__")  # of a first column that has none; the last two are pandas'


def read_outputs(series: list[Table], request: ColumnRequest, dialect: Dialect, notes: list[str]) -> list[Table]:
    """Read each series of one column as numbers if that can be done, and otherwise leave it as text."""
    outputs = []
    causes = []
    for part in _with_distinct_names(series):
        cells = part.columns[0]
        is_words = request.every_column and is_text(cells) and not any(map(possible_marks, cells[cells != ""]))
        try:
            numbers = read_numbers(part, dialect)
        except ValueError as error:
            outputs.append(replace(part, columns=[cells.astype("T")]))
            causes += [] if is_words else [str(error)]
            continue
        is_status = is_words and has_numbers(numbers.columns[0])  # such as 'on' and 'off'
        if is_status or (request.every_column and not request.time and _is_clock(numbers)):
            outputs.append(replace(part, columns=[cells.astype("T")]))
        elif request.every_column and not request.tag and len(series) > 1 and _is_margin(numbers):
            notes.append(f"Left out the unnamed column {quoted(part.names[0])}, which is empty or numbers the rows.")
        else:
            outputs.append(numbers)

    if not any(has_numbers(part.columns[0]) for part in outputs):
        cause = causes[0] if causes else "Check --delimiter, --header-row and --missing."
        raise ValueError(f"No {'tag' if request.tag else 'column'} can be an output, as none holds numbers. {cause}")
    notes += causes
    return outputs


def sample_text(table: Table, output_times: TimeColumn, grid: Grid, dialect: Dialect, notes: list[str]) -> np.ndarray:
    """Put each text at the nearest sample. Of several, take one at the sample's own time, and the last of those."""
    stamped = output_times.stamped
    if table.tag_names:
        stamped = read_time_column(replace(table, columns=[]), dialect, [], like=output_times).stamped
    texts = table.columns[0][np.searchsorted(table.rows, stamped.rows)].astype(object)
    slots = np.where(texts != "", grid.nearest_slots(stamped.ticks), -1)
    own_slots = np.where(grid.ticks[slots] == stamped.ticks, slots, -1)

    sampled = np.full(len(grid.ticks), "", object)
    rule = "first" if dialect.duplicates == "first" else "last"
    for candidates in (slots, own_slots):
        indices = merge_by_slot(np.arange(len(texts)), candidates, len(sampled), rule)[:, 0]
        is_filled = ~np.isnan(indices)
        sampled[is_filled] = texts[indices[is_filled].astype(int)]
    lost = int(np.count_nonzero(table.columns[0] != "") - np.count_nonzero(sampled != ""))
    if lost:
        notes.append(f"Left out {counted(lost, 'text')} of {quoted(table.names[0])}, with no sample of their own.")
    return sampled


def _with_distinct_names(series: list[Table]) -> list[Table]:
    """Call the second of two columns that share a name 'name (2)', and so on."""
    by_name: dict[str, Table] = {}
    for part in series:
        name = part.names[0]
        copy = 1
        while name in by_name:
            copy += 1
            name = f"{part.names[0]} ({copy})"
        by_name[name] = replace(part, names=(name,))
    return list(by_name.values())


def _is_clock(series: Table) -> bool:
    """Whether a column looks like stamps, or a part of them. As floats, long stamps would lose digits."""
    is_part = len(series.time_names) > 1
    return series.names[0] in series.time_names and bool(is_part or (np.diff(series.columns[0]) >= 0).all())


def _is_margin(series: Table) -> bool:
    """Whether a column has no name, and is empty or numbers the rows. A filtered table leaves some numbers out."""
    name = series.names[0]
    values = series.columns[0]
    if not has_numbers(values):
        return name.isdecimal() and len(name) == 1  # a column with no name is called by its number
    mostly_rises_by_one = 2 * np.count_nonzero(np.diff(values) == 1) >= len(values) - 1
    return bool(name in _INDEX_NAMES and mostly_rises_by_one and (values % 1 == 0).all())
