"""Choosing columns by name or number, and what a reader returns for them."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmhe.logs.wording import listed, quoted

TAG_NAME = re.compile(  # folded
    "(?:tag|sensor|signal|channel|variable|param(?:eter)?|point|device|topic|metric|measurement|field|item|key|series"
    "|station|site|entity|node|name|id)(?:name|id|no|code|cd)?"
)


class Labels(NamedTuple):
    """A column of a few texts that recur."""

    column: str
    texts: list[str]
    codes: NDArray[np.int32]  # each row's place in `texts`


@dataclass(frozen=True)
class Table:
    """The chosen columns of a file, row for row."""

    names: tuple[str, ...]
    values: NDArray[np.float64]  # (rows, names), NaN where missing
    rows: NDArray[np.int64]  # the file's own row numbers
    time_names: tuple[str, ...]  # those chosen, or else those that look like stamps
    time_cells: np.ndarray  # joined, and empty where missing; of the first rows only if not chosen
    labels: list[Labels]  # the tags, or else the columns that might be tags
    notes: list[str]
    decimal: str | None  # the mark that the file's numbers show
    outputs: int = 1  # how many of the first columns are measurements

    def part(self, kept: NDArray[np.bool_]) -> "Table":
        """Some of the rows."""
        cells = self.time_cells[kept[: len(self.time_cells)]]
        return replace(self, values=self.values[kept], rows=self.rows[kept], time_cells=cells, labels=[])


class Chosen(NamedTuple):
    """Positions of columns."""

    numbers: list[int]  # the outputs first; in a long table, the column of all values
    time: list[int]
    tag: list[int]  # one, or none


@dataclass(frozen=True)
class Request:
    """The columns a user asks for. Without `y`, the output is the file's only column, if one is wanted."""

    y: str | None
    u: tuple[str, ...]
    time: tuple[str, ...] = ()
    wants_output: bool = True
    scale: str | None = None  # it is read as one more input, the last
    tag: str | None = None  # with it, `y`, `u` and `scale` are texts in this column
    value: str | None = None
    others: tuple[str, ...] = ()  # further outputs

    @property
    def outputs(self) -> int:
        return 1 + len(self.others)

    def __post_init__(self) -> None:
        if (self.tag is None) != (self.value is None):
            raise ValueError("--tag and --value go together: the column that names the series, and that of the values.")

    @property
    def series(self) -> list[tuple[str, str]]:
        """The flag and name of the outputs, the inputs and the scale, as far as they are given."""
        asked = [
            *(("--y", name) for name in (self.y, *self.others)),
            *(("--u", name) for name in self.u),
            ("--scale", self.scale),
        ]
        return [(flag, tag_text(name) if self.tag else name) for flag, name in asked if name is not None]

    @property
    def names(self) -> set[str]:
        """The folded names that a header row should hold."""
        return {fold(name) for _, name in self._columns() if not name.strip().isdecimal()} - {""}

    def locate(self, names: Sequence[str]) -> Chosen:
        """The positions of the columns among these."""
        asked = self._columns()
        if self.wants_output and self.y is None and self.tag is None:
            if len(names) > 1:
                raise ValueError(f"Choose the output with --y. The columns are {listed(names)}.")
            asked = [("--y", "1"), *asked]
        flags = placed(asked, names, "column")
        time, tag = ([position for position, flag in flags.items() if flag == role] for role in ("--time", "--tag"))
        return Chosen([position for position in flags if position not in time + tag], time, tag)

    def shielded(self, start: str) -> str:
        """The start of a row, with a space of no width before a tag such as %IW64 that would make it a comment."""
        mark = start.lstrip('"')[:1]
        if self.tag is None or mark not in ("#", "%") or not any(name.startswith(mark) for _, name in self.series):
            return start
        return start.replace(mark, "\u200b" + mark, 1)

    def _columns(self) -> list[tuple[str, str]]:
        numbers = self.series if self.tag is None else [("--value", str(self.value)), ("--tag", self.tag)]
        return numbers + [("--time", name) for name in self.time]


def requested(
    y: str | Sequence[str] | None,
    u: Sequence[str],
    time: str | Sequence[str] | None,
    scale: str | None,
    tag: str | None,
    value: str | None,
) -> Request:
    first, others = next(iter(_as_columns(y)), None), _as_columns(y)[1:]
    return Request(first, tuple(u), _as_columns(time), scale=scale, tag=tag, value=value, others=others)


def _as_columns(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """No column, one or several."""
    return () if names is None else (names,) if isinstance(names, str) else tuple(names)


def placed(asked: Sequence[tuple[str, str]], names: Sequence[str], noun: Literal["column", "tag"]) -> dict[int, str]:
    """The position in `names` that each flag chooses, in the order of the flags."""
    flags: dict[int, str] = {}
    for flag, name in asked:
        position = _find(flag, name, names, noun)
        if position in flags:
            raise ValueError(
                f"{noun.title()} {quoted(names[position])} is chosen twice, by {flags[position]} and {flag}. "
                f"Give each {noun} one role."
            )
        flags[position] = flag
    return flags


def usable_scales(y: np.ndarray, scales: np.ndarray, name: str, rows: Sequence[int] | np.ndarray) -> np.ndarray:
    """A sensor that has no reading often reports an accuracy of 0 or −1 with it. That is a missing value."""
    if (bad := (scales <= 0) & ~np.isnan(y)).any():
        raise ValueError(
            f"--scale {quoted(name)} must be positive, but it is {scales[bad][0]:g} in row {rows[int(bad.argmax())]}. "
            "If that marks an unknown value, name it with --missing."
        )
    return np.where(scales > 0, scales, np.nan)


def tag_text(cell: str) -> str:
    """Arrays write the tag 7 as 7.0, and exports of a fixed width pad it with zero bytes."""
    text = cell.strip("\0\u200b").strip()
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def fold(name: str) -> str:
    """A name without its case, spaces, underscores and comment mark."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return "".join(text.replace("_", " ").replace("\u200b", " ").split()).lstrip("#%")


def _find(flag: str, wanted: str, names: Sequence[str], noun: str) -> int:
    wanted, numbered = wanted.strip(), noun == "column"
    folded = [fold(name) for name in names]
    matches = [position for position, name in enumerate(names) if name == wanted]
    if numbered and not matches and wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    matches = matches or [position for position, name in enumerate(folded) if name == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        choices = " and ".join(f"{position + 1} " * numbered + quoted(names[position]) for position in matches[:5])
        detail = "number" if numbered else "exact spelling"
        raise ValueError(f"{flag} {quoted(wanted)} matches {noun}s {choices}. Give the {detail} of the one you mean.")
    close = [name for name in folded if name.startswith(fold(wanted))]
    close = close or difflib.get_close_matches(fold(wanted), folded, n=1)
    if close:
        advice = f"Did you mean {quoted(names[folded.index(close[0])])}?"
    elif not numbered:
        advice = "If these are not the file's tags, check --tag."
    elif any(map(TAG_NAME.fullmatch, folded)):
        advice = "If it is a tag in one of them, name that column with --tag and the values with --value."
    else:
        advice = "If these are not the file's columns, set --header-row, --delimiter or --encoding."
    raise ValueError(f"{flag} {quoted(wanted)} is not a {noun}. The {noun}s are {listed(names, numbered)}. {advice}")
