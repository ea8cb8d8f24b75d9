"""Reading a file of named arrays as a table: each vector is a column, and so is each series of a matrix."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from statistics import multimode
from typing import NamedTuple, Protocol

import numpy as np

from jaxmhe.logs.columns import ColumnRequest, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, check_rows, check_size
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.gather import Cells, Chunk, gather_table
from jaxmhe.logs.wording import listed, quoted

_MAX_SERIES = 100_000  # of one matrix


class StoredArray(Protocol):
    """A NumPy array, or an HDF5 dataset, which is indexed in the same way."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: tuple[int | slice, ...], /) -> np.ndarray: ...


class LazyColumn(NamedTuple):
    """A column that is read only when it is used."""

    length: int
    read: Callable[[], Cells]


def array_columns(name: str, array: StoredArray, transposed: bool = False) -> dict[str, LazyColumn]:
    """Name a vector as 'y', and a matrix's series as 'X:1' and so on. Arrays of other shapes have no columns.

    Time runs along a matrix's longer side. In a square one it runs down the rows, unless it is stored `transposed`.
    """
    axes = [axis for axis, size in enumerate(array.shape) if size != 1]
    if not 1 <= len(axes) <= 2 or 0 in array.shape:
        return {}
    if transposed:
        axes.reverse()
    time_axis = max(axes, key=lambda axis: array.shape[axis])
    axes.remove(time_axis)

    index: list[int | slice] = [0] * len(array.shape)
    index[time_axis] = slice(None)
    length = array.shape[time_axis]
    if not axes:
        return {name: LazyColumn(length, partial(array.__getitem__, tuple(index)))}

    series_axis = axes[0]
    columns = {}
    for series in range(min(array.shape[series_axis], _MAX_SERIES)):
        index[series_axis] = series
        columns[f"{name}:{series + 1}"] = LazyColumn(length, partial(array.__getitem__, tuple(index)))
    return columns


def read_arrays(
    variables: Mapping[str, LazyColumn], unreadable: list[str], request: ColumnRequest, dialect: Dialect
) -> Table:
    """Read the chosen variables, which must be equally long. `unreadable` names those that are no plain arrays."""
    _require_readable(list(variables), unreadable, request)
    names = list(variables)
    columns = list(variables.values())
    chosen = replace(request, every_column=False, wants_output=request.takes_only_column).locate(names).every
    lengths = [columns[position].length for position in chosen] or [column.length for column in columns]
    length = max(multimode(lengths))
    if any(columns[position].length != length for position in chosen):
        sizes = ", ".join(f"{quoted(names[position])} has {columns[position].length:,}" for position in chosen)
        raise ValueError(f"The variables differ in length: {sizes}. Choose variables from one experiment.")

    misfits = []
    if request.every_column and not request.tag:
        chosen = [position for position, column in enumerate(columns) if column.length == length]
        misfits = [name for name, column in variables.items() if column.length != length]
    check_rows(length)
    check_size(8 * length * len(chosen), "The chosen part of the .mat file", "Choose fewer variables.")

    @cache
    def read_column(position: int) -> Cells:
        return columns[position].read()

    def read_chunks(positions: list[int]) -> Iterator[Chunk]:
        for start in range(0, length, CHUNK_ROWS):
            stop = min(start + CHUNK_ROWS, length)
            cells = [read_column(position)[start : start + CHUNK_ROWS] for position in positions]
            yield Chunk(range(start + 1, stop + 1), cells)

    # A variable of another length shows as an empty cell, so that it is never taken for stamps or tags.
    example = ["0.0" if column.length == length else "" for column in columns]
    table = gather_table(names, example, read_chunks, replace(request, left_out=tuple(misfits)), dialect)
    if misfits:
        table.notes.append(f"Left out {listed(misfits, numbered=False)}, as the length is not {length:,}.")
    return table


def _require_readable(names: list[str], unreadable: list[str], request: ColumnRequest) -> None:
    """Refuse a file with no plain arrays, or a request for another kind of variable or for one of its fields."""
    problem = "no real numeric vector or matrix. Save tables and timeseries as plain arrays."
    if not names:
        raise ValueError(f"The .mat file has {problem}")
    parents = {name.split(".")[0] for name in request.header_names}
    not_found = (request.header_names | parents) - set(map(fold, names))
    refused = [name for name in unreadable if fold(name) in not_found]
    if refused:
        raise ValueError(f"{listed(refused, numbered=False)} is {problem}")
