"""Warnings that a log is not what the flags take it for: it is a long table, or its rows are not even in time."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxmhe.logs.columns import TAG_NAME, Labels, Table, fold
from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.numbers import as_number
from jaxmhe.logs.timing.calendars import calendar_of
from jaxmhe.logs.timing.events import without_events
from jaxmhe.logs.timing.grid import Stamped, grid_of, usual_step
from jaxmhe.logs.timing.readings import Reading, read_times
from jaxmhe.logs.timing.sampling import may_be_autumn
from jaxmhe.logs.wording import counted, listed, quoted

_VALUE_NAME = re.compile(r"(?:tag|sensor|raw|num)?(?:value|val|reading|measurement|result|state|wert)")
_PERIOD_NAME = re.compile("day|dow|month|season|quarter|shift|period|ampm")  # these take turns within one series


def about_unused_columns(table: Table, dialect: Dialect) -> list[str]:
    """For a log that is read without --time."""
    watched, reading = table.part(np.arange(len(table.rows)) < len(table.time_cells)), None
    plain = Dialect(decimal=dialect.decimal, missing=dialect.missing)
    for order in (None, "dmy", "mdy"):  # where several readings are even, any will do
        with suppress(ValueError):  # the column was only a guess
            reading = reading or read_times(watched, replace(plain, date_format=order), [])
    if warnings := about_tags(table, reading and reading.stamped):
        return warnings
    if reading is None or not (problem := _unevenness(reading)):
        return []
    names, flags = listed(table.time_names, False), " ".join(f"--time {quoted(name)}" for name in table.time_names)
    finding, more = problem
    return [f"Warning: the rows were taken as evenly spaced, but the time in {names} {finding}. Pass {flags}{more}."]


def about_tags(table: Table, stamped: Stamped | None) -> list[str]:
    """A warning if a column seems to divide the rows among several series."""
    for labels in table.labels:
        texts = [text for text in labels.texts if text]
        if 2 <= len(texts) <= len(table.rows) / 2 and _divides(labels, table, stamped):
            column, value = quoted(labels.column), quoted(table.names[0])
            return [
                f"Warning: {value} seems to mix the {len(texts):,} series that {column} names "
                f"({listed(texts, False, 3)}). To read one, pass --tag {column} --value {value} --y {quoted(texts[0])}."
            ]
    return []


def _divides(labels: Labels, table: Table, stamped: Stamped | None) -> bool:
    name, count = fold(labels.column), len(table.rows)
    is_named = bool(TAG_NAME.fullmatch(name))
    across, within = _differences(labels.codes, table.values[:, 0])
    if is_named and (_VALUE_NAME.fullmatch(fold(table.names[0])) or len(across) > count / 4 or stamped is None):
        return True
    jumps = np.count_nonzero(~np.isnan(across)) >= 10 and _typical(across) > 3 * _typical(within)
    take_turns = len(across) > count / 4 and (jumps or len(across) > max(0.95 * count, 19))
    if take_turns and not _PERIOD_NAME.search(name) and as_number(labels.texts[0]) is None:
        return True
    if stamped is None:
        return False
    across, within = _differences(labels.codes[np.searchsorted(table.rows, stamped.rows)], stamped.ticks)
    direction = np.sign(np.median(within)) if len(within) and len(across) else 0
    # Each series keeps to the order of time, and together they do not.
    return bool(direction and np.mean(direction * within > 0) > 0.95 and np.mean(direction * across <= 0) >= 0.4)


def _differences(codes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Between neighbouring rows with different labels, and between successive rows with the same label."""
    order = np.argsort(codes, kind="stable")
    with np.errstate(over="ignore"):
        return np.diff(values)[np.diff(codes) != 0], np.diff(values[order])[np.diff(codes[order]) == 0]


def _typical(differences: np.ndarray) -> float:
    sizes = np.abs(differences[~np.isnan(differences)])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else np.nan


def _unevenness(reading: Reading) -> tuple[str, str] | None:
    """What is plainly wrong with the measurements' stamps, and the flag that it needs beyond --time."""
    (ticks, rows, *_), scale = reading.stamped, reading.reader.scale
    backward, forward = ticks[1:] < ticks[:-1], ticks[1:] > ticks[:-1]
    if len(ticks) < 3 or min(backward.mean(), forward.mean()) > 0.2:
        return None  # this is no clock
    if backward.any():
        more = (
            ", with --timezone if the clocks changed, or else --sort" if may_be_autumn(ticks, scale) else " and --sort"
        )
        return f"runs backward from row {rows[1:][backward][0]}", more
    if forward.mean() < 0.9:
        return None  # the stamps are coarser than the samples
    stamped = reading.stamped.part(np.r_[True, forward])
    calendar = calendar_of(stamped.ticks, scale, None)
    ticks, rows, *_ = stamped if calendar else without_events(stamped, scale, None, [])
    try:
        slots, _ = grid_of(ticks, rows, scale, calendar or usual_step(ticks, scale), [])
    except ValueError:
        return "is uneven", " and --resample"
    if len(holes := np.flatnonzero(np.diff(slots) > 1)):
        return f"has {counted(len(holes), 'hole')}, the first after row {rows[holes[0]]}", " to make them gaps"
    return ("has events between the samples", "") if len(ticks) <= forward.sum() else None
