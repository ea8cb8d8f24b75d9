"""The one path from any format's columns to a table: a chunk at a time, so that few cells are Python objects."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress

import numpy as np
from numpy.dtypes import StringDType

from jaxmhe.logs.columns import Labels, Request, Table, fold, tag_text
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_TAGS, WATCHED_ROWS, check_rows
from jaxmhe.logs.numbers import NumberReader
from jaxmhe.logs.tables.guesses import likely_stamps, likely_tags
from jaxmhe.logs.timing.joining import Joiner
from jaxmhe.logs.wording import quoted

Cells = Sequence[str] | np.ndarray  # an array holds numbers
Chunk = tuple[Sequence[int], list[Cells]]  # some row numbers, and those rows' cells in each column


def gather(
    names: Sequence[str],
    example: Sequence[str],
    chunks: Callable[[list[int]], Iterable[Chunk]],
    request: Request,
    dialect: Dialect,
    mark: str | None = None,
) -> Table:
    """`example` is a row of the table, and `chunks` reads the columns at given positions."""
    numbers, time, tag = request.locate(names)
    free = {position: cell.strip() for position, cell in enumerate(example) if position not in numbers + time + tag}
    free = free if request.wants_output else {}
    stamps = time or likely_stamps(names, free)
    labels = tag or [position for position in likely_tags(names, free) if position not in stamps]
    readers = [NumberReader(names[position], dialect, mark) for position in numbers]
    joiner, coders = Joiner([names[position] for position in stamps], dialect), [_Coder(names[p]) for p in labels]
    wanted = {fold(name) for _, name in request.series}
    count, row_parts, value_parts, time_parts = 0, [], [], []
    for rows, columns in chunks([*numbers, *stamps, *labels]):
        is_watched = bool(time or (stamps and count < WATCHED_ROWS))
        check_rows(count := count + len(rows))
        for coder, cells in zip(coders, columns[len(numbers) + len(stamps) :], strict=True):
            coder.add(cells)
        if tag:  # the values of other tags may be anything, so they are never read
            kept = coders[0].keep(wanted)
            rows, columns = list(compress(rows, kept)), [_some(cells, kept) for cells in columns]
        values = [reader.read(cells, rows) for reader, cells in zip(readers, columns, strict=False)]
        row_parts.append(np.array(rows, np.int64))
        value_parts.append(np.reshape(values, (len(numbers), len(rows))).T)
        if is_watched:
            parts = [as_texts(cells) for cells in columns[len(numbers) :][: len(stamps)]]
            time_parts.append(np.array(joiner.joined(parts), StringDType()))
    if not count:
        raise ValueError("The file has no rows of data. Check that the export finished, or set --header-row.")
    return Table(
        tuple(names[position] for position in numbers),
        np.concatenate(value_parts),
        np.concatenate(row_parts),
        tuple(names[position] for position in stamps),
        np.concatenate([np.zeros(0, StringDType()), *time_parts]),
        [coder.labels() for coder in coders if not coder.is_over],
        [],
        mark,
    )


def as_texts(cells: Cells) -> Sequence[str]:
    """Numbers are spelled with every digit."""
    return cells.astype(StringDType()).tolist() if isinstance(cells, np.ndarray) else cells


def _some(cells: Cells, kept: np.ndarray) -> Cells:
    return cells[kept] if isinstance(cells, np.ndarray) else list(compress(cells, kept))


class _Coder:
    """Numbers the texts of a column, until there are too many for it to hold tags."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._texts: dict[str, int] = {}
        self._codes: dict[str, int] = {}  # of the cells as they are written
        self._parts: list[np.ndarray] = []
        self._is_wanted: list[bool] = []

    @property
    def is_over(self) -> bool:
        return len(self._texts) > MAX_TAGS

    def add(self, cells: Cells) -> None:
        if self.is_over:
            return
        texts = as_texts(cells)
        for cell in dict.fromkeys(texts):
            if cell not in self._codes:
                self._codes[cell] = self._texts.setdefault(tag_text(cell), len(self._texts))
        self._parts.append(np.fromiter(map(self._codes.__getitem__, texts), np.int32, len(texts)))

    def keep(self, wanted: set[str]) -> np.ndarray:
        """Forget the rows of the last chunk whose folded text is not wanted, and mark the others."""
        if self.is_over:
            raise ValueError(
                f"--tag {quoted(self._column)} has over {MAX_TAGS:,} different texts, the limit. Choose the column "
                "that names the series, or export fewer tags."
            )
        self._is_wanted += [fold(text) in wanted for text in list(self._texts)[len(self._is_wanted) :]]
        kept = np.array(self._is_wanted)[self._parts[-1]]
        self._parts[-1] = self._parts[-1][kept]
        return kept

    def labels(self) -> Labels:
        return Labels(self._column, list(self._texts), np.concatenate(self._parts))
