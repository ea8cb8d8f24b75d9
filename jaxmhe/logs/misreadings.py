"""Warnings that a log is not what the flags take it for: it is a long table, or its rows are not even in time."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxmhe.logs.columns import TAG_NAME, fold, joined_tag
from jaxmhe.logs.dialect import AUTOMATIC, Dialect
from jaxmhe.logs.numbers import as_number, has_numbers
from jaxmhe.logs.table import LabelColumn, Table
from jaxmhe.logs.timing.grid import StampedRows
from jaxmhe.logs.timing.sampling import may_be_autumn_change, put_on_grid
from jaxmhe.logs.timing.time_column import TimeColumn, read_time_column
from jaxmhe.logs.wording import counted, listed, quoted

_VALUE_NAME = re.compile(r"(?:tag|sensor|raw|num)?(?:value|val|reading|measurement|result|state|wert)")
_PERIOD_NAME = re.compile("day|dow|month|season|quarter|shift|period|ampm")  # these take turns within one series


class _TimingFault(NamedTuple):
    """What is wrong with a log's stamps, as two parts of a warning."""

    symptom: str  # follows "the time in 't'"
    remedy: str  # follows "Pass --time 't'"


class _Differences(NamedTuple):
    """The changes of a quantity from row to row, by the rows' labels."""

    across: np.ndarray  # between neighbouring rows with different labels
    within: np.ndarray  # between successive rows with the same label


def unused_column_warnings(table: Table, dialect: Dialect) -> list[str]:
    """Warn if the other columns of a log that is read without --time show several series, or uneven rows."""
    times = _guess_times(table, dialect)
    if times is None:
        return mixed_series_warnings(table, None)
    warnings = mixed_series_warnings(table, times.stamped)
    if warnings:
        return warnings
    fault = _timing_fault(times)
    if fault is None:
        return []
    names = listed(table.time_names, numbered=False)
    flags = " ".join(f"--time {quoted(name)}" for name in table.time_names)
    return [
        f"Warning: the rows were taken as evenly spaced, but the time in {names} {fault.symptom}. "
        f"Pass {flags}{fault.remedy}."
    ]


def mixed_series_warnings(table: Table, stamped: StampedRows | None) -> list[str]:
    """Warn if a column of labels seems to divide the rows among several series."""
    measured = [part for part in table.split()[: table.outputs] if has_numbers(part.columns[0])]
    table = max(measured, key=lambda part: bool(_VALUE_NAME.fullmatch(fold(part.names[0]))))
    for labels in table.labels:
        tags = [labels.texts[code] for code in np.flatnonzero(np.bincount(labels.codes)) if labels.texts[code]]
        if 2 <= len(tags) <= len(table.rows) / 2 and _divides_rows(labels, table, stamped):
            tag_column = quoted(labels.name)
            series = quoted(table.names[0])
            if table.tag_names:
                flags = f"add --tag {tag_column} and pass --y {quoted(joined_tag([table.names[0], tags[0]]))}"
            else:
                flags = f"pass --tag {tag_column} --value {series} --y {quoted(tags[0])}"
            return [
                f"Warning: {series} seems to mix the {len(tags):,} series that {tag_column} names "
                f"({listed(tags, numbered=False, limit=3)}). To read one, {flags}."
            ]
    return []


def _guess_times(table: Table, dialect: Dialect) -> TimeColumn | None:
    """Read the columns that look like stamps, if that can be done. Where several date orders are even, any will do."""
    first_rows = table.select(np.arange(len(table.time_cells)))
    for order in (None, "dmy", "mdy"):
        trial = Dialect(decimal=dialect.decimal, missing=dialect.missing, date_format=order)
        with suppress(ValueError):
            return read_time_column(first_rows, trial, notes=[])
    return None


def _divides_rows(labels: LabelColumn, table: Table, stamped: StampedRows | None) -> bool:
    """Whether the labels are tags, as their column's name, the values or the stamps show."""
    name = fold(labels.name)
    changes = _differences(labels.codes, table.columns[0])
    switches = len(changes.across)
    switches_often = switches > len(table.rows) / 4
    if TAG_NAME.fullmatch(name) and (_VALUE_NAME.fullmatch(fold(table.names[0])) or switches_often or stamped is None):
        return True

    jumps_at_switches = _jumps_at_switches(changes)
    switches_always = switches > max(0.95 * len(table.rows), 19)
    takes_turns = switches_often and (jumps_at_switches or switches_always)
    if takes_turns and not _PERIOD_NAME.search(name) and as_number(labels.texts[labels.codes[0]]) is None:
        return True

    if stamped is None:
        return False
    codes = labels.codes[np.searchsorted(table.rows, stamped.rows)]
    return _is_ordered_only_within_labels(_differences(codes, stamped.ticks))


def _jumps_at_switches(changes: _Differences) -> bool:
    """Whether the value changes far more where the label changes than where it does not."""
    if np.count_nonzero(~np.isnan(changes.across)) < 10:
        return False
    return _upper_quartile_size(changes.across) > 3 * _upper_quartile_size(changes.within)


def _is_ordered_only_within_labels(intervals: _Differences) -> bool:
    """Whether each label's rows keep to the order of time, while all rows together do not."""
    if not len(intervals.within) or not len(intervals.across):
        return False
    direction = np.sign(np.median(intervals.within))
    if not direction:
        return False
    ordered_within = np.mean(direction * intervals.within > 0)
    unordered_across = np.mean(direction * intervals.across <= 0)
    return bool(ordered_within > 0.95 and unordered_across >= 0.4)


def _differences(codes: np.ndarray, values: np.ndarray) -> _Differences:
    by_label = np.argsort(codes, kind="stable")
    with np.errstate(over="ignore"):
        across = np.diff(values)[np.diff(codes) != 0]
        within = np.diff(values[by_label])[np.diff(codes[by_label]) == 0]
    return _Differences(across, within)


def _upper_quartile_size(differences: np.ndarray) -> float:
    sizes = np.abs(differences[~np.isnan(differences)])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else np.nan


def _timing_fault(times: TimeColumn) -> _TimingFault | None:
    """Find what is plainly wrong with the stamps, if anything is."""
    ticks = times.stamped.ticks
    scale = times.reader.scale
    is_backward = ticks[1:] < ticks[:-1]
    is_forward = ticks[1:] > ticks[:-1]
    if len(ticks) < 3 or min(is_backward.mean(), is_forward.mean()) > 0.2:
        return None  # this column is no clock
    if is_backward.any():
        symptom = f"runs backward from row {times.stamped.rows[1:][is_backward][0]}"
        if may_be_autumn_change(ticks, scale):
            return _TimingFault(symptom, ", with --timezone if the clocks changed, or else --sort")
        return _TimingFault(symptom, " and --sort")
    if is_forward.mean() < 0.9:
        return None  # the stamps are coarser than the samples

    rising = times.stamped.select(np.r_[True, is_forward])
    try:
        _, grid = put_on_grid(rising, scale, AUTOMATIC, notes=[])
    except ValueError:
        return _TimingFault("is uneven", " and --resample")
    has_row = np.isin(grid.ticks, rising.ticks)
    holes = grid.ticks[:-1][has_row[:-1] & ~has_row[1:]]  # by the tick before each
    if len(holes):
        symptom = f"has {counted(len(holes), 'hole')}, the first after row {rising.rows[rising.ticks == holes[0]][0]}"
        return _TimingFault(symptom, " to make them gaps")
    if len(grid.ticks) < len(rising.ticks):
        return _TimingFault("has events between the samples", "")
    return None
