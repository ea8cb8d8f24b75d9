"""Choosing columns by name or number, and what a reader returns for them."""

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.wording import listed, quoted


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file, row for row."""

    names: tuple[str, ...]
    values: NDArray[np.float64]  # (rows, names), NaN where missing
    rows: NDArray[np.int64]  # the file's own row numbers
    time_name: str | None
    time_cells: np.ndarray | None  # text, empty where missing
    notes: list[str]
    decimal: str | None = None  # the mark that the file's numbers show


@dataclass(frozen=True)
class Request:
    """The columns a user asks for. Without `y`, the output is the file's only column, if one is wanted."""

    y: str | None
    u: tuple[str, ...]
    time: str | None
    wants_output: bool = True
    scale: str | None = None  # it is read as one more input, the last

    @property
    def names(self) -> set[str]:
        """The folded names that a header row should hold."""
        asked = (self.y, *self.u, self.scale, self.time)
        return {fold(name) for name in asked if name is not None and not name.strip().isdecimal()} - {""}

    def locate(self, names: Sequence[str]) -> tuple[list[int], int | None]:
        """The positions of the number columns, output first, and of the time column."""
        if self.wants_output and self.y is None and len(names) > 1:
            raise ValueError(f"Choose the output with --y. The columns are {listed(names)}.")
        asked = [("--y", "1" if self.y is None else self.y)] if self.wants_output else []
        asked += [("--u", name) for name in self.u] + ([] if self.scale is None else [("--scale", self.scale)])
        if self.time is not None:
            asked.append(("--time", self.time))
        flags: dict[int, str] = {}
        for flag, name in asked:
            position = _find(flag, name, names)
            if position in flags:
                raise ValueError(
                    f"Column {quoted(names[position])} is chosen twice, by {flags[position]} and {flag}. "
                    "Give each column one role."
                )
            flags[position] = flag
        positions = list(flags)
        return (positions, None) if self.time is None else (positions[:-1], positions[-1])


def usable_scales(y: np.ndarray, scales: np.ndarray, name: str, rows: Sequence[int] | np.ndarray) -> np.ndarray:
    """A sensor that has no reading often reports an accuracy of 0 or −1 with it. That is a missing value."""
    if (bad := (scales <= 0) & ~np.isnan(y)).any():
        raise ValueError(
            f"--scale {quoted(name)} must be positive, but it is {scales[bad][0]:g} in row {rows[int(bad.argmax())]}. "
            "If that marks an unknown value, name it with --missing."
        )
    return np.where(scales > 0, scales, np.nan)


def fold(name: str) -> str:
    """A name without its case, spaces, underscores and comment mark."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return "".join(text.replace("_", " ").replace("\u200b", " ").split()).lstrip("#%")


def _find(flag: str, wanted: str, names: Sequence[str]) -> int:
    wanted = wanted.strip()
    folded = [fold(name) for name in names]
    matches = [position for position, name in enumerate(names) if name == wanted]
    if not matches and wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    matches = matches or [position for position, name in enumerate(folded) if name == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        choices = " and ".join(f"{position + 1} {quoted(names[position])}" for position in matches[:5])
        raise ValueError(f"{flag} {quoted(wanted)} matches columns {choices}. Give the number of the one you mean.")
    close = [name for name in folded if name.startswith(fold(wanted))]
    close = close or difflib.get_close_matches(fold(wanted), folded, n=1)
    if close:
        advice = f"Did you mean {quoted(names[folded.index(close[0])])}?"
    else:
        advice = "If these are not the file's columns, set --header-row, --delimiter or --encoding."
    raise ValueError(f"{flag} {quoted(wanted)} is not a column. The columns are {listed(names)}. {advice}")
