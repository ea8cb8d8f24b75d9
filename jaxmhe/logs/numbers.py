"""Cells as numbers: missing values, decimal marks and digit groups."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.wording import bad_cell

_MISSING_WORDS = (
    r"na n/a n.a. #n/a #na <na> nan +nan -nan nat null (null) \N none nil missing 1.#qnan -1.#ind -nan(ind)"
)
_MISSING = frozenset(["", "?", ".", "-", "--", "---", "–", "—", *_MISSING_WORDS.lower().split()])
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_TYPOGRAPHY = str.maketrans("−－．，’'\u00a0\u202f０１２３４５６７８９", "--.,    0123456789", "\u200b")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ {group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def marks_of(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number: both for '12' and '1,234', neither for text."""
    text = cell.translate(_TYPOGRAPHY).strip()
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    marked = (marks_of(cell) for cell in cells if "." in cell or "," in cell)
    return next((marks[0] for marks in marked if len(marks) == 1), None)


def plain(cell: str, mark: str) -> str:
    """A number as Python spells it."""
    text = cell.translate(_TYPOGRAPHY).replace(" ", "")
    return text.replace(",", "") if mark == "." else text.replace(".", "").replace(",", ".")


def missing_spellings(dialect: Dialect) -> frozenset[str]:
    """Every way to write a missing value, in lower case."""
    return _MISSING | {spelling.strip().lower() for spelling in dialect.missing}


def as_number(cell: str) -> float | None:
    """A lone cell's value, with a point as its decimal mark if it could be either."""
    return float(plain(cell, marks[0])) if (marks := marks_of(cell)) else None


class NumberReader:
    """Reads one column, a chunk at a time, and holds it to one decimal mark."""

    def __init__(self, name: str, dialect: Dialect, file_mark: str | None) -> None:
        self._name = name
        self._mark = dialect.decimal
        self._file_mark = file_mark
        self._missing = missing_spellings(dialect)
        self._codes = [code for code in map(as_number, dialect.missing) if code is not None]  # -9999 is -9999.0

    def read(self, cells: Sequence[str] | np.ndarray, rows: Sequence[int]) -> NDArray[np.float64]:
        """The values of `cells`, NaN where missing. An array holds numbers already."""
        values = cells.astype(np.float64) if isinstance(cells, np.ndarray) else self._read_texts(cells, rows)
        is_single = isinstance(cells, np.ndarray) and cells.dtype == np.float32  # which holds -999.9 as -999.90002
        with np.errstate(over="ignore"):
            values[np.isin(values, np.array(self._codes, np.float32 if is_single else np.float64))] = np.nan
        for index in np.flatnonzero(np.isinf(values)).tolist():
            if str(cells[index]).strip().lower() not in self._missing:
                raise self._refusal(str(cells[index]), rows[index], "is infinite")
            values[index] = np.nan
        return values

    def _read_texts(self, cells: Sequence[str], rows: Sequence[int]) -> NDArray[np.float64]:
        joined = "".join(cells)
        if self._mark is None and ("." in joined or "," in joined):
            self._mark = shown_mark(cells) or self._file_mark or (None if "," in joined else ".")
        values = self._read_plain(cells, joined)
        if values is None:
            values = np.array([self._read_cell(cell, row) for cell, row in zip(cells, rows, strict=True)])
        return values

    def _read_plain(self, cells: Sequence[str], joined: str) -> NDArray[np.float64] | None:
        """The fast path, for a chunk of plain numbers and missing values."""
        if "_" in joined or (self._mark == "," and "." in joined):  # float() would accept both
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
        if text in SWITCHES:
            return SWITCHES[text]
        if text.lstrip("+-") in ("inf", "infinity"):
            return math.inf
        marks = marks_of(text)
        if not marks:
            raise self._refusal(cell, row, "is not a number")
        if self._mark is None and "," in text:
            problem = "may have a decimal comma or a thousands separator. Choose with --decimal ',' or --decimal '.'."
            raise bad_cell(row, self._name, cell, problem)
        mark = self._mark or "."
        if mark not in marks:
            problem = f"does not have this column's decimal mark, {mark!r}. Correct it, or set --decimal."
            raise bad_cell(row, self._name, cell, problem)
        return float(plain(text, mark))

    def _refusal(self, cell: str, row: int, problem: str) -> ValueError:
        return bad_cell(row, self._name, cell, f"{problem}. Correct it, or name it with --missing to make it a gap.")
