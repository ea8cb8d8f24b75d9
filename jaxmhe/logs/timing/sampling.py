"""From stamped rows to one row for each sample: order, repeats, events, and then the grid."""

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.timing.calendars import Calendar, find_calendar
from jaxmhe.logs.timing.dates import DAY, HOUR
from jaxmhe.logs.timing.events import drop_events, without_events
from jaxmhe.logs.timing.grid import Grid, StampedRows, fit_grid
from jaxmhe.logs.timing.merging import merge_repeats
from jaxmhe.logs.timing.resampling import resample
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.timing.ticks import distinct, estimate_step, intervals_between, round_to_digits
from jaxmhe.logs.timing.time_column import TimeColumn
from jaxmhe.logs.wording import counted, quoted

_ZONE_ADVICE = "If the clocks changed for daylight saving, give --timezone, or a column of zones as another --time."
_WEEKDAY_NOTE = "The log has only weekdays, so weekends are not gaps. To count them, pass --sample-time 86400."


def put_on_grid(stamped: StampedRows, scale: TimeScale, dialect: Dialect, notes: list[str]) -> tuple[np.ndarray, Grid]:
    """Give the values of rows in time order with one row for each sample, NaN for a dropped one, and their grid."""
    step = _given_step(stamped.ticks, scale, dialect.sample_time)
    sample_time = None if step is None else step / scale.per_second
    calendar, stamped = _find_calendar_despite_events(stamped, scale, sample_time, notes)
    if dialect.resample and calendar is None and len(distinct(stamped.ticks[~stamped.is_blank])) > 1:
        return resample(stamped, scale, step, dialect, notes)

    rule = dialect.duplicates
    if rule is None and dialect.resample:
        rule = "mean"
    if rule is not None:
        stamped = merge_repeats(stamped, rule, dialect.periods, notes)
    if calendar is None:
        stamped = without_events(stamped, scale, step, notes)
    if rule is None:  # repeats are refused only now, as an event may share a sample's stamp
        stamped = merge_repeats(stamped, rule, dialect.periods, notes)

    if calendar is not None:
        if calendar.unit == "weekday":
            notes.append(_WEEKDAY_NOTE)
        slots, grid = fit_grid(stamped.ticks, stamped.rows, scale, calendar, notes)
    elif len(stamped.ticks) == 1:
        return stamped.values, Grid(stamped.ticks, step, scale)
    else:
        step = step or estimate_step(stamped.ticks, scale)
        slots, grid = fit_grid(stamped.ticks, stamped.rows, scale, step, notes)
        notes += _spring_change_notes(stamped, slots, scale, step)
        if dialect.sample_time is None:
            notes += _slower_rate_notes(slots, grid)

    values = np.full((len(grid.ticks), stamped.values.shape[1]), np.nan)
    values[slots] = stamped.values
    return values, grid


def in_time_order(times: TimeColumn, sort: bool, notes: list[str]) -> StampedRows:
    """Give the rows by rising time. If it runs backward, they are sorted with `sort`, and otherwise refused."""
    ticks = times.stamped.ticks
    backward = np.flatnonzero(ticks[1:] < ticks[:-1]) + 1
    if not len(backward):
        return times.stamped
    if sort:
        notes.append(f"Sorted the rows by time, which ran backward in {counted(len(backward), 'place')}.")
        return times.stamped.select(np.argsort(ticks, kind="stable"))

    is_newest_first = (ticks[1:] <= ticks[:-1]).all()
    cause = "The file runs newest first." if is_newest_first else "The clock may have been reset."
    if may_be_autumn_change(ticks, times.reader.scale):
        cause += f" {_ZONE_ADVICE}"
    index = int(backward[0])
    raise ValueError(
        f"Time runs backward in row {times.stamped.rows[index]}: {quoted(times.cells[index])} follows "
        f"{quoted(times.cells[index - 1])}. {cause} Pass --sort to order the rows by time, or leave out --time to "
        "take them as they come."
    )


def may_be_autumn_change(ticks: np.ndarray, scale: TimeScale) -> bool:
    """Whether dates with no zone run forward but for steps back of up to an hour, as when daylight saving ends."""
    if not scale.lacks_zone:
        return False
    intervals = np.diff(ticks)
    runs_forward = np.count_nonzero(intervals < 0) <= np.count_nonzero(intervals > 0)
    return bool(runs_forward and intervals.min() >= -HOUR)


def _spring_change_notes(stamped: StampedRows, slots: np.ndarray, scale: TimeScale, step: float) -> list[str]:
    """Note the first gap of an hour early on a Sunday, as when daylight saving starts."""
    if not scale.lacks_zone:
        return []
    is_gap = np.diff(slots) > 1
    is_an_hour_too_long = np.abs(intervals_between(stamped.ticks) - step - HOUR) < step / 2
    since_sunday = (stamped.ticks[1:] - 3 * DAY) % (7 * DAY)  # 1970 began on a Thursday
    changes = np.flatnonzero(is_gap & is_an_hour_too_long & (since_sunday < 5 * HOUR))
    if not len(changes):
        return []
    return [f"An hour is missing after row {stamped.rows[changes[0]]}. {_ZONE_ADVICE}"]


def _slower_rate_notes(slots: np.ndarray, grid: Grid) -> list[str]:
    """Warn if a grid is mostly gaps, because the rows come at a much longer interval for most of its time."""
    intervals = np.diff(slots)
    gaps = intervals[intervals > 1]
    gap_share = 1 - len(slots) / len(grid.ticks)
    if gap_share < 0.8 or len(gaps) < 10:
        return []
    seconds = np.quantile(np.diff(grid.ticks[slots])[intervals > 1], 0.75, method="lower") / grid.scale.per_second
    return [
        f"Warning: {gap_share:.1%} of the samples are gaps, as the rows come at more than one rate. To put them on a "
        f"coarser grid, pass --resample {round_to_digits(seconds, 3):.12g}."
    ]


def _given_step(ticks: np.ndarray, scale: TimeScale, sample_time: float | None) -> float | None:
    """Convert the user's sample time, if there is one, to ticks."""
    if sample_time is None:
        return None
    intervals = intervals_between(distinct(ticks[:1000]))
    typical_interval = float(np.median(intervals)) if len(intervals) else 0
    return scale.to_step(sample_time, typical_interval)


def _find_calendar_despite_events(
    stamped: StampedRows, scale: TimeScale, sample_time: float | None, notes: list[str]
) -> tuple[Calendar | None, StampedRows]:
    """Find the calendar that the measurements keep, if any, and drop the few blank rows that do not keep it."""
    calendar_of_all = find_calendar(distinct(stamped.ticks), scale, sample_time)
    is_blank = stamped.is_blank
    if not is_blank.any():
        return calendar_of_all, stamped
    measured_ticks = distinct(stamped.ticks[~is_blank])
    if len(measured_ticks) < 3:
        return calendar_of_all, stamped
    calendar = calendar_of_all or find_calendar(measured_ticks, scale, sample_time)
    if calendar is None:
        return None, stamped

    wall = scale.to_wall(stamped.ticks)
    units = calendar.nearest_unit(wall)
    is_event = is_blank & np.isin(units, units[~is_blank])  # its unit has a measurement already
    if calendar_of_all is None:
        is_event |= is_blank & (np.abs(wall - calendar.due_time(units)) > DAY / 2)
        if np.count_nonzero(is_event) > max(len(measured_ticks) / 5, 1):
            return None, stamped  # so many rows have a finer grid of their own
    return calendar, drop_events(stamped, is_event, notes)
