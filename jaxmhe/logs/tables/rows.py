"""The rows below the header: which of them are samples, and their chosen cells as a table."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter

import numpy as np

from jaxmhe.logs.columns import Request, Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS, MAX_GAP
from jaxmhe.logs.numbers import missing_spellings
from jaxmhe.logs.tables.gather import Chunk, gather
from jaxmhe.logs.tables.layout import Layout
from jaxmhe.logs.tables.records import Record, is_comment, is_value
from jaxmhe.logs.wording import counted, quoted

_SUMMARY = re.compile(r"\s*(?:(?:grand )?totals?|sum|mean|average|count|min|max|end of .*):?\s*", re.IGNORECASE)
_EMPTY = ("empty", "gap", "spacing")
_NOTES = {
    "empty": "Skipped {rows}, from row {first}. To mark a lost sample, write NA or use --time.",
    "gap": "Read {rows} as gaps, from row {first}. Delete any that are only spacing.",
    "spacing": "Skipped {rows}, as the file is double-spaced.",
    "comment": "Skipped {rows} of comments or repeated headers, from row {first}.",
    "footer": "Skipped {rows} of totals or remarks below the data, from row {first}.",
    "short": "Found {rows} with too few cells, from row {first}, and took the last cells as missing.",
}


class RowRules:
    """Tells samples from the other rows, and counts the others."""

    def __init__(self, layout: Layout, dialect: Dialect, pads: bool, has_totals: bool = True) -> None:
        self._width = len(layout.names)
        self._header, self._margin, self._usual = layout.header, layout.margin, layout.usual_width
        self._missing = missing_spellings(dialect)
        self._pads, self._has_totals = pads, has_totals
        self._counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}

    def sample(self, row: int, cells: list[str]) -> list[str] | None:
        """A sample's cells, at least one for each column, or None for a row to skip."""
        if not "".join(cells).strip():
            # A spreadsheet saves the empty cell of a single column as an empty row.
            self._count("gap" if self._width == 1 else "empty", row)
            return [""] if self._width == 1 else None
        if is_comment(cells[0]) or cells == self._header:
            self._count("comment", row)
            return None
        if len(cells) >= self._width and not "".join(cells[self._width :]).strip():
            return cells
        if len(cells) < self._width and (self._pads or len(cells) >= self._usual) and not self._is_remark(cells):
            if len(cells) < self._usual:
                self._count("short", row)
            return cells + [""] * (self._width - len(cells))
        raise ValueError(
            f"Row {row} has {counted(len(cells), 'cell')} where the table has {counted(self._width, 'column')}: "
            f"{quoted(' '.join(cells))}. Correct the row, or check --delimiter, --decimal and --header-row."
        )

    def samples(self, records: Iterable[Record]) -> Iterator[Record]:
        """The samples of a whole file, without the empty rows, totals and remarks that end it."""
        held: list[Record] = []
        for record in records:
            cells = record[1]
            if not held and len(cells) == self._width and cells[0][-1:].isdigit() and cells[0][0] in "-0123456789":
                yield record  # the common case, at a fraction of the cost
                continue
            held.append(record)
            if not self._may_end_file(cells) or len(held) > MAX_GAP:
                yield from ((row, kept) for row, raw in held if (kept := self.sample(row, raw)) is not None)
                held.clear()
        for row, cells in held:
            if "".join(cells).strip():
                self._count("footer", row)

    def spacing(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Marks the empty rows of a single column that has one after every value: they are not gaps."""
        is_spacing = (rows - rows[0]) % 2 == 1
        if self._counts["gap"] < max(is_spacing.sum(), 3) or not np.isnan(values[is_spacing]).all():
            return np.zeros_like(is_spacing)
        del self._counts["gap"]
        self._count("spacing", int(rows[1]), int(is_spacing.sum()))
        return is_spacing

    def notes(self) -> list[str]:
        """A sentence for each kind of row that was not a plain sample."""
        return [
            _NOTES[kind].format(rows=counted(count, "empty row" if kind in _EMPTY else "row"), first=self._first[kind])
            for kind, count in self._counts.items()
        ]

    def _count(self, kind: str, row: int, count: int = 1) -> None:
        self._counts[kind] += count
        self._first.setdefault(kind, row)

    def _is_remark(self, cells: list[str]) -> bool:
        return not any(is_value(cell) for cell in cells) and self._within(cells)[0].strip().lower() not in self._missing

    def _within(self, cells: list[str]) -> list[str]:
        """A row without the empty columns left of the table."""
        return cells if "".join(cells[: self._margin]).strip() else cells[self._margin :] or [""]

    def _may_end_file(self, cells: list[str]) -> bool:
        first, *rest = self._within(cells)
        if not "".join(cells).strip() or is_comment(first) or (self._has_totals and _SUMMARY.fullmatch(first)):
            return True
        return self._width > 1 + self._margin and not "".join(rest).strip() and self._is_remark(cells)


def collect(records: Iterable[Record], layout: Layout, request: Request, dialect: Dialect, pads: bool) -> Table:
    """The chosen columns of the records that start at the layout's first row of data."""
    rules = RowRules(layout, dialect, pads, has_totals=request.tag is None)  # 'Total' may be a tag

    def chunks(positions: list[int]) -> Iterator[Chunk]:
        samples, chosen = rules.samples(records), itemgetter(*positions or [0], 0)  # of one item it would give no tuple
        while chunk := [(row, *chosen(cells)) for row, cells in islice(samples, CHUNK_ROWS)]:
            rows, *columns = zip(*chunk, strict=True)
            yield rows, [*columns[: len(positions)]]

    table = gather(layout.names, layout.example, chunks, request, dialect, layout.decimal)
    if len(layout.names) == 1:
        table = table.part(~rules.spacing(table.rows, table.values))
    table.notes.extend(layout.notes + rules.notes())
    return table
