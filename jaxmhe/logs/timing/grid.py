"""Putting stamped rows on an even grid: order, repeats, jitter and dropped samples."""

from dataclasses import dataclass

import numpy as np

from jaxmhe.logs.columns import Table
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_GAP, MAX_ROWS
from jaxmhe.logs.timing.stamps import Scale, StampReader
from jaxmhe.logs.wording import counted, quoted

_JITTER = 0.35  # of the sample time: an interval further than this from a whole number of samples is uneven
_UNEVEN_SHARE = 0.2


@dataclass(frozen=True)
class Grid:
    """One tick for each sample, dropped ones included."""

    ticks: np.ndarray
    step: float | None  # in ticks; unknown for a single row
    scale: Scale


def on_grid(table: Table, dialect: Dialect) -> tuple[np.ndarray, Grid, list[str]]:
    """The table's values with a row of NaN for each dropped sample, their grid, and notes on what was done."""
    notes: list[str] = []
    ticks, kept, scale = _ordered_ticks(table, dialect, notes)
    rows, values = table.rows[kept], table.values[kept]
    starts = np.flatnonzero(np.r_[True, ticks[1:] != ticks[:-1]])
    if len(starts) < len(ticks):
        values = _merged(values, starts, rows, dialect.duplicates, notes)
        ticks, rows = ticks[starts], rows[starts]

    step = None if dialect.sample_time is None else dialect.sample_time * scale.per_second
    if len(ticks) == 1:
        return values, Grid(ticks, step, scale), notes
    slots, step = _slots(ticks, rows, step, scale, notes)
    spread = np.full((slots[-1] + 1, values.shape[1]), np.nan)
    spread[slots] = values
    return spread, Grid(filled(ticks, slots), step, scale), notes


def filled(ticks: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """A tick for every slot, evenly spaced between the given ones."""
    empty = np.ones(slots[-1] + 1, bool)
    empty[slots] = False
    wanted = np.flatnonzero(empty)
    before = np.searchsorted(slots, wanted) - 1
    steps = _intervals(ticks)[before] / np.diff(slots)[before]
    result = np.empty(len(empty), ticks.dtype)
    result[slots] = ticks
    result[wanted] = advanced(ticks[before], (wanted - slots[before]) * steps)
    return result


def advanced(ticks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Later ticks of the same type. Integers never pass through floats, and 0.2 + 0.1 gives 0.3."""
    if ticks.dtype.kind == "i":
        return ticks + np.rint(offsets).astype(np.int64)
    return np.array([float(f"{tick:.15g}") for tick in ticks + offsets])


def _intervals(ticks: np.ndarray) -> np.ndarray:
    # Unsigned, because the distance between two stray 64-bit stamps can overflow.
    return np.diff(ticks.view(np.uint64) if ticks.dtype.kind == "i" else ticks).astype(np.float64)


def _ordered_ticks(table: Table, dialect: Dialect, notes: list[str]) -> tuple[np.ndarray, np.ndarray, Scale]:
    """The ticks in rising order, the table's index of each, and their scale."""
    name, cells, rows = table.time_name, table.time_cells, table.rows
    assert name is not None
    assert cells is not None
    kept = np.flatnonzero(cells != "")
    if not len(kept):
        raise ValueError(f"Column {quoted(name)} holds no times. Choose another with --time.")
    if len(kept) < len(cells):
        notes.append(f"Skipped {counted(len(cells) - len(kept), 'row')} with no time, from row {rows[cells == ''][0]}.")
        cells, rows = cells[kept], rows[kept]
    reader = StampReader(name, cells, rows, dialect, table.decimal)
    ticks = reader.read(cells, rows)
    notes += reader.notes
    order = _time_order(ticks, rows, cells, dialect.sort, notes)
    return ticks[order], kept[order], reader.scale


def _time_order(ticks: np.ndarray, rows: np.ndarray, cells: np.ndarray, sort: bool, notes: list[str]) -> np.ndarray:
    backward = np.flatnonzero(ticks[1:] < ticks[:-1]) + 1
    if len(backward) and not sort:
        index = int(backward[0])
        cause = "The file runs newest first." if (ticks[1:] <= ticks[:-1]).all() else "The clock may have been reset."
        raise ValueError(
            f"Time runs backward in row {rows[index]}: {quoted(cells[index])} follows {quoted(cells[index - 1])}. "
            f"{cause} Pass --sort to order the rows by time, or leave out --time to take them as they come."
        )
    if len(backward):
        notes.append(f"Sorted the rows by time, which ran backward in {counted(len(backward), 'place')}.")
    return np.argsort(ticks, kind="stable")


def _merged(values: np.ndarray, starts: np.ndarray, rows: np.ndarray, rule: str | None, notes: list[str]) -> np.ndarray:
    """One row for each run of equal stamps."""
    ends = np.r_[starts[1:], len(values)] - 1
    if rule is None:
        index = starts[np.argmax(ends > starts)]
        raise ValueError(
            f"Row {rows[index + 1]} repeats the time of row {rows[index]}. Pass --duplicates first, last or mean to "
            "keep one sample for each time, or leave out --time if the stamps are coarser than the samples."
        )
    notes.append(f"Merged {counted(len(values) - len(starts), 'row')} with a repeated time, keeping the {rule}.")
    if rule != "mean":
        return values[starts if rule == "first" else ends]
    counts = np.add.reduceat(~np.isnan(values), starts, dtype=np.float64)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan)


def _slots(
    ticks: np.ndarray, rows: np.ndarray, step: float | None, scale: Scale, notes: list[str]
) -> tuple[np.ndarray, float]:
    """Each row's place on the grid, and the step. Intervals are rounded one by one, so the clock may drift."""
    with np.errstate(over="ignore", invalid="ignore"):  # a stray stamp may be infinitely far, and is refused below
        intervals = _intervals(ticks)
        step = _usual(intervals) if step is None else step
        ratios = intervals / step
    pace = f"{step / scale.per_second:.6g}{'' if scale.kind == 'number' else ' s'}"
    longest = int(np.argmax(ratios))
    if not ratios[longest] < MAX_GAP + 1.5:
        raise ValueError(
            f"The time jumps by {ratios[longest]:.3g} samples of {pace} from row {rows[longest]} to row "
            f"{rows[longest + 1]}, and the limit on a gap is {MAX_GAP:,}. Correct a stray stamp, split the file "
            "there, or check --sample-time."
        )
    counts = np.maximum(np.rint(ratios), 1).astype(np.int64)
    uneven = np.flatnonzero(np.abs(ratios - counts) > _JITTER)
    if len(uneven) > max(_UNEVEN_SHARE * len(ratios), 2):
        raise ValueError(
            f"The rows are not evenly spaced: {counted(len(uneven), 'interval')} of {len(ratios):,} are far from a "
            f"multiple of {pace}, first at row {rows[uneven[0] + 1]}. Set --sample-time, resample the log, or leave "
            "out --time to take the rows as evenly spaced."
        )
    for index in uneven[ratios[uneven] < 1]:  # a late or early stamp lengthens a neighbour, which is not a gap
        for other in (index - 1, index + 1):
            if 0 <= other < len(counts) and counts[other] > 1 and ratios[index] + ratios[other] < counts[other] + 0.5:
                counts[other] -= 1
                break
    if len(uneven):
        notes.append(
            f"Rounded {counted(len(uneven), 'uneven interval')} to whole samples of {pace}, from row "
            f"{rows[uneven[0] + 1]}."
        )
    slots = np.r_[0, np.cumsum(counts)]
    if slots[-1] >= MAX_ROWS:
        raise ValueError(f"With its gaps the log has over {MAX_ROWS:,} samples of {pace}. Check --sample-time.")
    if dropped := int(slots[-1]) - len(counts):
        notes.append(
            f"Filled in {counted(dropped, 'dropped sample')} as gaps, at a sample time of {pace}; the longest run is "
            f"{counts[longest] - 1:,}, after row {rows[longest]}."
        )
    return slots, step


def _usual(intervals: np.ndarray) -> float:
    """The mean of the intervals that span one sample, which jitter disturbs less than their median."""
    median = float(np.quantile(intervals, 0.5, method="lower"))
    single = intervals[np.abs(intervals - median) < median / 2]
    is_exact = median.is_integer() and 2 * np.count_nonzero(intervals == median) > len(intervals)
    return median if is_exact or not len(single) else float(f"{single.mean():.12g}")
