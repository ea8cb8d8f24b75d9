"""Finding the header and the first row of data among titles, comments and units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from jaxmhe.logs.columns import Request, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import missing_spellings, shown_mark
from jaxmhe.logs.tables.form import SPOILT_NUMBER, UNIT, Form, holds_data, value_columns
from jaxmhe.logs.tables.records import Record, is_comment, kind_of
from jaxmhe.logs.wording import counted, quoted

_COMMENT_MARK = re.compile(r"^\s*(?:[#%]+|//)\s+")


@dataclass(frozen=True)
class Layout:
    """Where a file's table is."""

    names: list[str]
    header: list[str] | None  # as written, to recognise it when it is repeated
    first_row: int
    decimal: str | None  # the mark that the first rows show
    notes: list[str]
    example: list[str]  # a row of data
    margin: int  # empty columns on the left
    usual_width: int  # of a row of data: some loggers name a last column, and never fill it


def find_layout(head: Sequence[Record], request: Request, dialect: Dialect, spaced: bool = False) -> Layout:
    """The layout of a file whose first records are `head`; `spaced` if blanks separate its cells."""
    filled = [(row, cells) for row, cells in head if _filled_width(cells)]
    data = [cells for row, cells in filled if holds_data(cells) and row > (dialect.header_row or 0)]
    if not data:
        raise ValueError(
            "The file has no rows of numbers. If it does, set --delimiter, --encoding or --header-row; "
            "otherwise check that the export finished."
        )
    sample = data[len(data) // 2 :]
    usual_width = Counter(map(len, sample)).most_common(1)[0][0]
    width = min(usual_width, max(map(_filled_width, sample)))
    margin = min(next(position for position, cell in enumerate(cells) if cell.strip()) for cells in sample)
    missing = missing_spellings(dialect)
    form = Form(value_columns(sample, width), margin, missing, sample)
    header_row, header = _find_header(filled, form, request, dialect, spaced) or (0, None)

    def is_data(cells: list[str]) -> bool:
        if header is None and dialect.header_row is None:
            return holds_data(cells) and (len(cells) >= width or form.fits(cells)) and not form.describes(cells, [])
        if holds_data(cells):
            return header is None or not form.describes(cells, header)
        if not is_comment(cells[0]) and SPOILT_NUMBER.search(cells[0]):
            return True
        texts = {cell.strip().lower() for cell in cells}
        return texts <= missing and "-" not in texts  # in a row of units, a dash stands for no unit

    first_row = next((row for row, cells in filled if row > header_row and is_data(cells)), None)
    if first_row is None:
        raise ValueError(f"There is no data below the header in row {header_row}. Set --header-row if it is elsewhere.")
    names = [] if header is None else _names(header, spaced)
    if header is not None:
        width = max(_filled_width(names), min(len(names), width))
    names = [name or str(number) for number, name in enumerate((names + [""] * width)[:width], 1)]
    skipped = [(row, cells) for row, cells in filled if row < first_row and row != header_row]
    notes = _notes(skipped, header, header_row or first_row) if dialect.header_row is None or skipped else []
    if width == 1 and header is not None and not any(row == first_row - 1 for row, _ in filled):
        notes.append(f"Skipped the empty rows above the first value, in row {first_row}.")
    mark, example = shown_mark(cell for cells in sample for cell in cells), sample[0][:width]
    may_be_short = not spaced and (len(sample) > 1 or margin > 0)  # a stream's first row alone may be cut off
    usual = min(max(map(len, sample)), width) if may_be_short else width
    return Layout(names, header, first_row, mark, notes, example, margin, usual)


def _filled_width(cells: Sequence[str]) -> int:
    return max((number for number, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _names(cells: list[str], spaced: bool) -> list[str]:
    if spaced and cells[0] in ("#", "%", "//"):
        return cells[1:]
    return [" ".join(name.strip().splitlines()) for name in (_COMMENT_MARK.sub("", cells[0]), *cells[1:])]


def _find_header(
    filled: Sequence[Record], form: Form, request: Request, dialect: Dialect, spaced: bool
) -> Record | None:
    """The row that best names the columns. The names that the user asks for count first."""
    if dialect.header_row == 0:
        return None
    if dialect.header_row is not None:
        given = next((record for record in filled if record[0] == dialect.header_row), None)
        if given is None:
            raise ValueError(f"Row {dialect.header_row} is empty. Give --header-row the row of the column names.")
        return given
    wanted, kinds, start = request.names, form.kinds, form.start(filled)
    ranked = []
    for row, cells in filled:
        names = _names(cells, spaced)
        matches = len(wanted.intersection(map(fold, names)))
        labels = [names[position] for position in kinds if position < len(names)]
        words = [label for label in labels if kind_of(label) == "text"]
        is_wide = len(labels) == len(kinds) and len(words) >= min(len(kinds) // 2, 2) and bool(words)
        if (matches and not (ranked and form.fits(cells))) or (row < start and is_wide):  # a tag is no header
            is_units = all(UNIT.fullmatch(word) for word in words)
            rank = (matches, row < start, len(words), not is_comment(cells[0]), not is_units, len(set(words)))
            ranked.append(((*rank, row if row < start else -row), (row, cells)))
    return max(ranked)[1] if ranked else None


def _notes(skipped: Sequence[Record], header: list[str] | None, row: int) -> list[str]:
    notes = []
    if header is None:
        notes.append(f"Found no header, so row {row} is data. If it holds names, pass --header-row {row}.")
    elif any(kind_of(cell) == "number" for cell in header):
        notes.append(f"Took row {row} as the header although it holds numbers. If it is data, pass --header-row 0.")
    if skipped:
        first, cells = skipped[0]
        notes.append(
            f"Skipped {counted(len(skipped), 'row')} of titles, comments or units above the data "
            f"(row {first}: {quoted(' '.join(cells))})."
        )
    return notes
