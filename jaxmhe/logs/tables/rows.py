"""The rows below the header: which of them are samples, and their chosen cells as a table."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, MAX_GAP
from jaxmhe.logs.numbers import missing_spellings
from jaxmhe.logs.table import Table
from jaxmhe.logs.tables.cells import NumberedRow, is_comment, is_empty, is_value, with_width
from jaxmhe.logs.tables.gather import Chunk, gather_table
from jaxmhe.logs.tables.layout import FileLayout
from jaxmhe.logs.wording import counted, quoted

_SUMMARY = re.compile(r"\s*(?:(?:grand )?totals?|sum|mean|average|count|min|max|end of .*):?\s*", re.IGNORECASE)
_NOTES = {  # for each kind of row that is no plain sample
    "empty": "Skipped {rows}, from row {first}. To mark a lost sample, write NA or use --time.",
    "gap": "Read {rows} as gaps, from row {first}. Delete any that are only spacing.",
    "spacing": "Skipped {rows}, as the file is double-spaced.",
    "comment": "Skipped {rows} of comments or repeated headers, from row {first}.",
    "footer": "Skipped {rows} of totals or remarks below the data, from row {first}.",
    "short": "Found {rows} with too few cells, from row {first}, and took the last cells as missing.",
}
_EMPTY_KINDS = ("empty", "gap", "spacing")


def read_rows(
    rows: Iterable[NumberedRow], layout: FileLayout, request: ColumnRequest, dialect: Dialect, pads_short_rows: bool
) -> Table:
    """Read the chosen columns of `rows`, which start at the layout's first row of data."""
    may_have_totals = not request.tag  # in a long table, 'Total' may be a tag
    row_filter = RowFilter(layout, dialect, pads_short_rows, may_have_totals)

    def read_chunks(positions: list[int]) -> Iterator[Chunk]:
        samples = row_filter.samples(rows)
        pick = itemgetter(*positions, 0, 0)  # it gives a tuple only for two positions or more
        while chunk := [(row, *pick(cells)) for row, cells in islice(samples, CHUNK_ROWS)]:
            row_numbers, *columns = zip(*chunk, strict=True)
            yield Chunk(row_numbers, list(columns[: len(positions)]))

    table = gather_table(
        layout.names, layout.example, read_chunks, request, dialect, layout.decimal, layout.serial_1970
    )
    if len(layout.names) == len(table.columns) == 1:
        is_spacing = row_filter.find_double_spacing(table.rows, table.columns[0])
        table = table.select(np.flatnonzero(~is_spacing))
    table.notes.extend(layout.notes + row_filter.notes())
    return table


class RowFilter:
    """Tells samples from the other rows, and counts the others for the notes."""

    def __init__(
        self, layout: FileLayout, dialect: Dialect, pads_short_rows: bool, may_have_totals: bool = True
    ) -> None:
        self._width = len(layout.names)
        self._usual_width = layout.usual_width
        self._margin = layout.margin
        self._header = layout.header
        self._missing = missing_spellings(dialect)
        self._pads_short_rows = pads_short_rows
        self._may_have_totals = may_have_totals
        self._counts: Counter[str] = Counter()  # by the kinds of `_NOTES`
        self._first_rows: dict[str, int] = {}

    def sample_cells(self, row: int, cells: list[str]) -> list[str] | None:
        """Give a sample's cells, at least one for each column, or None for a row to skip."""
        if is_empty(cells):
            if self._width == 1:  # a spreadsheet saves the empty cell of a single column as an empty row
                self._count("gap", row)
                return [""]
            self._count("empty", row)
            return None
        if is_comment(cells[0]) or cells == self._header:
            self._count("comment", row)
            return None

        if len(cells) >= self._width:
            if not is_empty(cells[self._width :]):
                raise self._width_error(row, cells)
            return cells
        is_short = len(cells) < self._usual_width
        if (is_short and not self._pads_short_rows) or self._is_remark(cells):
            raise self._width_error(row, cells)
        if is_short:
            self._count("short", row)
        return with_width(cells, self._width)

    def samples(self, rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
        """Yield the samples of a whole file, without the empty rows, totals and remarks that end it."""
        pending: list[NumberedRow] = []  # these are the footer, unless a sample follows them
        for numbered_row in rows:
            _, cells = numbered_row
            # Most rows are complete and start with a number, which can be seen at a fraction of the cost.
            if not pending and len(cells) == self._width and cells[0][-1:].isdigit() and cells[0][0] in "-0123456789":
                yield numbered_row
                continue
            pending.append(numbered_row)
            if self._may_be_footer(cells) and len(pending) <= MAX_GAP:
                continue
            for row, raw_cells in pending:
                sample = self.sample_cells(row, raw_cells)
                if sample is not None:
                    yield row, sample
            pending.clear()
        for row, cells in pending:
            if not is_empty(cells):
                self._count("footer", row)

    def find_double_spacing(self, rows: NDArray[np.int64], cells: np.ndarray) -> NDArray[np.bool_]:
        """Mark the empty rows of a single column that has one after every value. They are not gaps."""
        is_second = (rows - rows[0]) % 2 == 1
        count = int(is_second.sum())
        if self._counts["gap"] < max(count, 3) or (cells[is_second] != "").any():
            return np.zeros_like(is_second)
        del self._counts["gap"]
        self._count("spacing", int(rows[1]), count)
        return is_second

    def notes(self) -> list[str]:
        """A sentence for each kind of row that was not a plain sample."""
        notes = []
        for kind, count in self._counts.items():
            noun = "empty row" if kind in _EMPTY_KINDS else "row"
            notes.append(_NOTES[kind].format(rows=counted(count, noun), first=self._first_rows[kind]))
        return notes

    def _count(self, kind: str, row: int, count: int = 1) -> None:
        self._counts[kind] += count
        self._first_rows.setdefault(kind, row)

    def _may_be_footer(self, cells: list[str]) -> bool:
        first, *rest = self._without_margin(cells)
        if is_empty(cells) or is_comment(first):
            return True
        if self._may_have_totals and _SUMMARY.fullmatch(first):
            return True
        has_several_columns = self._width - self._margin > 1
        return has_several_columns and is_empty(rest) and self._is_remark(cells)

    def _is_remark(self, cells: list[str]) -> bool:
        """Whether a row has no value, and does not start with the mark of a missing one."""
        if any(map(is_value, cells)):
            return False
        return self._without_margin(cells)[0].strip().lower() not in self._missing

    def _without_margin(self, cells: list[str]) -> list[str]:
        """Drop the columns left of the table, if they are empty in this row too."""
        if not is_empty(cells[: self._margin]):
            return cells
        return cells[self._margin :] or [""]

    def _width_error(self, row: int, cells: list[str]) -> ValueError:
        return ValueError(
            f"Row {row} has {counted(len(cells), 'cell')} where the table has {counted(self._width, 'column')}: "
            f"{quoted(' '.join(cells))}. Correct the row, or check --delimiter, --decimal and --header-row."
        )
