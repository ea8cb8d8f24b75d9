"""Which of the columns that were not chosen hold stamps or tags. They are read only to warn of a misreading."""

import re
from collections.abc import Mapping, Sequence

from jaxmhe.logs.columns import TAG_NAME, fold
from jaxmhe.logs.tables.records import kind_of
from jaxmhe.logs.timing.date_reader import is_stamp
from jaxmhe.logs.timing.dates import nanoseconds_of_day
from jaxmhe.logs.timing.zones import zone_named

_FIELDS = ["y+|yr|year", "mm?|mo|mon|month", "dd?|dy|day", "hh?|hr|hour", "mm?|mn|min|minute", "ss?|sec|second"]
TIME_NAME = re.compile(r"(?:(?:date|unix|elapsed)?time|(?:time)?stamp|epoch|date|year|ts|t)(?:[mun]?s|sec|\W.*)?")
_MOST_TAG_COLUMNS = 6


def likely_stamps(names: Sequence[str], cells: Mapping[int, str]) -> list[int]:
    """The positions that would suit --time, among those of the `cells` of one row."""
    for start in cells:
        if found := [start] if is_stamp(cells[start]) else _fields(names, cells, start):
            return _completed(found, cells)
    is_named = {p: TIME_NAME.fullmatch(fold(names[p])) and not re.match(r"T\b", names[p]) for p in cells}  # T is heat
    return [position for position, cell in cells.items() if is_named[position] and kind_of(cell) == "number"][:1]


def likely_tags(names: Sequence[str], cells: Mapping[int, str]) -> list[int]:
    """The positions that might suit --tag: first by their names, then by their words or whole numbers."""
    named = [position for position, cell in cells.items() if cell and TAG_NAME.fullmatch(fold(names[position]))]
    worded = [position for position, cell in cells.items() if kind_of(cell) == "text" and not zone_named(cell)]
    numbered = [position for position, cell in cells.items() if cell.isdecimal()][:2]
    return list(dict.fromkeys(named + worded + numbered))[:_MOST_TAG_COLUMNS]


def _fields(names: Sequence[str], cells: Mapping[int, str], start: int) -> list[int]:
    """Columns named year, month and so on, side by side."""
    found = []
    for position, field in enumerate(_FIELDS, start):
        if not cells.get(position) or not re.fullmatch(field, fold(names[position])):
            break
        found.append(position)
    return found if len(found) > 1 else []


def _completed(found: list[int], cells: Mapping[int, str]) -> list[int]:
    """With the time of day and the zone, if they follow."""
    is_day = cells[found[-1]].endswith(" 00:00:00") or ":" not in cells[found[-1]]
    if is_day and nanoseconds_of_day(cells.get(found[-1] + 1, "")) is not None:
        found = [*found, found[-1] + 1]
    return [*found, found[-1] + 1] if zone_named(cells.get(found[-1] + 1, "")) else found
