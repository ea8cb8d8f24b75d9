"""Reading a MATLAB .mat file: each vector is a column, and so is each column of a matrix."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.dtypes import StringDType

from jaxmhe.logs.columns import Request, Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_BYTES, check_rows
from jaxmhe.logs.numbers import missing_codes
from jaxmhe.logs.wording import bad_cell, quoted


def read_matlab(stream: IO[bytes], request: Request, dialect: Dialect) -> Table:
    """The chosen variables, which must be equally long."""
    columns = dict(_columns(_load(stream)))
    if not columns:
        raise ValueError(
            "The .mat file has no real numeric vector or matrix. Save tables and timeseries as plain arrays."
        )
    names, vectors = list(columns), list(columns.values())
    positions, time_position = request.locate(names)
    chosen = positions if time_position is None else [*positions, time_position]
    lengths = {len(vectors[position]) for position in chosen} or {len(vectors[0])}
    if len(lengths) > 1:
        sizes = ", ".join(f"{quoted(names[position])} has {len(vectors[position]):,}" for position in chosen)
        raise ValueError(f"The variables differ in length: {sizes}. Choose variables from one experiment.")
    rows = np.arange(1, lengths.pop() + 1)
    values = np.array([vectors[position] for position in positions], np.float64).reshape(-1, len(rows)).T
    values[np.isin(values, missing_codes(dialect))] = np.nan
    for index, column in np.argwhere(np.isinf(values)):
        cell = str(values[index, column])
        if cell not in map(str.lower, dialect.missing):
            problem = "is infinite. Correct it, or name it with --missing to make it a gap."
            raise bad_cell(index + 1, names[positions[column]], cell, problem)
        values[index, column] = np.nan
    chosen_names = tuple(names[position] for position in positions)
    if time_position is None:
        return Table(chosen_names, values, rows, None, None, [])
    stamps = vectors[time_position].astype(StringDType())
    stamps[np.isnan(vectors[time_position])] = ""
    return Table(chosen_names, values, rows, names[time_position], stamps, [])


def _load(stream: IO[bytes]) -> dict[str, object]:
    from scipy.io import loadmat, whosmat  # slow to import, and most logs are text

    with _readable():
        shapes = [shape for _, shape, _ in whosmat(stream)]
    check_rows(max((max(shape, default=0) for shape in shapes), default=0))
    if 8 * sum(map(math.prod, shapes)) > MAX_BYTES:
        raise ValueError(f"The .mat file unpacks to over {MAX_BYTES >> 30} GB. Save only the variables you need.")
    stream.seek(0)
    with _readable():
        return loadmat(stream, simplify_cells=True)


@contextmanager
def _readable() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about variables of kinds that are not used here
            yield
    except Exception as error:  # SciPy raises many kinds of error for a damaged file
        raise ValueError(
            f"The .mat file is cut off or damaged ({quoted(str(error))}). Save it again with save('name.mat', '-v7')."
        ) from None


def _columns(variables: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Vectors as 'y', a matrix's columns as 'X:1', and a struct's fields as 'run.y'."""
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _columns(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size and name[:2] != "__":
            if value.ndim == 1:
                yield prefix + name, value
            elif value.ndim == 2:
                series = value.T if len(value) >= value.shape[1] else value  # time runs along the longer side
                yield from ((f"{prefix}{name}:{number}", column) for number, column in enumerate(series, 1))
