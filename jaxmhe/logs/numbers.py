"""Reading cells as numbers: missing values, decimal marks and digit groups."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.table import Table
from jaxmhe.logs.wording import cell_error, quoted

_MISSING_WORDS = (
    r"na n/a n.a. #n/a #na <na> nan +nan -nan nat null (null) \N none nil missing 1.#qnan -1.#ind -nan(ind)"
)
_MISSING = frozenset(["", "?", ".", "-", "--", "---", "–", "—", *_MISSING_WORDS.lower().split()])
SWITCH_STATES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
# Typographic and full-width characters as plain ones. Apostrophes and narrow spaces group digits, as a space does.
_TO_ASCII = str.maketrans("−－．，’'\u00a0\u202f０１２３４５６７８９", "--.,    0123456789", "\u200b")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[ {thousands}]\d{{3}})+)"
    mantissa = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+]?{mantissa}(?:[eE][-+]?\d+)?")


_NUMBER_BY_MARK = {".": _number_pattern(".", thousands=","), ",": _number_pattern(",", thousands=".")}


def possible_marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number: both for '12' and '1,234', neither for text."""
    text = cell.translate(_TO_ASCII).strip()
    return [mark for mark, pattern in _NUMBER_BY_MARK.items() if pattern.fullmatch(text)]


def find_decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = possible_marks(cell)
            if len(marks) == 1:
                return marks[0]
    return None


def python_spelling(cell: str, mark: str) -> str:
    """Rewrite a number whose decimal mark is `mark` so that `float` reads it."""
    text = cell.translate(_TO_ASCII).replace(" ", "")
    if mark == ".":
        return text.replace(",", "")
    return text.replace(".", "").replace(",", ".")


def as_number(cell: str) -> float | None:
    """A lone cell's value, or None for text. If its decimal mark could be either, it is the point."""
    marks = possible_marks(cell)
    return float(python_spelling(cell, marks[0])) if marks else None


def missing_spellings(dialect: Dialect) -> frozenset[str]:
    """Every way to write a missing value, in lower case."""
    return _MISSING | {spelling.strip().lower() for spelling in dialect.missing}


def positive_scales(
    scales: NDArray[np.float64], is_measured: np.ndarray | np.bool_ | bool, name: str, rows: Sequence[int] | np.ndarray
) -> NDArray[np.float64]:
    """Refuse a measurement's scale that is not positive, and make the other such scales missing.

    A sensor that has no reading often reports an accuracy of 0 or −1 with it.
    """
    is_bad = (scales <= 0) & is_measured
    if is_bad.any():
        first = int(is_bad.argmax())
        raise ValueError(
            f"--scale {quoted(name)} must be positive, but it is {scales[first]:g} in row {rows[first]}. "
            "If that marks an unknown value, name it with --missing."
        )
    return np.where(scales > 0, scales, np.nan)


def is_text(column: np.ndarray) -> bool:
    return column.dtype.kind == "T"


def has_numbers(column: np.ndarray) -> bool:
    return not is_text(column) and not np.isnan(column).all()


def read_numbers(series: Table, dialect: Dialect) -> Table:
    """Read a table's one column as numbers."""
    reader = NumberReader(series.names[0], dialect, series.decimal)
    chunks = []
    for start in range(0, len(series.rows), CHUNK_ROWS):
        cells = series.columns[0][start : start + CHUNK_ROWS]
        rows = series.rows[start : start + CHUNK_ROWS].tolist()
        chunks.append(reader.read(cells.tolist() if is_text(cells) else cells, rows))
    return replace(series, columns=[np.concatenate(chunks)])


class NumberReader:
    """Reads one column, a chunk at a time, and holds it to one decimal mark."""

    def __init__(self, name: str, dialect: Dialect, file_mark: str | None) -> None:
        """`file_mark` is the decimal mark that the whole file shows, for a column that shows none itself."""
        self._name = name
        self._mark = dialect.decimal
        self._file_mark = file_mark
        self._missing = missing_spellings(dialect)
        # These are compared as numbers, so that --missing -9999 also covers -9999.0.
        self._missing_codes = [code for code in map(as_number, dialect.missing) if code is not None]

    def read(self, cells: Sequence[str] | np.ndarray, rows: Sequence[int]) -> NDArray[np.float64]:
        """Read the cells of these rows, with NaN for a missing value. An array holds numbers already."""
        code_dtype = np.float64
        if isinstance(cells, np.ndarray):
            values = cells.astype(np.float64)
            if cells.dtype == np.float32:  # which holds -999.9 as -999.90002
                code_dtype = np.float32
        else:
            values = self._read_texts(cells, rows)
        with np.errstate(over="ignore"):
            values[np.isin(values, np.array(self._missing_codes, code_dtype))] = np.nan
        for index in np.flatnonzero(np.isinf(values)).tolist():
            cell = str(cells[index])
            if cell.strip().lower() not in self._missing:
                raise self._value_error(cell, rows[index], "is infinite")
            values[index] = np.nan
        return values

    def _read_texts(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[np.float64]:
        all_text = "".join(cells)
        if self._mark is None and ("." in all_text or "," in all_text):
            self._mark = find_decimal_mark(cells) or self._file_mark
            if self._mark is None and "," not in all_text:
                self._mark = "."
        values = self._read_quickly(cells, all_text)
        if values is not None:
            return values
        return np.array([self._read_cell(cell, row) for cell, row in zip(cells, rows, strict=True)])

    def _read_quickly(self, cells: Sequence[str], all_text: str) -> NDArray[np.float64] | None:
        """Read a chunk with `float` alone, or give None if it holds more than plain numbers and missing values."""
        if "_" in all_text or (self._mark == "," and "." in all_text):  # float would accept both
            return None
        texts = [cell.replace(",", ".") for cell in cells] if self._mark == "," else cells
        with suppress(ValueError):
            return np.fromiter(map(float, texts), np.float64, len(texts))
        with suppress(ValueError):
            return np.array([math.nan if text.lower() in self._missing else float(text) for text in texts])
        return None

    def _read_cell(self, cell: str, row: int) -> float:
        text = cell.strip().lower()
        if text in self._missing:
            return math.nan
        if text in SWITCH_STATES:
            return SWITCH_STATES[text]
        if text.lstrip("+-") in ("inf", "infinity"):
            return math.inf  # `read` refuses it, whatever its sign
        marks = possible_marks(text)
        if not marks:
            raise self._value_error(cell, row, "is not a number")
        if self._mark is None and "," in text:
            problem = "may have a decimal comma or a thousands separator. Choose with --decimal ',' or --decimal '.'."
            raise cell_error(row, self._name, cell, problem)
        mark = self._mark or "."
        if mark not in marks:
            problem = f"does not have this column's decimal mark, {mark!r}. Correct it, or set --decimal."
            raise cell_error(row, self._name, cell, problem)
        return float(python_spelling(text, mark))

    def _value_error(self, cell: str, row: int, problem: str) -> ValueError:
        return cell_error(row, self._name, cell, f"{problem}. Correct it, or name it with --missing to make it a gap.")
