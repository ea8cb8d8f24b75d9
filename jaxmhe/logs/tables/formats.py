"""Choosing the reader for a file."""

from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.matlab import read_hdf5, read_matlab
from jaxmhe.logs.tables.parquet import read_parquet
from jaxmhe.logs.tables.source import FileFormat, open_source
from jaxmhe.logs.tables.text import read_text
from jaxmhe.logs.tables.workbook import read_workbook


class _FormatReader(NamedTuple):
    read: Callable[[IO[bytes], ColumnRequest, Dialect], Table]
    description: str  # for messages
    unused_fields: tuple[str, ...]  # of the dialect


_LAYOUT_FIELDS = ("sheet", "delimiter", "header_row")
_READERS: dict[FileFormat, _FormatReader] = {
    "text": _FormatReader(read_text, "a text file", ("sheet",)),
    "workbook": _FormatReader(read_workbook, "a workbook", ("delimiter",)),
    "matlab": _FormatReader(read_matlab, "a .mat file", _LAYOUT_FIELDS),
    "hdf5": _FormatReader(read_hdf5, "a .mat file", _LAYOUT_FIELDS),
    "parquet": _FormatReader(read_parquet, "a Parquet file", _LAYOUT_FIELDS),
}


def read_table(source: str | Path, request: ColumnRequest, dialect: Dialect, strict: bool = False) -> Table:
    """Read the chosen columns of a file in any format. With `strict`, a flag that it has no use for is an error."""
    with open_source(source) as (stream, file_format):
        reader = _READERS[file_format]
        notes = dialect.idle(reader.unused_fields, f"on {reader.description}", strict)
        table = reader.read(stream, request, dialect)
    table.notes.extend(notes)
    return table
