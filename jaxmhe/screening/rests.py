"""Where a log rests, as when it is off, saturated or at a set point, and where its sensor is merely stuck."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.screening.marks import (
    UNLIMITED,
    USUAL_BURST,
    Marks,
    Series,
    measurements,
    own_run_length,
    run_lengths,
    runs,
)

_MIN_REPEATS = 5  # of a hold
_LONGEST_BURST = 2 * USUAL_BURST
_MIN_PURITY = 0.75  # the share of a stuck sensor's readings that no spike interrupts
_CONTEXT = 20  # samples on each side of a hold that show how the sensor usually moves
_MAX_SHARE_BEYOND = 0.1  # of the readings, which spikes may take beyond a limit


class Rests(NamedTuple):
    levels: Float[np.ndarray, " level"]  #: the values at which the log is known to rest
    floor: float  #: the level that it never stays below, or −∞
    ceiling: float
    stuck: Marks  #: the holds that nothing explains


class _Hold(NamedTuple):
    """Readings that repeat one value, but for spikes. `start` and `stop` count readings, not samples."""

    level: float
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


def find_rests(y: Series, is_counter: bool, limits: tuple[float, float] = UNLIMITED) -> Rests:
    """Sort the log's holds into rests and faults.

    A hold is a rest if the log comes back to its level, or if that level is a limit. So is every hold of a counter, or
    of a log that pauses as a matter of course. A hold is stuck only if it is none of those, and is far too long for the
    way in which the sensor moves on either side of it.
    """
    observed = np.flatnonzero(~np.isnan(y))
    values = y[observed]
    holds = _holds(values)
    by_level: dict[float, list[_Hold]] = {}
    for hold in holds:
        by_level.setdefault(hold.level, []).append(hold)

    floor = _floor(values, by_level, 1)
    ceiling = _floor(values, by_level, -1)
    levels = [level for level, own in by_level.items() if level in (floor, ceiling, *limits) or _recurs(own)]

    moving = np.where(np.isin(values, (floor, ceiling)), np.nan, values)
    span = np.ptp(values)
    inner = [hold for hold in holds if hold.level not in (floor, ceiling)]
    improbable = [hold for hold in inner if _is_improbable(moving, hold, span)]
    stuck = np.zeros(len(y), bool)
    if not (is_counter or _are_everywhere(inner, len(values)) or _were_waits(values, improbable)):
        for hold in improbable:
            first = hold.start if _leapt(values, hold) else hold.start + 1  # else the first was a true reading
            stuck[observed[first : hold.stop]] = hold.level not in levels
    return Rests(np.sort(levels), floor, ceiling, stuck)


def _holds(values: Series) -> list[_Hold]:
    repeats = values[1:] == values[:-1]
    holds: list[_Hold] = []
    for start, stop in runs(repeats).tolist():
        level = float(values[start])
        if holds and holds[-1].level == level and start - holds[-1].stop <= 2 * _LONGEST_BURST:
            last = holds[-1]
            if max(last.length, stop - start) > _LONGEST_BURST:
                start = holds.pop().start
        holds.append(_Hold(level, start, stop + 1))
    return [hold for hold in holds if hold.length > _MIN_REPEATS]


def _recurs(holds: list[_Hold]) -> bool:
    """Whether a level has a second hold that bears comparison with its longest."""
    lengths = sorted(hold.length for hold in holds)
    return 5 * sum(lengths[:-1]) >= lengths[-1]


def _floor(values: Series, by_level: dict[float, list[_Hold]], sign: int) -> float:
    """The lowest held level, if only bursts go below it. With a `sign` of −1, the same for the highest."""
    none = -sign * np.inf
    if not by_level:
        return none
    level = sign * min(sign * level for level in by_level)
    is_beyond = sign * values < sign * level
    stays_beyond = own_run_length(is_beyond) > _LONGEST_BURST
    if is_beyond.mean() > _MAX_SHARE_BEYOND or stays_beyond.mean() > 0.002:
        return none

    # A spike leaps beyond the level. A process that passes it does so by one of its usual steps.
    steps = np.abs(np.diff(values))
    entries = np.flatnonzero(is_beyond[1:] & ~is_beyond[:-1])
    usual_step = np.quantile(steps[steps > 0], 0.75) if np.mean(steps > 0) > 0.2 else 0
    passes = steps[entries] <= usual_step
    if _recurs(by_level[level]) or level == 0:
        is_passed = np.sum(passes & (values[entries] != level)) > max(2, len(entries) / 5)
    else:  # the sensor may have frozen near a peak
        is_passed = np.any(sign * (level - values[entries + 1]) <= 3 * usual_step)
    if is_passed:
        return none
    return level if level == 0 or not _leapt_once(values, by_level[level]) else none


def _leapt_once(values: Series, holds: list[_Hold]) -> bool:
    """Whether the log leapt to a level for one hold and was never there again, as when a sensor fails to its rail."""
    longest = max(holds, key=lambda hold: hold.length)
    return _leapt(values, longest) and np.sum(values == longest.level) <= longest.length + 1


def _are_everywhere(holds: list[_Hold], readings: int) -> bool:
    """Whether the log holds at so many levels, and for so long, that it is a habit."""
    return len({hold.level for hold in holds}) >= 5 and sum(hold.length for hold in holds) > 0.1 * readings


def _were_waits(values: Series, holds: list[_Hold]) -> bool:
    """Whether the log went on from each hold as from a pause. A sensor that was stuck leaps to catch up."""
    usual_step = np.quantile(np.abs(np.diff(values)), 0.9)
    chance = 1.0
    for hold in holds[:20]:
        if hold.stop < len(values) and hold.length < len(values) / 2:
            exit_step = max(abs(values[hold.stop] - hold.level), usual_step)
            changes = np.abs(values[hold.length :] - values[: -hold.length])
            chance *= min(3 * max(np.mean(changes <= exit_step), 0.03), 3)
    return chance < 0.05


def _sides(values: Series, hold: _Hold) -> list[Series]:
    """The sizes of the steps on each side of a hold, going away from it."""
    before = values[max(hold.start - _CONTEXT, 0) : hold.start + 1][::-1]
    after = values[hold.stop - 1 : hold.stop + _CONTEXT]
    return [np.abs(np.diff(side)) for side in (before, after) if len(side) > 1]


def _leapt(values: Series, hold: _Hold) -> bool:
    """Whether the log reached the hold, and left it, by steps that are far larger than its others."""
    sides = _sides(values, hold)
    return bool(sides) and all(len(side) > 1 and side[0] > 3 * np.quantile(side[1:], 0.8) for side in sides)


def _is_improbable(values: Series, hold: _Hold, span: float) -> bool:
    """Whether the sensor, moving as it does on either side, could not have repeated itself so often by chance.

    `values` are NaN where the log is at a limit, since its repeats there say nothing of the sensor.
    """
    own = values[hold.start : hold.stop]
    if np.mean(own == hold.level) < _MIN_PURITY:
        return False
    sides = [measurements(side) for side in _sides(values, hold)]
    # Laplace's rule gives the chance of a repeat, on the side that repeats most.
    chance = max((((side == 0).sum() + 1) / (len(side) + 2) for side in sides if len(side) > 4), default=1)
    repeats = run_lengths(np.diff(own) == 0).max()
    if chance >= 0.5 or repeats * np.log(chance) > np.log(1e-4 / len(values)):
        return False
    # With one side only, a process that had all but stopped there is as likely at rest.
    return len(sides) == 2 or sides[0][:3].sum() >= 0.01 * span
