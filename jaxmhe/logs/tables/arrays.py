"""Files of named arrays as a table: each vector is a column, and so is each series of a matrix."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxmhe.logs.columns import Request, Table, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, check_rows, check_size
from jaxmhe.logs.tables.gather import Chunk, gather
from jaxmhe.logs.wording import listed, quoted

_MOST_SERIES = 100_000


class Vector(NamedTuple):
    """A column that is read only when it is used."""

    length: int
    read: Callable[[], np.ndarray | list[str]]


def series_of(name: str, array: Any, transposed: bool = False) -> Iterator[tuple[str, Vector]]:
    """A vector as 'y', and a matrix's series as 'X:1' and so on. `array` is indexed as NumPy's are."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1][:: -1 if transposed else 1]
    if not 1 <= len(long) <= 2 or 0 in array.shape:
        return
    along = max(long, key=array.shape.__getitem__)  # time runs along the longer side
    across = [axis for axis in long if axis != along]
    for number in range(min(array.shape[across[0]], _MOST_SERIES) if across else 1):
        index = tuple(slice(None) if axis == along else number * (axis in across) for axis in range(len(array.shape)))
        yield f"{name}:{number + 1}" if across else name, Vector(array.shape[along], partial(array.__getitem__, index))


def read_arrays(vectors: Mapping[str, Vector], unread: list[str], request: Request, dialect: Dialect) -> Table:
    """The chosen vectors, which must be equally long. `unread` names the variables of other kinds."""
    names, columns = list(vectors), list(vectors.values())
    asked = {part for name in request.names for part in (name, name.split(".")[0])} - set(map(fold, names))
    if not names or (unread := [name for name in unread if fold(name) in asked]):
        problem = f"{listed(unread, numbered=False)} is" if names else "The .mat file has"
        raise ValueError(f"{problem} no real numeric vector or matrix. Save tables and timeseries as plain arrays.")
    chosen = [position for role in request.locate(names) for position in role]
    lengths = {columns[position].length for position in chosen} or {columns[0].length}
    if len(lengths) > 1:
        sizes = ", ".join(f"{quoted(names[position])} has {columns[position].length:,}" for position in chosen)
        raise ValueError(f"The variables differ in length: {sizes}. Choose variables from one experiment.")
    check_rows(length := lengths.pop())
    check_size(8 * length * len(chosen), "The chosen part of the .mat file", "Choose fewer variables.")
    read = cache(lambda position: columns[position].read())

    def chunks(positions: list[int]) -> Iterator[Chunk]:
        for start in range(0, length, CHUNK_ROWS):
            rows = range(start + 1, min(start + CHUNK_ROWS, length) + 1)
            yield rows, [read(position)[start : start + CHUNK_ROWS] for position in positions]

    example = ["0.0" if column.length == length else "" for column in columns]
    return gather(names, example, chunks, request, dialect)
