"""Splitting lines of text into cells, and finding the delimiter that does it."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import marks_of
from jaxmhe.logs.timing.dates import looks_like_date

Record = tuple[int, list[str]]  # a row's number in the file, and its cells
Kind = Literal["empty", "number", "date", "text"]

WORDS = "  "  # as a delimiter: blanks, even between a date and its time of day
BLANKS = (" ", WORDS)
_COMMENT = re.compile(r"\s*(?:%|//|#(?!N/?A\b|[A-Z/0]+[!?]))", re.IGNORECASE)  # #N/A and #DIV/0! are cells
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AP]M\b)?|\S+)')  # a date keeps its time of day
_PLAIN_WORD = re.compile(r'"([^"]*)"|(\d+:\S+ [AP]M\b|\S+)')
_NOT_FINITE = {"na", "n/a", "#n/a", "nan", "-nan", "null", "inf", "-inf"}
_WHOLE_OR_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d.]*\d(,\d+([eE][-+]?\d+)?)?\s*")


def kind_of(cell: str) -> Kind:
    """What a cell looks like."""
    text = cell.strip()
    if not text:
        return "empty"
    if marks_of(text) or text.lower() in _NOT_FINITE:
        return "number"
    return "date" if looks_like_date(text) else "text"


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return kind_of(cell) in ("number", "date")


def is_comment(text: str) -> bool:
    """Whether a line, or its first cell, starts with a comment mark."""
    return _COMMENT.match(text) is not None


def split(lines: Iterable[str], delimiter: str, first_row: int = 1, strict: bool = True) -> Iterator[Record]:
    """The records of `lines`. A space as the delimiter stands for any run of blanks."""
    if delimiter in BLANKS:
        pattern = _PLAIN_WORD if delimiter == WORDS else _WORD
        for row, line in enumerate(lines, first_row):
            is_plain = '"' not in line and ":" not in line
            yield row, line.split() if is_plain else [inside or word for inside, word in pattern.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    row = first_row
    try:
        for cells in reader:
            yield row, cells
            row = first_row + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Row {row} cannot be split into cells ({error}). Look for a stray quotation mark or a cut-off file, "
            "or set --delimiter."
        ) from None


def find_delimiter(lines: Sequence[str], dialect: Dialect) -> str:
    """The delimiter of a file that starts with `lines`."""
    if dialect.delimiter is not None:
        return dialect.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?[\r\n]*', lines[0])):
        return declared[1]
    content = [line for line in lines if line.strip() and not is_comment(line)]
    numeric = [line for line in content if any(map(str.isdigit, line))] or content
    sample = numeric[len(numeric) // 2 :][-30:]  # the later lines are data whatever the first ones are
    splits = {mark: [next(split([line], mark, strict=False))[1] for line in sample] for mark in ";\t|, "}
    shares = {mark: _share_of_values(rows) for mark, rows in splits.items()}
    dividing = [mark for mark, rows in splits.items() if 2 * sum(len(cells) > 1 for cells in rows) >= len(rows) > 0]
    for mark in ";\t|":  # unlike commas and spaces, these are never part of a number or a date
        if mark in dividing and shares[mark] > 0:
            return mark
    if len(content) == 1 and "," in dividing and not shares[","]:  # a header alone, with names such as 'Heater 1'
        return ","
    if _is_one_column(content, sample, dialect):
        return ";"
    return max((mark for mark in ", " if mark in dividing), key=shares.__getitem__, default=",")


def _share_of_values(rows: Sequence[list[str]]) -> float:
    cells = [cell for row in rows for cell in row if cell.strip()]
    return sum(map(is_value, cells)) / max(len(cells), 1)


def _is_one_column(content: Sequence[str], sample: Sequence[str], dialect: Dialect) -> bool:
    """Whether lines such as '17,5' are single numbers: under a heading with no comma, or by --decimal."""
    if not all(_WHOLE_OR_DECIMAL_COMMA.fullmatch(line) or (is_value(line) and "," not in line) for line in sample):
        return False
    above = [line for line in content if any(map(str.isalpha, line)) and not is_value(line)]
    if above:
        return all(len(next(split([line], ",", strict=False))[1]) == 1 for line in above[-2:])
    return dialect.decimal == "," or not all("," in line for line in sample)
