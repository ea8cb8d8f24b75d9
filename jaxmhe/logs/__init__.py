"""Reading plant logs as people save them, and writing tables of results. Nothing here imports JAX."""

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.follow import follow_rows
from jaxmhe.logs.lines import Row
from jaxmhe.logs.log import Log, read_inputs, read_log
from jaxmhe.logs.output import check_output, format_row, write_table

__all__ = [
    "Dialect",
    "Log",
    "Row",
    "check_output",
    "follow_rows",
    "format_row",
    "read_inputs",
    "read_log",
    "write_table",
]
