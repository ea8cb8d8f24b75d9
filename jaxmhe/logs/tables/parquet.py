"""Reading a Parquet file. PyArrow is optional, so each function imports it for itself."""

# pyright: reportMissingImports=false

from collections.abc import Iterator
from functools import partial
from typing import IO, TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, check_rows, check_size
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.gather import Cells, Chunk, gather_table
from jaxmhe.logs.wording import as_file_error, missing_extra_error

if TYPE_CHECKING:
    import pyarrow

_as_damaged_file = partial(as_file_error, "The Parquet file is cut off or damaged", "Export it again.")


def read_parquet(stream: IO[bytes], request: ColumnRequest, dialect: Dialect) -> Table:
    """Read the chosen columns, with the values that a CSV export of them would give."""
    try:
        from pyarrow import array, parquet, types
    except ImportError:
        raise missing_extra_error("Parquet", "pyarrow", "parquet") from None

    array(pd.PeriodIndex([], freq="D"))  # which has pandas tell PyArrow of its periods
    with _as_damaged_file():
        file = parquet.ParquetFile(stream)
        fields = [field for field in file.schema_arrow if not types.is_nested(_stored_type(field.type))]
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

    example = [_example_cell(field.type) for field in fields] + ["0"] * len(ranges)
    return gather_table(names, example, read_chunks, request, dialect)


def _stored_type(data_type: "pyarrow.DataType") -> "pyarrow.DataType":
    return getattr(data_type, "storage_type", data_type)


def _range_indices(schema: "pyarrow.Schema", length: int) -> dict[str, range]:
    """Find a named index of evenly spaced whole numbers, of which pandas stores only the ends and the step."""
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] not in (None, *schema.names):
            ranges[str(index["name"])] = range(index["start"], index["stop"], index["step"])
    return {name: numbers for name, numbers in ranges.items() if len(numbers) == length}  # a filter may keep the ends


def _example_cell(data_type: "pyarrow.DataType") -> str:
    """Make up a cell such as a column of this type would have in a CSV export."""
    from pyarrow import types

    if types.is_timestamp(data_type) or types.is_date(data_type) or _is_period(data_type):
        return "2000-01-01"
    if types.is_string(data_type) or types.is_large_string(data_type) or types.is_dictionary(data_type):
        return "text"
    return "0" if types.is_integer(data_type) else "0.0"


def _is_period(data_type: "pyarrow.DataType") -> bool:
    return getattr(data_type, "extension_name", None) == "pandas.period"


def _as_cells(column: "pyarrow.Array") -> Cells:
    """Convert a column to numbers where no digit is lost by that, and otherwise to text."""
    from pyarrow import types

    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy(zero_copy_only=False)
    series = column.to_pandas(integer_object_nulls=True)
    if types.is_duration(column.type):
        return series.dt.total_seconds().to_numpy()
    if _is_period(column.type):
        series = series.dt.start_time
    elif series.dtype.kind == "O":  # it may hold bytes, which need not be text
        series = series.map(
            lambda cell: cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell), "ignore"
        )
    return series.astype(str).where(series.notna(), "").tolist()
