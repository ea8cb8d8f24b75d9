"""Choosing columns, or the tags of a long table, by name or number."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxmhe.logs.wording import listed, quoted

TAG_NAME = re.compile(  # the folded name of a column of tags
    "(?:tag|sensor|signal|channel|variable|param(?:eter)?|point|device|topic|metric|measurement|field|item|key|series"
    "|station|site|entity|node|name|id)(?:name|id|no|code|cd)?"
)
_MARKED_TAG = re.compile(r'"?(?:%[A-Z]+|#)\d')  # such as %IW64 or #1, which no comment starts with
_ZERO_WIDTH_SPACE = "\u200b"

_TAG_SEPARATOR = "/"  # between the parts of a tag that several columns hold

Noun = Literal["column", "tag", "sheet"]  # what a flag chooses
Names = str | Sequence[str] | None  # one name, several or none


class FlagChoice(NamedTuple):
    """A flag and the column or tag that it names, as in `--y level`."""

    flag: str
    name: str


class ColumnPositions(NamedTuple):
    """Where the chosen columns are, counted from 0."""

    values: list[int]  # the outputs, the inputs and the scales; in a long table, the one column of values
    time: list[int]
    tag: list[int]

    @property
    def every(self) -> list[int]:
        return self.values + self.time + self.tag


@dataclass(frozen=True)
class ColumnRequest:
    """The columns that a user asks for. Without `y`, the output is the file's only column."""

    y: tuple[str, ...] = ()
    u: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    scale: tuple[str, ...] = ()  # one for all outputs, or one for each; they are read as the last inputs
    tag: tuple[str, ...] = ()  # makes the table a long one: `y`, `u` and `scale` are then texts in these columns
    value: str | None = None  # a long table's column of values
    wants_output: bool = True  # a file of future inputs has none
    passes_text: bool = False  # whether an output that cannot be read as numbers is kept as text
    every_column: bool = False  # whether all that has no other role is an output
    left_out: tuple[str, ...] = ()  # the exceptions to that

    def __post_init__(self) -> None:
        if bool(self.tag) != (self.value is not None):
            raise ValueError("--tag and --value go together: the column that names the series, and that of the values.")
        if len(self.scale) > 1 and len(self.scale) != len(self.y):
            raise ValueError(
                f"--scale names {len(self.scale)} columns and --y {len(self.y)}. Give one --scale for all outputs, or "
                "one for each, in the order of --y."
            )

    @property
    def series(self) -> list[FlagChoice]:
        """The outputs, the inputs and the scales, as far as they are named."""
        by_flag = {"--y": self.y, "--u": self.u, "--scale": self.scale}
        spell = tag_text if self.tag else str
        return [FlagChoice(flag, spell(name)) for flag, names in by_flag.items() for name in names]

    @property
    def header_names(self) -> set[str]:
        """The folded names that a header row should hold. Columns chosen by number have none."""
        names = {fold(name) for _, name in self._columns() if not name.strip().isdecimal()}
        return names - {""}

    @property
    def takes_only_column(self) -> bool:
        return self.wants_output and not (self.y or self.tag or self.every_column)

    def locate(self, names: Sequence[str]) -> ColumnPositions:
        """Find the requested columns among a file's `names`."""
        choices = self._columns()
        if self.takes_only_column:
            if len(names) > 1:
                raise ValueError(f"Choose the output with --y. The columns are {listed(names)}.")
            choices = [FlagChoice("--y", "1"), *choices]
        positions = match_names(choices, names, "column")
        first_time = len(positions) - len(self.time) - len(self.tag)
        first_tag = first_time + len(self.time)
        values = positions[:first_time]
        if self.every_column and not self.tag:
            others = [position for position, name in enumerate(names) if name not in self.left_out]
            values = [position for position in others if position not in positions] + values
        return ColumnPositions(values, positions[first_time:first_tag], positions[first_tag:])

    def escape_tag(self, row_start: str) -> str:
        """Put a space of no width before a tag such as %IW64, which would otherwise make its row a comment."""
        mark = row_start.lstrip('"')[:1]
        if not self.tag or mark not in ("#", "%"):
            return row_start
        is_chosen = any(part.startswith(mark) for _, name in self.series for part in name.split(_TAG_SEPARATOR))
        if is_chosen or (self.every_column and _MARKED_TAG.match(row_start)):
            return row_start.replace(mark, _ZERO_WIDTH_SPACE + mark, 1)
        return row_start

    def _columns(self) -> list[FlagChoice]:
        values = [FlagChoice("--value", str(self.value))] if self.tag else self.series
        time = [FlagChoice("--time", name) for name in self.time]
        return values + time + [FlagChoice("--tag", name) for name in self.tag]


def request_columns(
    y: Names, u: Sequence[str], time: Names, scale: Names = None, tag: Names = None, value: str | None = None
) -> ColumnRequest:
    """Make a request from the arguments of `read_log`."""
    scales = _as_tuple(scale)
    if len(set(scales)) == 1:
        scales = scales[:1]
    tags = tuple(dict.fromkeys(_as_tuple(tag)))
    return ColumnRequest(_as_tuple(y), tuple(u), _as_tuple(time), scales, tags, value)


def match_names(choices: Sequence[FlagChoice], names: Sequence[str], noun: Noun) -> list[int]:
    """Find the position of each choice in `names`. Only scales may share one."""
    positions = [_find(flag, name, names, noun) for flag, name in choices]
    flags: dict[int, str] = {}
    for position, (flag, _) in zip(positions, choices, strict=True):
        if position in flags and not flag == flags[position] == "--scale":
            raise ValueError(
                f"{noun.title()} {quoted(names[position])} is chosen twice, by {flags[position]} and {flag}. "
                f"Give each {noun} one role."
            )
        flags[position] = flag
    return positions


def joined_tag(cells: Iterable[str]) -> str:
    """The tag in a row's tag cells, such as 'temperature/A'."""
    return _TAG_SEPARATOR.join(map(tag_text, cells))


def tag_text(cell: str) -> str:
    """The tag in a cell. Arrays write the tag 7 as 7.0, and exports of a fixed width pad it with zero bytes."""
    text = cell.strip("\0" + _ZERO_WIDTH_SPACE).strip()
    if text.endswith(".0") and text[:-2].isdecimal():
        return text[:-2]
    return text


def fold(name: str) -> str:
    """Drop a name's case, spaces, underscores and comment mark, so that its spellings compare equal."""
    text = unicodedata.normalize("NFKC", name).casefold()
    words = text.replace("_", " ").replace(_ZERO_WIDTH_SPACE, " ").split()
    return "".join(words).lstrip("#%")


def _as_tuple(names: Names) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str):
        return (names,)
    return tuple(names)


def _find(flag: str, wanted: str, names: Sequence[str], noun: Noun) -> int:
    """Look a name up by its exact spelling, then as a number, and then folded."""
    matches = [position for position, name in enumerate(names) if name in (wanted, wanted.strip())]
    if not matches:
        is_number = wanted.strip().isdecimal() and len(wanted) < 10
        if noun != "tag" and is_number and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        folded = fold(wanted)
        matches = [position for position, name in enumerate(names) if fold(name) == folded]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise _ambiguous_name(flag, wanted, names, matches[:5], noun)
    raise _unknown_name(flag, wanted, names, noun)


def _ambiguous_name(flag: str, wanted: str, names: Sequence[str], matches: list[int], noun: Noun) -> ValueError:
    if noun != "tag":
        candidates = [f"{position + 1} {quoted(names[position])}" for position in matches]
        detail = "number"
    else:
        candidates = [quoted(names[position]) for position in matches]
        detail = "exact spelling"
    return ValueError(
        f"{flag} {quoted(wanted)} matches {noun}s {' and '.join(candidates)}. Give the {detail} of the one you mean."
    )


def _unknown_name(flag: str, wanted: str, names: Sequence[str], noun: Noun) -> ValueError:
    folded = [fold(name) for name in names]
    similar = [name for name in folded if name.startswith(fold(wanted))]
    if not similar:
        similar = difflib.get_close_matches(fold(wanted), folded, n=1)
    if similar:
        advice = f"Did you mean {quoted(names[folded.index(similar[0])])}?"
    elif noun != "column":
        advice = f"If these are not the file's {noun}s, check --{noun}."
    elif any(map(TAG_NAME.fullmatch, folded)):
        advice = "If it is a tag in one of them, name that column with --tag and the values with --value."
    else:
        advice = "If these are not the file's columns, set --header-row, --delimiter or --encoding."
    available = listed(names, numbered=noun != "tag")
    return ValueError(f"{flag} {quoted(wanted)} is not a {noun}. The {noun}s are {available}. {advice}")
