"""Reading a whole time column. Where its dates can be read in several orders, their spacing decides."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.table import Table
from jaxmhe.logs.timing.calendars import find_calendar
from jaxmhe.logs.timing.dates import DAY, possible_orders
from jaxmhe.logs.timing.grid import StampedRows
from jaxmhe.logs.timing.readers import choose_reader
from jaxmhe.logs.timing.scale import SERIAL
from jaxmhe.logs.timing.stamp_reader import StampReader
from jaxmhe.logs.timing.ticks import distinct, intervals_between, lower_median
from jaxmhe.logs.timing.zones import split_zone
from jaxmhe.logs.wording import cell_error, counted, quoted

# Shares of its grid that a column's ticks fill.
_PLAINLY_EVEN = 0.5
_HARDLY_EVEN = 0.1
_LONG_LOG = 1000  # rows


class TimeColumn(NamedTuple):
    """The rows that have a time, in the file's order."""

    stamped: StampedRows
    cells: np.ndarray  # their stamps, for messages
    reader: StampReader


class _Interpretation(NamedTuple):
    """One way to read the column."""

    reader: StampReader
    ticks: np.ndarray

    def agrees_with(self, other: "_Interpretation") -> bool:
        return np.array_equal(self.ticks, other.ticks)

    def reversals(self) -> int:
        """Count the intervals that run against the main direction of time."""
        backward = np.count_nonzero(self.ticks[1:] < self.ticks[:-1])
        forward = np.count_nonzero(self.ticks[1:] > self.ticks[:-1])
        return int(min(backward, forward))

    def filled_share(self) -> float:
        """The share of its grid that the ticks fill."""
        ticks = distinct(self.ticks)
        if len(ticks) < 2:
            return 1.0
        calendar = find_calendar(ticks, self.reader.scale, sample_time=None)
        if calendar is not None:
            ticks = calendar.nearest_unit(self.reader.scale.to_wall(ticks))
        intervals = intervals_between(ticks)
        return min(len(intervals) * float(lower_median(intervals)) / intervals.sum(), 1.0)

    def is_oddly_yearly(self) -> bool:
        """Whether the dates are yearly, and not on a month's first or last day.

        23 May of each year is more likely to be the days of May 2023, with their year first.
        """
        calendar = find_calendar(distinct(self.ticks), self.reader.scale, sample_time=None)
        if calendar is None or calendar.unit != "month" or calendar.stride != 12:
            return False
        return not -DAY <= calendar.offset < DAY


def read_time_column(table: Table, dialect: Dialect, notes: list[str], like: TimeColumn | None = None) -> TimeColumn:
    """Read a table's stamps, `like` those of another series in the same column, or else with a reader that suits."""
    name = " ".join(table.time_names)
    has_time = table.time_cells != ""
    kept = np.flatnonzero(has_time)
    if not len(kept):
        raise ValueError(f"Column {quoted(name)} holds no times. Choose another with --time.")
    cells = table.time_cells
    skipped = len(cells) - len(kept)
    if skipped:
        notes.append(f"Skipped {counted(skipped, 'row')} with no time, from row {table.rows[np.argmin(has_time)]}.")
        cells = cells[kept]
    rows = table.rows[kept]

    if like is None:
        reader, ticks = _interpret(name, cells, rows, dialect, table)
        notes += reader.notes
    else:
        reader = like.reader
        reader.restart_near(like.stamped.ticks)
        ticks = reader.read(cells, rows)
    return TimeColumn(StampedRows(ticks, rows, table.values[kept], table.outputs), cells, reader)


def _interpret(name: str, cells: np.ndarray, rows: np.ndarray, dialect: Dialect, table: Table) -> _Interpretation:
    """Read the column in the conventional way, unless only another order of day, month and year is evenly spaced."""
    serial = replace(SERIAL, serial_1970=table.serial_1970)

    def read(date_format: str | None) -> _Interpretation:
        reader = choose_reader(name, cells, rows, replace(dialect, date_format=date_format), table.decimal, serial)
        return _Interpretation(reader, reader.read(cells, rows))

    first_stamp, _ = split_zone(str(cells[0]))
    orders = possible_orders(first_stamp) if dialect.date_format is None else []
    if len(orders) < 2:
        return read(dialect.date_format)

    conventional = None
    with suppress(ValueError):
        conventional = read(None)
    if conventional is not None and _is_long_and_even(conventional):
        return conventional  # as it would be below, but this way a long log is read only once

    even = _even_interpretations(read, orders)
    if not even:
        return conventional or read(None)  # which asks for the order, or names the bad cell
    if conventional is not None:
        is_even = any(map(conventional.agrees_with, even.values()))
        if is_even and not conventional.is_oddly_yearly():
            return conventional

    best, *others = even.values()
    if not all(map(best.agrees_with, others)):  # 01/01/2024 reads the same in two orders
        problem = f"can be read in several ways that are evenly spaced. Choose with --date-format {', '.join(even)}."
        raise cell_error(rows[0], name, cells[0], problem)
    day = str(best.reader.scale.to_axis(best.ticks[:1])[0])[:10]
    best.reader.notes.append(
        f"Read {quoted(cells[0])} as {day}, the only reading that is evenly spaced. If not, set --date-format."
    )
    return best


def _is_long_and_even(dates: _Interpretation) -> bool:
    return len(dates.ticks) > _LONG_LOG and not dates.reversals() and dates.filled_share() >= _PLAINLY_EVEN


def _even_interpretations(read: Callable[[str], _Interpretation], orders: list[str]) -> dict[str, _Interpretation]:
    """Read the column in each order, and keep those that best hold their direction and then best fill their grid."""
    readable: dict[str, _Interpretation] = {}
    for order in orders:
        with suppress(ValueError):
            readable[order] = read(order)
    if not readable:
        return {}

    fewest_reversals = min(dates.reversals() for dates in readable.values())
    shares = {}
    for order, dates in readable.items():
        is_shuffled = fewest_reversals > len(dates.ticks) / 10  # in which case the direction shows nothing
        if is_shuffled or dates.reversals() == fewest_reversals:
            shares[order] = dates.filled_share()
    threshold = max(_HARDLY_EVEN, 0.9 * max(shares.values()))
    return {order: readable[order] for order, share in shares.items() if share >= threshold}
