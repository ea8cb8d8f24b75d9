"""Reading CSV, TSV and space-separated text."""

import io
import re
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import IO

from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_LINE, check_rows, head_length
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.cells import is_comment, is_value
from jaxmhe.logs.tables.delimiters import (
    BLANK_DELIMITERS,
    BLANKS_KEEPING_STAMPS,
    BLANKS_SPLITTING_STAMPS,
    find_delimiter,
    split_line,
    split_lines,
)
from jaxmhe.logs.tables.encoding import LEGACY_ENCODING, find_encoding
from jaxmhe.logs.tables.layout import FileLayout, find_layout
from jaxmhe.logs.tables.rows import read_rows
from jaxmhe.logs.tables.source import BLOCK_SIZE, read_blocks
from jaxmhe.logs.wording import counted, quoted

_MAY_BE_THOUSANDS = re.compile(r"(?<![\d.:])\d{1,3}\.\d{3}(?![\d.])")  # such as 1.234, but not within a date or a time


def read_text(stream: IO[bytes], request: ColumnRequest, dialect: Dialect) -> Table:
    """Read the chosen columns of a seekable stream of delimited text."""
    encoding = find_encoding(stream.read(BLOCK_SIZE), dialect.encoding)
    stream.seek(0)
    line_count = sum(block.count(b"\n") for block in read_blocks(stream))
    check_rows(line_count - 1)  # one is the header
    stream.seek(0)

    ending = deque([(0, "")], maxlen=2)
    with io.TextIOWrapper(stream, encoding, errors="replace") as text:  # type: ignore[type-var]
        source = _read_lines(text, ending)
        lines = map(request.escape_tag, source) if request.tag else source
        head = list(islice(lines, head_length(dialect.header_row)))
        delimiter, layout = find_text_layout(head, request, dialect)
        first_data_lines = head[layout.first_row - 1 :]
        rows = split_lines(chain(first_data_lines, lines), delimiter, layout.first_row)
        # Between blanks, nothing shows which of a short row's cells is missing.
        table = read_rows(rows, layout, request, dialect, pads_short_rows=delimiter not in BLANK_DELIMITERS)

    table.notes.extend(_check_ending(ending, delimiter))
    if encoding == LEGACY_ENCODING and dialect.encoding is None and not "".join(layout.names).isascii():
        table.notes.append("The file is not UTF-8, so it was read as Windows-1252. If names look odd, set --encoding.")
    if dialect.decimal is None:
        table.notes.extend(_decimal_mark_notes("".join(first_data_lines), delimiter, layout))
    return table


def find_text_layout(head: list[str], request: ColumnRequest, dialect: Dialect) -> tuple[str, FileLayout]:
    """Find the delimiter and the layout of a file that starts with the lines `head`."""

    def layout_with(delimiter: str) -> FileLayout:
        rows = list(split_lines(head, delimiter, strict=False))
        return find_layout(rows, request, dialect, blank_separated=delimiter in BLANK_DELIMITERS)

    delimiter = find_delimiter(head, dialect)
    layout = layout_with(delimiter)
    if delimiter == BLANKS_KEEPING_STAMPS and _stamps_are_two_columns(layout, request):
        return BLANKS_SPLITTING_STAMPS, layout_with(BLANKS_SPLITTING_STAMPS)
    return delimiter, layout


def strip_markers(line: str) -> str:
    """Strip a line of byte-order marks, the end-of-file mark of DOS, and the zeros that a power cut leaves."""
    return line.strip("\ufeff\x1a\0")


def _read_lines(text: IO[str], ending: deque[tuple[int, str]]) -> Iterator[str]:
    """Yield the lines of a text, and keep the latest in `ending`, with their numbers."""
    for row, line in enumerate(iter(partial(text.readline, MAX_LINE), ""), 1):
        if len(line) == MAX_LINE:
            raise ValueError(f"Row {row} is over {MAX_LINE:,} characters long. Put one sample on each row.")
        line = strip_markers(line)
        ending.append((row, line))
        yield line


def _stamps_are_two_columns(layout: FileLayout, request: ColumnRequest) -> bool:
    """Whether a date and its time of day each have a name in the header or, with no header, a --time."""
    stamps = sum(" " in cell and is_value(cell) for cell in layout.example)
    if not stamps:
        return False
    if layout.header:
        return len(layout.names) >= len(layout.example) + stamps
    return len(request.time) > 1


def _check_ending(ending: deque[tuple[int, str]], delimiter: str) -> list[str]:
    """Look for signs that a last line with no line end was cut off: an error if it was, and a note if it may be."""
    (_, line_above), (row, line) = ending
    if line.endswith("\n") or is_comment(line):
        return []
    cells = split_line(line, delimiter)
    cells_above = split_line(line_above, delimiter)
    if not any(map(is_value, cells)) or not any(map(is_value, cells_above)):
        return []
    if len(cells) < len(cells_above):
        raise ValueError(
            f"The file looks cut off: its last row, {row}, ends after {counted(len(cells), 'cell')} of "
            f"{len(cells_above)}. Copy the file again, or delete that row."
        )
    if len(cells[-1].strip(" -")) < len(cells_above[-1].strip(" -")):
        return [f"The file stops at {quoted(cells[-1])} in row {row} with no line end. Check that it is not cut off."]
    return []


def _decimal_mark_notes(data: str, delimiter: str, layout: FileLayout) -> list[str]:
    """Say which way was taken, where the first lines of `data` can be read in two."""
    columns = len(layout.names)
    if layout.decimal is None and delimiter == ";" and columns > 1 and _MAY_BE_THOUSANDS.search(data):
        return ["Took the points in numbers as decimal marks. If they separate thousands, pass --decimal ','."]
    if layout.decimal == "," and columns == 1 and '"' not in data:
        return ["Took the commas as decimal marks in one column. If they separate two columns, pass --delimiter ','."]
    if layout.header is None and delimiter == "," and columns == 2 and "." not in data:
        return ["Took the commas as separating two columns. If they are decimal marks, pass --decimal ','."]
    return []
