"""Reading a Parquet file. PyArrow is optional, so its types are told by their names."""

import re
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, check_rows, check_size
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.gather import Cells, Chunk, gather_table
from jaxmhe.logs.wording import as_file_error, import_extra

_EXAMPLE_CELLS = {  # by the name of a column's type: a cell such as a CSV export of it would have
    r"timestamp|date|extension<pandas\.period": "2000-01-01",
    r"string|large_string|dictionary": "text",
    r"u?int\d": "0",
    r"": "0.0",
}
_as_damaged_file = partial(as_file_error, "The Parquet file is cut off or damaged", "Export it again.")


def read_parquet(stream: IO[bytes], request: ColumnRequest, dialect: Dialect) -> Table:
    """Read the chosen columns, with the values that a CSV export of them would give."""
    pyarrow = import_extra("pyarrow", "Parquet", "parquet")
    pyarrow.array(pd.PeriodIndex([], freq="D"))  # which has pandas tell PyArrow of its periods
    with _as_damaged_file():
        file = import_module("pyarrow.parquet").ParquetFile(stream)
        fields = [field for field in file.schema_arrow if not pyarrow.types.is_nested(_stored_type(field))]
        ranges = {} if request.takes_only_column else _range_indices(file.schema_arrow, file.metadata.num_rows)
        row_groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        blocks = [group.column(index) for group in row_groups for index in range(group.num_columns)]
    check_rows(file.metadata.num_rows)
    if not fields:
        raise ValueError("The Parquet file has only nested columns. Save it with one value in each cell.")
    names = [field.name for field in fields] + list(ranges)

    def read_chunks(positions: list[int]) -> Iterator[Chunk]:
        wanted = [names[position] for position in positions]
        size = sum(block.total_uncompressed_size for block in blocks if block.path_in_schema in wanted)
        check_size(size, "The chosen part of the Parquet file", "Split it.")
        stored = [name for name in wanted if name not in ranges] or names[:1]
        start = 0
        with _as_damaged_file():
            for batch in file.iter_batches(CHUNK_ROWS, columns=stored, use_threads=False):
                stop = start + batch.num_rows
                cells = {name: np.array(numbers[start:stop]) for name, numbers in ranges.items()}
                cells |= {name: _as_cells(batch.column(name)) for name in stored}
                yield Chunk(range(start + 1, stop + 1), [cells[name] for name in wanted])
                start = stop

    example = [_example_cell(str(field.type)) for field in fields] + ["0"] * len(ranges)
    return gather_table(names, example, read_chunks, request, dialect)


def _stored_type(field: Any) -> Any:
    """Look through an extension type, such as pandas' intervals."""
    return getattr(field.type, "storage_type", field.type)


def _range_indices(schema: Any, length: int) -> dict[str, range]:
    """Find a named index of evenly spaced whole numbers, of which pandas stores only the ends and the step."""
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] not in (None, *schema.names):
            ranges[str(index["name"])] = range(index["start"], index["stop"], index["step"])
    return {name: numbers for name, numbers in ranges.items() if len(numbers) == length}  # a filter may keep the ends


def _example_cell(type_name: str) -> str:
    return next(cell for pattern, cell in _EXAMPLE_CELLS.items() if re.match(pattern, type_name))


def _as_cells(column: Any) -> Cells:
    """Convert an Arrow array to numbers where no digit is lost by that, and otherwise to text."""
    series = column.to_pandas(integer_object_nulls=True)
    if series.dtype.kind in "iuf":
        return series.to_numpy()
    if series.dtype.kind == "m":
        return series.dt.total_seconds().to_numpy()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    spelled = series.astype(str).tolist() if series.dtype.kind == "M" else map(_as_text, series.tolist())
    return ["" if is_missing else text for text, is_missing in zip(spelled, series.isna().tolist(), strict=True)]


def _as_text(cell: object) -> str:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
