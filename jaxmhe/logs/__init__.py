"""Reading plant logs as people save them, and writing tables of results. Nothing here imports JAX.

A file passes through three stages, which `log.read_request` calls in turn:

1. `tables` reads the chosen columns of any format as a `Table`.
2. Each series is read as numbers. `tags` finds those of a long table, and `exports` sets aside those that are text.
3. `timing` reads the stamps and puts the rows on an even grid.

A stream cannot wait for later rows, so `follow` and `lines` apply the same rules to one line at a time.
"""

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
