"""Choosing the reader for a file."""

from pathlib import Path

from jaxmhe.logs.columns import Request, Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.tables.matlab import read_hdf5, read_matlab
from jaxmhe.logs.tables.parquet import read_parquet
from jaxmhe.logs.tables.source import opened
from jaxmhe.logs.tables.text import read_text
from jaxmhe.logs.tables.workbook import read_workbook

_NO_LAYOUT = ("sheet", "delimiter", "header_row")
_READERS = {  # with the format's name, and the flags that it has no use for
    "text": (read_text, "a text file", ("sheet",)),
    "workbook": (read_workbook, "a workbook", ("delimiter",)),
    "matlab": (read_matlab, "a .mat file", _NO_LAYOUT),
    "hdf5": (read_hdf5, "a .mat file", _NO_LAYOUT),
    "parquet": (read_parquet, "a Parquet file", _NO_LAYOUT),
}


def read_table(source: str | Path, request: Request, dialect: Dialect, strict: bool = False) -> Table:
    """The chosen columns of a file in any format. With `strict`, a flag that the format has no use for is an error."""
    with opened(source) as (stream, found):
        read, name, unused = _READERS[found]
        idle = dialect.idle(unused, f"on {name}", strict)
        table = read(stream, request, dialect)
    table.notes.extend(idle)
    return table
