"""Reading a whole time column. Where its dates can be read in several ways, their spacing decides."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmhe.logs.columns import Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.timing.calendars import calendar_of
from jaxmhe.logs.timing.dates import DAY, possible_orders
from jaxmhe.logs.timing.grid import Stamped, distinct, intervals_of
from jaxmhe.logs.timing.reader import StampReader
from jaxmhe.logs.timing.stamps import reader_for
from jaxmhe.logs.timing.zones import split_zone
from jaxmhe.logs.wording import bad_cell, counted, quoted

_PLAINLY_EVEN, _HARDLY_EVEN = 0.5, 0.1  # shares of the grid that rows fill
_FEW = 1000  # rows


class Reading(NamedTuple):
    """The rows that have a time, in the file's order."""

    stamped: Stamped
    cells: np.ndarray
    reader: StampReader


def read_times(table: Table, dialect: Dialect, notes: list[str], reader: StampReader | None = None) -> Reading:
    """With the `reader` of another series from the same column, or else with the one that suits these cells."""
    name, kept = " ".join(table.time_names), np.flatnonzero(table.time_cells != "")
    if not len(kept):
        raise ValueError(f"Column {quoted(name)} holds no times. Choose another with --time.")
    if lost := len(table.time_cells) - len(kept):
        notes.append(
            f"Skipped {counted(lost, 'row')} with no time, from row {table.rows[np.argmax(table.time_cells == '')]}."
        )
    cells, rows = table.time_cells[kept] if lost else table.time_cells, table.rows[kept]
    if reader is None:
        reader, ticks = _best(name, cells, rows, dialect, table.decimal)
        notes += reader.notes
    else:
        ticks = reader.read(cells, rows)
    return Reading(Stamped(ticks, rows, table.values[kept], table.outputs), cells, reader)


def _best(
    name: str, cells: np.ndarray, rows: np.ndarray, dialect: Dialect, mark: str | None
) -> tuple[StampReader, np.ndarray]:
    def read(order: str | None) -> tuple[StampReader, np.ndarray]:
        reader = reader_for(name, cells, rows, replace(dialect, date_format=order), mark)
        return reader, reader.read(cells, rows)

    first = split_zone(str(cells[0]))[0]
    orders = possible_orders(first) if dialect.date_format is None else []
    if len(orders) < 2:
        return read(dialect.date_format)
    usual, readings = None, {}
    with suppress(ValueError):
        usual = read(None)
    if usual is not None and len(cells) > _FEW and not _reversals(usual[1]) and _fullness(*usual) >= _PLAINLY_EVEN:
        return usual  # as it would below, but a long log is then read once
    for order in orders:
        with suppress(ValueError):
            readings[order] = read(order)
    even = _even(readings)
    is_usual = usual is not None and any(np.array_equal(usual[1], readings[order][1]) for order in even)
    if usual is not None and (not even or (is_usual and not _is_oddly_yearly(*usual))):
        return usual
    if not even:
        return read(None)  # which asks, or names the bad cell
    reader, ticks = readings[even[0]]
    if not all(np.array_equal(ticks, readings[order][1]) for order in even):  # 01/01/2024 reads the same both ways
        problem = f"can be read in several ways that are evenly spaced. Choose with --date-format {', '.join(even)}."
        raise bad_cell(rows[0], name, cells[0], problem)
    day = str(reader.scale.axis(ticks[:1])[0])[:10]
    reader.notes.append(
        f"Read {quoted(cells[0])} as {day}, the only reading that is evenly spaced. If not, set --date-format."
    )
    return reader, ticks


def _even(readings: dict[str, tuple[StampReader, np.ndarray]]) -> list[str]:
    """The orders whose ticks keep their direction best, unless the rows are shuffled, and fill their grid best."""
    turns = {order: _reversals(ticks) for order, (_, ticks) in readings.items()}
    fewest = min(turns.values(), default=0)
    steady = [order for order, (_, ticks) in readings.items() if turns[order] == fewest or fewest > len(ticks) / 10]
    shares = {order: _fullness(*readings[order]) for order in steady}
    return [order for order, share in shares.items() if share >= max(_HARDLY_EVEN, 0.9 * max(shares.values()))]


def _is_oddly_yearly(reader: StampReader, ticks: np.ndarray) -> bool:
    """23 May of each year is more likely to be a day of May 2023 with its year first."""
    calendar = calendar_of(distinct(ticks), reader.scale, None)
    return (
        calendar is not None and (calendar.unit, calendar.stride) == ("month", 12) and not -DAY <= calendar.offset < DAY
    )


def _reversals(ticks: np.ndarray) -> int:
    return int(min(np.count_nonzero(ticks[1:] < ticks[:-1]), np.count_nonzero(ticks[1:] > ticks[:-1])))


def _fullness(reader: StampReader, ticks: np.ndarray) -> float:
    """The share of its grid that a reading fills."""
    ticks = distinct(ticks)
    if len(ticks) < 2:
        return 1.0
    calendar = calendar_of(ticks, reader.scale, None)
    intervals = intervals_of(ticks if calendar is None else calendar.index(reader.scale.wall(ticks)))
    return min(len(intervals) * np.quantile(intervals, 0.5, method="lower") / intervals.sum(), 1.0)
