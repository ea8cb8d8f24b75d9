"""What the rows of a table look like, and which rows above them only look so."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from jaxmhe.logs.columns import fold
from jaxmhe.logs.numbers import SWITCHES
from jaxmhe.logs.tables.guesses import TIME_NAME
from jaxmhe.logs.tables.records import Kind, Record, is_comment, is_value, kind_of

SPOILT_NUMBER = re.compile(r"^#[A-Z]|\d[.,]\d")  # #DIV/0! or 'about 1.5' is an error to report, not a unit
UNIT = re.compile(
    r"[(\[].*[)\]]|[°%].{0,3}|\w{1,3}/\w{1,3}|deg ?[CF]?|[mkµu]?(?:s|V|A|W|Pa|g|m|N|Hz)|sec|bar|units?|-"
    r"|rpm|ppm|psi|rad|Nm|K|[Vv]olts?|[Ss]econds?"
)
_SETTING = re.compile(  # in a folded label
    "unit|range|scal|gain|offset|factor|multipl|resolution|rate|interval|increment|delta|channel|probe|atten|serial"
    "|limit|samples|^x0$|^min|^max|^sequence$"
)
_MOST_SETTINGS = 2  # rows of numbers under names of their own, above the header


def holds_data(cells: list[str]) -> bool:
    """Whether a row has a value, and is no comment."""
    return not is_comment(cells[0]) and any(map(is_value, cells))


def value_columns(sample: Sequence[list[str]], width: int) -> dict[int, Kind]:
    """The positions of the columns that mostly hold numbers or dates, and which of the two."""
    kinds: dict[int, Kind] = {}
    for position in range(width):
        seen = Counter[Kind](kind_of(cells[position]) for cells in sample[-30:] if position < len(cells))
        del seen["empty"]
        if seen and (kind := seen.most_common(1)[0][0]) != "text":
            kinds[position] = kind
    return kinds


@dataclass(frozen=True)
class Form:
    """The form of some rows that are surely data."""

    kinds: dict[int, Kind]
    margin: int  # empty columns on the left
    missing: frozenset[str]
    sample: Sequence[list[str]]

    def fits(self, cells: list[str]) -> bool:
        """Whether a row has values, and nothing else, wherever the data does."""
        return holds_data(cells) and all(
            position < len(cells) and kind_of(cells[position]) in (kind, "empty")
            for position, kind in self.kinds.items()
        )

    def describes(self, cells: list[str], header: list[str]) -> bool:
        """Whether a row with numbers holds units or a setting, such as 'Range,10,10' or '1,m', and is no sample."""
        words, (first, label) = (
            self._words(cells),
            next((p, cell.strip()) for p, cell in enumerate(cells) if cell.strip()),
        )
        if any(map(SPOILT_NUMBER.search, words.values())):
            return False
        if words and all(map(UNIT.fullmatch, words.values())) and {c.strip() for c in cells if is_value(c)} == {"1"}:
            return True
        if kind_of(label) != "text" or any(row[first : first + 1] == cells[first : first + 1] for row in self.sample):
            return False
        if first > self.margin or label.lower() in self.missing:
            return False
        if first in words and (
            self.kinds[first] == "date" or TIME_NAME.fullmatch(fold("".join(header[first : first + 1])))
        ):
            return True  # a word is no time
        if first == self.margin and first not in words:  # in a column of texts, 'Rate' may be a tag
            return fold(label) in ("unit", "units")
        return bool(_SETTING.search(fold(label)) or UNIT.fullmatch(label)) or 0 < len(words) == len(self.kinds)

    def start(self, filled: Sequence[Record]) -> int:
        """The first row that fits, unless it belongs to a small table of settings above the real header."""
        fitting = [row for row, cells in filled if self.fits(cells) and not self._is_labelled(cells)]
        if not fitting:
            return filled[-1][0]
        start, seen = fitting[0], set[tuple[str, ...]]()
        for row, cells in filled:
            above = bisect(fitting, row)
            if above > _MOST_SETTINGS or 2 * above >= len(fitting):
                break
            words = tuple(self._words(cells).values())
            if above and words not in seen and len(set(words)) == len(self.kinds) > 1 and not is_comment(cells[0]):
                start = fitting[above]
            seen.add(words)
        return start

    def _is_labelled(self, cells: list[str]) -> bool:
        return any(kind_of(cell) == "text" for cell in cells[: self.margin])

    def _words(self, cells: list[str]) -> dict[int, str]:
        """The cells that hold a word where the data has values, by position."""
        texts = {position: cells[position].strip() for position in self.kinds if position < len(cells)}
        known = self.missing | SWITCHES.keys()
        return {p: text for p, text in texts.items() if kind_of(text) == "text" and text.lower() not in known}
