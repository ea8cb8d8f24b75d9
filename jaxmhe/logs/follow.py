"""Reading a log that is still being written, one line at a time."""

import codecs
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, count
from typing import BinaryIO, NamedTuple

from jaxmhe.logs.columns import ColumnRequest, request_columns
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.limits import HEAD_ROWS, MAX_LINE
from jaxmhe.logs.lines import LineReader, Row
from jaxmhe.logs.tables.cells import is_value
from jaxmhe.logs.tables.delimiters import find_delimiter, split_line
from jaxmhe.logs.tables.encoding import LEGACY_ENCODING, find_encoding, is_utf8
from jaxmhe.logs.tables.source import find_format
from jaxmhe.logs.tables.text import find_text_layout, strip_markers


def follow_rows(
    stream: BinaryIO,
    y: str | Sequence[str] | None,
    u: Sequence[str] = (),
    time: str | Sequence[str] | None = None,
    dialect: Dialect = AUTOMATIC,
    *,
    scale: str | Sequence[str] | None = None,
    tag: str | Sequence[str] | None = None,
    value: str | None = None,
) -> Iterator[Row]:
    """Read a stream of text, and yield each row as soon as its line arrives.

    Once the columns are found, a bad line is a gap with a note, and no error.

    Args:
        stream: The bytes of the log, such as `sys.stdin.buffer`.
        y: The output's column, by name or by number from 1, or a list of several. None takes the only column.
        u: The inputs' columns.
        time: The column of stamps, or several to be joined.
        dialect: Settings for what the text leaves ambiguous. With a `sample_time`, dropped samples become gaps.
        scale: A column with the scale of each sample's noise, or a list with one for each output.
        tag: In a long table, the column that names the series. `y`, `u` and `scale` are then tags in it. The tags of
            several columns are joined, as in "temperature/A".
        value: In a long table, the column of values.

    Returns:
        An iterator of one `Row` for each sample, and one marked `skipped` for each line that only brings a note.
    """
    return follow_request(stream, request_columns(y, u, time, scale, tag, value), dialect)


def follow_request(
    stream: BinaryIO, request: ColumnRequest, dialect: Dialect, model_sample_time: float | None = None
) -> Iterator[Row]:
    """Do the work of `follow_rows`. The model's sample time serves if the dialect has none."""
    opened = OpenStream(stream, request, dialect, model_sample_time)
    for line in opened.lines:
        yield from opened.rows(line)


class Line(NamedTuple):
    number: int
    text: str


class OpenStream:
    """A stream whose columns have been found. Its `lines` are those from the first row of data on."""

    def __init__(
        self, stream: BinaryIO, request: ColumnRequest, dialect: Dialect, model_sample_time: float | None
    ) -> None:
        if request.tag and not request.y:
            raise ValueError("Choose the output's tag with --y.")
        lines = map(request.escape_tag, _decode_lines(stream, dialect.encoding))
        head = _read_head(lines, request, dialect)
        delimiter, layout = find_text_layout(head, request, dialect)
        self.reader = LineReader(delimiter, layout, request, dialect, model_sample_time)
        self.lines = map(Line, count(layout.first_row), chain(head[layout.first_row - 1 :], lines))
        self.heading = head[layout.first_row - 2] if layout.first_row > 1 else None  #: the last line above them
        self._pending_notes = layout.notes  # they go out with the first row

    def rows(self, line: Line) -> list[Row]:
        rows = list(self.reader.read(*line))
        if rows and self._pending_notes:
            rows[0] = replace(rows[0], note=" ".join([*self._pending_notes, rows[0].note or ""]).strip())
            self._pending_notes = []
        return rows


def _decode_lines(stream: BinaryIO, declared_encoding: str | None) -> Iterator[str]:
    """Yield each line as text. TextIOWrapper would need the encoding before the first line has shown it."""
    data = stream.readline(MAX_LINE)
    if find_format(data) != "text":
        raise ValueError("--follow reads lines of text, and this file is none. Leave it out, or unpack gzip with zcat.")
    encoding = find_encoding(data, declared_encoding)
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    newline_size = len("\n\n".encode(encoding)) - len("\n".encode(encoding))  # in bytes, less any byte-order mark
    may_be_legacy = declared_encoding is None and encoding == "utf-8"  # the first line may be plain ASCII

    text = ""
    while data:
        if len(data) % newline_size:  # readline stops inside a little-endian line end
            data += stream.read(-len(data) % newline_size)
        if may_be_legacy and not is_utf8(data):
            text += data.decode(LEGACY_ENCODING, "replace")
        else:
            text += decoder.decode(data)
        text = text[-MAX_LINE:]
        if text.endswith("\n"):
            yield from map(strip_markers, text.rstrip("\r\n").split("\r"))
            text = ""
        data = stream.readline(MAX_LINE)
    if strip_markers(text):
        yield from map(strip_markers, text.rstrip("\r").split("\r"))


def _read_head(lines: Iterator[str], request: ColumnRequest, dialect: Dialect) -> list[str]:
    """Read up to the first row of data. Lines such as 'Rate,10' or 'Heater 1' above it only look like one."""
    header_row = dialect.header_row or 0
    head: list[str] = []
    numeric_lines = 0
    for line in lines:
        head.append(line)
        if len(head) <= header_row:
            continue
        cells = split_line(line, find_delimiter([line], dialect))
        if 2 * sum(map(is_value, cells)) > len(cells):
            numeric_lines += 1
        if _has_reached_data(head, numeric_lines, request, dialect):
            break
        if numeric_lines == 2 or len(head) > HEAD_ROWS + header_row:
            break  # more lines would not help
    return head


def _has_reached_data(head: list[str], numeric_lines: int, request: ColumnRequest, dialect: Dialect) -> bool:
    """Whether these lines hold the requested columns, and no header is likely still to come."""
    try:
        _, layout = find_text_layout(head, request, dialect)
        request.locate(layout.names)
    except ValueError:
        return False
    if layout.header is not None or dialect.header_row == 0:
        return True
    return numeric_lines > 0 or len(head) >= layout.first_row + 3
