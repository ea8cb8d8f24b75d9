"""Finding the header and the first row of data among titles, comments and units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxmhe.logs.columns import ColumnRequest, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import find_decimal_mark, missing_spellings
from jaxmhe.logs.tables.cells import NumberedRow, cell_kind, holds_data, is_comment
from jaxmhe.logs.tables.form import SPOILT_NUMBER, UNIT, DataForm, filled_width
from jaxmhe.logs.timing.scale import SERIAL_1970
from jaxmhe.logs.wording import counted, quoted

_COMMENT_MARK = re.compile(r"^\s*(?:[#%]+|//)\s+")


@dataclass(frozen=True)
class FileLayout:
    """Where a file's table is, and what its columns are called."""

    names: list[str]  # a column that has no name gets its number
    header: list[str] | None  # as written, to recognise it when it is repeated
    first_row: int  # of data, counted from 1
    decimal: str | None  # the decimal mark that the first rows show
    notes: list[str]
    example: list[str]  # a row of data
    margin: int  # empty columns on the left
    usual_width: int  # of a row of data: some loggers name a last column, and never fill it
    serial_1970: int = SERIAL_1970  # the serial day on which 1970 began


class _HeaderRank(NamedTuple):
    """How well a row would do as the header. Ranks compare field by field, and the greatest wins."""

    requested_names: int
    is_above_data: bool
    words: int
    is_not_comment: bool
    is_not_units: bool
    distinct_words: int
    nearness_to_data: int


def find_layout(
    head: Sequence[NumberedRow], request: ColumnRequest, dialect: Dialect, blank_separated: bool = False
) -> FileLayout:
    """Find the layout of a file whose first rows are `head`."""
    rows = [(row, cells) for row, cells in head if filled_width(cells)]
    sample = _sample_of_data(rows, dialect)
    usual_length, _ = Counter(map(len, sample)).most_common(1)[0]
    form = DataForm(sample, usual_length, missing_spellings(dialect))

    if dialect.header_row is None:
        header_row = _find_header_row(rows, form, request, blank_separated)
    else:
        header_row = dialect.header_row
    header = dict(rows).get(header_row)  # there is no row 0
    if header_row and header is None:
        raise ValueError(f"Row {header_row} is empty. Give --header-row the row of the column names.")

    below_header = ((row, cells) for row, cells in rows if row > header_row)
    first_row = next((row for row, cells in below_header if _starts_data(cells, form, header, dialect)), None)
    if first_row is None:
        raise ValueError(f"There is no data below the header in row {header_row}. Set --header-row if it is elsewhere.")

    names = _column_names(header, form.width, blank_separated)
    width = len(names)
    skipped = [(row, cells) for row, cells in rows if row < first_row and row != header_row]
    notes = []
    if dialect.header_row is None or skipped:
        notes += _header_notes(header, header_row or first_row)
        notes += _skipped_row_notes(skipped)
    follows_empty_row = all(row != first_row - 1 for row, _ in rows)
    if width == 1 and header is not None and follows_empty_row:  # in a single column they might have been gaps
        notes.append(f"Skipped the empty rows above the first value, in row {first_row}.")

    # A stream's first row may be cut off, so one row alone does not show that short rows are usual.
    may_be_short = not blank_separated and (len(sample) > 1 or form.margin > 0)
    return FileLayout(
        names=names,
        header=header,
        first_row=first_row,
        decimal=find_decimal_mark(cell for cells in sample for cell in cells),
        notes=notes,
        example=sample[0][:width],
        margin=form.margin,
        usual_width=min(max(map(len, sample)), width) if may_be_short else width,
    )


def _sample_of_data(rows: Sequence[NumberedRow], dialect: Dialect) -> list[list[str]]:
    """Take the later half of the rows that hold values. Those are data, whatever the first ones are."""
    data = [cells for row, cells in rows if holds_data(cells) and row > (dialect.header_row or 0)]
    if not data:
        raise ValueError(
            "The file has no rows of numbers. If it does, set --delimiter, --encoding or --header-row; "
            "otherwise check that the export finished."
        )
    return data[len(data) // 2 :]


def _find_header_row(rows: Sequence[NumberedRow], form: DataForm, request: ColumnRequest, blank_separated: bool) -> int:
    """Find the row that best names the columns, or 0 if none does."""
    requested = request.header_names
    value_columns = form.value_columns
    data_start = form.find_start(rows)
    ranks: dict[int, _HeaderRank] = {}
    for row, cells in rows:
        names = _header_names(cells, blank_separated)
        labels = [names[position] for position in value_columns if position < len(names)]
        words = [label for label in labels if cell_kind(label) == "text"]
        matches = len(requested.intersection(map(fold, names)))
        is_above_data = row < data_start

        # Below a candidate, a requested name in a row that looks like data is a tag.
        has_requested_name = matches > 0 and not (ranks and form.fits(cells))
        fewest_words = 2 if len(value_columns) >= 4 else 1
        labels_every_column = len(labels) == len(value_columns) and len(words) >= fewest_words
        if has_requested_name or (is_above_data and labels_every_column):
            ranks[row] = _HeaderRank(
                requested_names=matches,
                is_above_data=is_above_data,
                words=len(words),
                is_not_comment=not is_comment(cells[0]),
                is_not_units=not all(map(UNIT.fullmatch, words)),
                distinct_words=len(set(words)),
                nearness_to_data=row if is_above_data else -row,
            )
    return max(ranks, key=lambda row: ranks[row], default=0)


def _starts_data(cells: list[str], form: DataForm, header: list[str] | None, dialect: Dialect) -> bool:
    """Whether a row below the header is a sample, and no title, comment, setting or row of units."""
    if header is None and dialect.header_row is None:
        is_complete = len(cells) >= form.width or form.fits(cells)
        return holds_data(cells) and is_complete and not form.is_metadata(cells, header=[])
    if holds_data(cells):
        return header is None or not form.is_metadata(cells, header)
    if not is_comment(cells[0]) and SPOILT_NUMBER.search(cells[0]):
        return True  # so that it is reported
    texts = {cell.strip().lower() for cell in cells}
    return texts <= form.missing and "-" not in texts  # in a row of units, a dash stands for no unit


def _header_names(cells: list[str], blank_separated: bool) -> list[str]:
    """The names in a header's cells, without a comment mark before them or line ends within them."""
    if blank_separated and cells[0] in ("#", "%", "//"):
        return cells[1:]
    names = [_COMMENT_MARK.sub("", cells[0]), *cells[1:]]
    return [" ".join(name.strip().splitlines()) for name in names]


def _column_names(header: list[str] | None, data_width: int, blank_separated: bool) -> list[str]:
    """Name every column. One that has no name gets its number, if the data fills it."""
    if header is None:
        names = [""] * data_width
    else:
        names = _header_names(header, blank_separated)
        names = names[: max(filled_width(names), data_width)]
    return [name or str(number) for number, name in enumerate(names, 1)]


def _header_notes(header: list[str] | None, row: int) -> list[str]:
    if header is None:
        return [f"Found no header, so row {row} is data. If it holds names, pass --header-row {row}."]
    if any(cell_kind(cell) == "number" for cell in header):
        return [f"Took row {row} as the header although it holds numbers. If it is data, pass --header-row 0."]
    return []


def _skipped_row_notes(skipped: Sequence[NumberedRow]) -> list[str]:
    if not skipped:
        return []
    row, cells = skipped[0]
    return [
        f"Skipped {counted(len(skipped), 'row')} of titles, comments or units above the data "
        f"(row {row}: {quoted(' '.join(cells))})."
    ]
