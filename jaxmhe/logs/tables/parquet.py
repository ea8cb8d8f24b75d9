"""Reading a Parquet file."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from jaxmhe.logs.columns import Request, Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, check_rows, check_size
from jaxmhe.logs.tables.gather import Cells, Chunk, gather
from jaxmhe.logs.wording import needs_extra, refusing

_readable = partial(refusing, "The Parquet file is cut off or damaged", "Export it again.")


def read_parquet(stream: IO[bytes], request: Request, dialect: Dialect) -> Table:
    """The chosen columns. Their values are read as they would be from a CSV export."""
    try:
        from pyarrow import parquet, types  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise needs_extra("Parquet", "pyarrow", "parquet") from None

    with _readable():
        file = parquet.ParquetFile(stream)
        fields = [field for field in file.schema_arrow if not types.is_nested(field.type)]
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        stored = [group.column(index) for group in groups for index in range(group.num_columns)]
    check_rows(file.metadata.num_rows)
    if not fields:
        raise ValueError("The Parquet file has only nested columns. Save it with one value in each cell.")

    def chunks(positions: list[int]) -> Iterator[Chunk]:
        wanted, row = [fields[position].name for position in positions], 1
        size = sum(part.total_uncompressed_size for part in stored if part.path_in_schema in wanted)
        check_size(size, "The chosen part of the Parquet file", "Split it.")
        with _readable():
            for batch in file.iter_batches(CHUNK_ROWS, columns=wanted, use_threads=False):
                yield range(row, row := row + batch.num_rows), [_cells(batch.column(name), types) for name in wanted]

    def example(kind: Any) -> str:
        is_text = types.is_string(kind) or types.is_large_string(kind) or types.is_dictionary(kind)
        number = "0" if types.is_integer(kind) else "0.0"
        return "2000-01-01" if types.is_timestamp(kind) or types.is_date(kind) else "text" if is_text else number

    return gather([field.name for field in fields], [example(field.type) for field in fields], chunks, request, dialect)


def _cells(column: Any, types: Any) -> Cells:
    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy(zero_copy_only=False)
    if types.is_duration(column.type):
        return column.to_pandas().dt.total_seconds().to_numpy()
    series = column.to_pandas(integer_object_nulls=True)
    return series.astype(str).where(series.notna(), "").tolist()
