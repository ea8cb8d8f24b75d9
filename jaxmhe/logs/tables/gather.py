"""The one path from any format's columns to a table: a chunk at a time, so that few cells are Python objects."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType
from numpy.typing import NDArray

from jaxmhe.logs.columns import ColumnPositions, ColumnRequest, fold, joined_tag
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_TAGS, TIME_CHECK_ROWS, check_rows
from jaxmhe.logs.numbers import is_text
from jaxmhe.logs.table import LabelColumn, Table
from jaxmhe.logs.tables.guesses import likely_tag_columns, likely_time_columns
from jaxmhe.logs.timing.joining import StampJoiner
from jaxmhe.logs.timing.scale import SERIAL, SERIAL_1970
from jaxmhe.logs.wording import quoted

Cells = Sequence[str] | np.ndarray  # part of a column; an array holds numbers


class Chunk(NamedTuple):
    """Some rows of some columns."""

    rows: Sequence[int]  # the file's own row numbers
    columns: list[Cells]


def gather_table(
    names: Sequence[str],
    example: Sequence[str],
    read_chunks: Callable[[list[int]], Iterable[Chunk]],
    request: ColumnRequest,
    dialect: Dialect,
    file_mark: str | None = None,
    serial_1970: int = SERIAL_1970,
) -> Table:
    """Read the requested columns into a table.

    Args:
        names: The names of all the file's columns.
        example: One row of data, which shows the columns that may be stamps or tags.
        read_chunks: The format's own function, which reads the columns at given positions.
        request: The columns to read.
        dialect: Settings for what the file leaves ambiguous.
        file_mark: The decimal mark that the file's first rows show.
        serial_1970: Its serial day on which 1970 began.
    """
    chosen = request.locate(names)
    time_positions, label_positions = _likely_columns(names, example, chosen, request)
    positions = list(dict.fromkeys(chosen.every + time_positions + label_positions))
    time_names = tuple(names[position] for position in time_positions)
    tag_names = tuple(names[position] for position in chosen.tag)
    joiner = StampJoiner(time_names, dialect, replace(SERIAL, serial_1970=serial_1970))
    tags = _LabelEncoder(joined_tag(tag_names))
    labels = {position: _LabelEncoder(names[position]) for position in label_positions}
    wanted_tags = {fold(name) for _, name in request.series}
    is_wanted = cache(lambda tag: request.every_column or fold(tag) in wanted_tags)

    row_count = 0
    row_chunks = []
    value_chunks: dict[int, list[np.ndarray]] = {position: [] for position in chosen.values}
    time_chunks = [_as_array([])]
    for rows, columns in read_chunks(positions):
        keeps_time = bool(chosen.time) or (bool(time_names) and row_count < TIME_CHECK_ROWS)
        row_count += len(rows)
        check_rows(row_count)
        cells = dict(zip(positions, columns, strict=True))
        if chosen.tag:  # the rows of other tags are not kept, as they may be most of the file
            is_kept = tags.add([cells[position] for position in chosen.tag], is_wanted)
            rows = list(compress(rows, is_kept))
            cells = {position: _select(column, is_kept) for position, column in cells.items()}

        row_chunks.append(np.array(rows, np.int64))
        for position, chunks in value_chunks.items():
            chunks.append(_as_array(cells[position]))
        for position, encoder in labels.items():
            encoder.add([cells[position]])
        if keeps_time:
            time_chunks.append(_as_array(joiner.join([_as_texts(cells[position]) for position in time_positions])))

    if not row_count:
        raise ValueError("The file has no rows of data. Check that the export finished, or set --header-row.")
    encoders = [tags, *labels.values()] if chosen.tag else labels.values()
    return Table(
        names=tuple(names[position] for position in chosen.values),
        columns=[_concatenate(value_chunks[position]) for position in chosen.values],
        rows=np.concatenate(row_chunks),
        time_names=time_names,
        time_cells=np.concatenate(time_chunks),
        tag_names=tag_names,
        labels=[encoder.column() for encoder in encoders if not encoder.has_too_many_texts],
        notes=[],
        decimal=file_mark,
        serial_1970=serial_1970,
    )


def _likely_columns(
    names: Sequence[str], example: Sequence[str], chosen: ColumnPositions, request: ColumnRequest
) -> tuple[list[int], list[int]]:
    """Find the time columns, and those that may be further tags. A guess serves only to warn of a misreading."""
    if not request.wants_output:
        return chosen.time, []
    used = chosen.time if request.every_column and not chosen.tag else chosen.every
    unused = {position: cell.strip() for position, cell in enumerate(example) if position not in used}
    time = chosen.time or likely_time_columns(names, unused)
    return time, [position for position in likely_tag_columns(names, unused) if position not in time]


def _as_array(cells: Cells) -> np.ndarray:
    return cells if isinstance(cells, np.ndarray) else np.array(cells, StringDType())


def _as_texts(cells: Cells) -> Sequence[str]:
    """Spell an array's numbers with every digit."""
    return cells.astype(StringDType()).tolist() if isinstance(cells, np.ndarray) else cells


def _select(cells: Cells, is_kept: NDArray[np.bool_]) -> Cells:
    return cells[is_kept] if isinstance(cells, np.ndarray) else list(compress(cells, is_kept))


def _concatenate(chunks: list[np.ndarray]) -> np.ndarray:
    """Join a column's chunks. Parquet's whole numbers come as text only in a chunk that has a missing one."""
    has_text = any(map(is_text, chunks))
    return np.concatenate([chunk.astype(StringDType(), copy=False) for chunk in chunks] if has_text else chunks)


class _LabelEncoder:
    """Numbers the texts of a column, or of several joined, until there are too many of them to be tags."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._code_of_text: dict[str, int] = {}
        self._code_chunks: list[NDArray[np.int32]] = []

    @property
    def has_too_many_texts(self) -> bool:
        return len(self._code_of_text) > MAX_TAGS

    def add(self, columns: list[Cells], is_wanted: Callable[[str], bool] | None = None) -> NDArray[np.bool_]:
        """Encode the next chunk. With `is_wanted`, keep only the rows whose text passes it, and mark those."""
        if self.has_too_many_texts:
            return np.zeros(0, bool)
        rows = list(zip(*map(_as_texts, columns), strict=True))
        code_of_row = {}
        for row in dict.fromkeys(rows):
            text = joined_tag(row)
            code = self._code_of_text.setdefault(text, len(self._code_of_text))
            code_of_row[row] = code if is_wanted is None or is_wanted(text) else -1
        if is_wanted is not None and self.has_too_many_texts:
            raise ValueError(
                f"--tag {quoted(self._name)} has over {MAX_TAGS:,} different texts, the limit. Choose the column "
                "that names the series, or export fewer tags."
            )
        codes = np.fromiter(map(code_of_row.__getitem__, rows), np.int32, len(rows))
        self._code_chunks.append(codes[codes >= 0])
        return codes >= 0

    def column(self) -> LabelColumn:
        return LabelColumn(self._name, list(self._code_of_text), np.concatenate(self._code_chunks))
