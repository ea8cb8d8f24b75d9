"""From stamped rows to one row for each sample: order, repeats, events, and then the grid."""

from dataclasses import replace

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.timing.calendars import Calendar, calendar_of
from jaxmhe.logs.timing.dates import DAY
from jaxmhe.logs.timing.events import skipping, without_events
from jaxmhe.logs.timing.grid import Grid, Stamped, distinct, grid_of, intervals_of, usual_step
from jaxmhe.logs.timing.merging import resampled, without_repeats
from jaxmhe.logs.timing.readings import Reading
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import counted, quoted

_HOUR = DAY // 24
_ZONE_ADVICE = "If the clocks changed for daylight saving, give --timezone, or a column of zones as another --time."


def on_grid(reading: Reading, dialect: Dialect, notes: list[str]) -> tuple[np.ndarray, Grid]:
    """The values with a row of NaN for each dropped sample, and their grid."""
    stamped, scale = in_order(reading, dialect.sort, notes), reading.reader.scale
    step = _given_step(stamped.ticks, scale, dialect.sample_time)
    calendar, stamped = _on_calendar(stamped, scale, step and step / scale.per_second, notes)
    if dialect.resample and not calendar and len(distinct(stamped.ticks[~stamped.blank])) > 1:
        return resampled(stamped, scale, step, dialect, notes)
    rule = replace(dialect, duplicates=dialect.duplicates or ("mean" if dialect.resample else None))
    stamped = stamped if rule.duplicates is None else without_repeats(stamped, rule, notes)
    stamped = stamped if calendar else without_events(stamped, scale, step, notes)
    ticks, rows, values, _ = without_repeats(stamped, rule, notes)
    if calendar:
        if calendar.unit == "weekday":
            notes.append(
                "The log has only weekdays, so weekends are not gaps. To count them, pass --sample-time 86400."
            )
        slots, grid = grid_of(ticks, rows, scale, calendar, notes)
    elif len(ticks) == 1:
        return values, Grid(ticks, step, scale)
    else:
        slots, grid = grid_of(ticks, rows, scale, step or usual_step(ticks, scale), notes)
        for gap in np.flatnonzero((np.diff(slots) > 1) & _is_clock_change(ticks, scale, grid.step or 0))[:1]:
            notes.append(f"An hour is missing after row {rows[gap]}. {_ZONE_ADVICE}")
    spread = np.full((len(grid.ticks), values.shape[1]), np.nan)
    spread[slots] = values
    return spread, grid


def in_order(reading: Reading, sort: bool, notes: list[str]) -> Stamped:
    """The rows by rising time."""
    (ticks, rows, *_), cells = reading.stamped, reading.cells
    backward = np.flatnonzero(ticks[1:] < ticks[:-1]) + 1
    if not len(backward):
        return reading.stamped
    if sort:
        notes.append(f"Sorted the rows by time, which ran backward in {counted(len(backward), 'place')}.")
        return reading.stamped.part(np.argsort(ticks, kind="stable"))
    index, scale = int(backward[0]), reading.reader.scale
    cause = "The file runs newest first." if (ticks[1:] <= ticks[:-1]).all() else "The clock may have been reset."
    if may_be_autumn(ticks, scale):
        cause += f" {_ZONE_ADVICE}"
    raise ValueError(
        f"Time runs backward in row {rows[index]}: {quoted(cells[index])} follows {quoted(cells[index - 1])}. "
        f"{cause} Pass --sort to order the rows by time, or leave out --time to take them as they come."
    )


def _on_calendar(
    stamped: Stamped, scale: Scale, seconds: float | None, notes: list[str]
) -> tuple[Calendar | None, Stamped]:
    """The calendar that the measurements keep, and the rows without the few empty ones that do not."""
    calendar, blank = calendar_of(distinct(stamped.ticks), scale, seconds), stamped.blank
    if not blank.any() or len(measured := distinct(stamped.ticks[~blank])) < 3:
        return calendar, stamped
    if not (found := calendar or calendar_of(measured, scale, seconds)):
        return calendar, stamped
    wall = scale.wall(stamped.ticks)
    index = found.index(wall)
    events = blank & (np.isin(index, index[~blank]) | ((np.abs(wall - found.wall(index)) > DAY / 2) & (not calendar)))
    if not calendar and np.count_nonzero(events) > max(len(measured) / 5, 1):
        return None, stamped  # these rows have a finer grid of their own
    return found, skipping(stamped, events, notes)


def _given_step(ticks: np.ndarray, scale: Scale, sample_time: float | None) -> float | None:
    if sample_time is None:
        return None
    intervals = intervals_of(distinct(ticks[:1000]))
    return scale.step(sample_time, float(np.median(intervals)) if len(intervals) else 0)


def may_be_autumn(ticks: np.ndarray, scale: Scale) -> bool:
    """Whether local stamps run forward but for steps back of up to an hour."""
    steps = np.diff(ticks)
    return _is_local(scale) and bool(
        steps.min() >= -_HOUR and np.count_nonzero(steps < 0) <= np.count_nonzero(steps > 0)
    )


def _is_local(scale: Scale) -> bool:
    return scale.kind == "date" and scale.zone is None


def _is_clock_change(ticks: np.ndarray, scale: Scale, step: float) -> np.ndarray:
    """Marks the intervals that are an hour too long, early on a Sunday."""
    if not _is_local(scale):
        return np.zeros(len(ticks) - 1, bool)
    into_sunday = (ticks[1:] - 3 * DAY) % (7 * DAY)  # 1970 began on a Thursday
    return (np.abs(intervals_of(ticks) - step - _HOUR) < step / 2) & (into_sunday < 5 * _HOUR)
