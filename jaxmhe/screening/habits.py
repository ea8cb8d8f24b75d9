"""One account of what is normal for a log. It is made before anything is judged, so faults must not sway it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.screening.marks import (
    FEWEST,
    UNLIMITED,
    USUAL_BURST,
    Marks,
    Series,
    hiding,
    measurements,
    own_run_length,
    run_lengths,
    running_quantile,
    squarable,
    without_bursts,
)
from jaxmhe.screening.period import Cycle, find_cycle
from jaxmhe.screening.resolution import resolution
from jaxmhe.screening.rests import find_rests
from jaxmhe.screening.skew import Skew, find_skew

_WIDE = 10  # the half-width of a median that even several bursts in a row cannot move
_NEGLIGIBLE = 0.01  # of the log's range
_OFTEN = 0.12  # a log that changes at more of its samples is noisy, and one that changes at fewer jumps


class Habits(NamedTuple):
    stuck: Marks  #: the holds that none of the habits explains
    resolution: float = 0.0  #: the step of a coarse sensor
    rest_levels: Float[np.ndarray, " level"] = np.empty(0)  #: off, saturated, or set points
    floor: float = -np.inf  #: a rest level that the log never stays below
    ceiling: float = np.inf
    cycle: Cycle | None = None  #: of sharp events
    direction: int = 0  #: 1 if the log only rises, but for resets; −1 if it only falls
    skew: Skew | None = None  #: of noise with a long upper tail
    idles: bool = False  #: it is 0 but for brief events, as rainfall is

    def without_cycle(self, y: Series) -> Series:
        return y if self.cycle is None else y - self.cycle.profile

    def resting(self, y: Series) -> Marks:
        """Mark where a log that is noisy at other times repeats itself. Those readings say nothing of the noise."""
        observed = ~np.isnan(y)
        changes = np.abs(np.diff(y[observed], prepend=np.nan))
        is_lively = own_run_length(changes > 0) > USUAL_BURST + 1
        if np.mean(np.diff(without_bursts(y[observed])) != 0) > _OFTEN:
            is_lively = changes > 0
        marked = np.zeros(len(y), bool)
        # For a coarse sensor, repeats are what noise looks like.
        if is_lively.sum() >= FEWEST and np.median(changes[is_lively]) > 1.5 * self.resolution:
            marked[observed] = own_run_length(changes == 0) >= 2
        return marked

    def bounds(self, sound: Series) -> tuple[float, float]:
        """The range that a filled value must keep to, given the sound readings. If none is negative, nor is it."""
        lowest = np.nanmin(sound)
        floor = max(self.floor, 0) if lowest >= 0 else self.floor
        return min(floor, lowest), max(self.ceiling, np.nanmax(sound))

    def broken_by(self, y: Series) -> Marks:
        """Mark the readings that are clearly beyond the floor or the ceiling, or far out of a counter's order."""
        observed = ~np.isnan(y)
        usual = running_quantile(y[observed], _WIDE, 0.5)
        margin = _NEGLIGIBLE * np.ptp(without_bursts(y[observed]))
        marked = (y < self.floor - margin) | (y > self.ceiling + margin)
        if self.direction and len(usual) > 4 * _WIDE:
            earlier = self.direction * usual[_WIDE : -3 * _WIDE]
            later = self.direction * usual[3 * _WIDE : -_WIDE]
            inner = np.flatnonzero(observed)[2 * _WIDE : -2 * _WIDE]
            value = self.direction * y[inner]
            resets = np.convolve(self.direction * np.diff(usual) < 0, np.ones(4 * _WIDE), "valid") > 0
            marked[inner] |= ((value < earlier - margin) | (value > later + margin)) & ~resets
        return marked

    def described(self) -> list[str]:
        """A phrase for each habit that a user would recognise, to follow "The log"."""
        phrases = []
        # A coarse sensor holds at any level, and a counter wherever it stops.
        levels = [level for level in self.rest_levels if level == 0 or not (self.resolution or self.direction)]
        if self.idles:
            phrases.append("is 0 but for brief events")
        elif 0 < len(levels) <= 4:
            phrases.append(f"rests at {' and '.join(f'{level:g}' for level in levels)}")
        if self.resolution:
            phrases.append(f"moves in steps of {self.resolution:.3g}")
        if self.cycle:
            phrases.append(f"repeats every {' and '.join(map(str, self.cycle.periods))} samples")
        if self.direction:
            phrases.append("only rises" if self.direction > 0 else "only falls")
        return phrases


def find_habits(y: Series, limits: tuple[float, float] = UNLIMITED) -> Habits:
    """Take the account of a log. Its user may know the `limits` at which it saturates."""
    y = squarable(y)
    values = measurements(y)
    if len(values) < FEWEST:
        return Habits(np.zeros(len(y), bool))
    direction = _direction(values)
    rests = find_rests(y, direction != 0, limits)
    y = hiding(y, rests.stuck)
    cycle = find_cycle(y)
    step = resolution(y)
    if cycle and step > np.ptp(cycle.profile) / 2:  # the levels are the cycle's own
        step = 0.0
    idles = rests.floor == 0 and cycle is None and _is_mostly_idle(values, step)
    return Habits(
        stuck=rests.stuck,
        resolution=step,
        rest_levels=rests.levels,
        floor=rests.floor,
        ceiling=np.inf if idles and rests.ceiling == 0 else rests.ceiling,
        cycle=cycle,
        direction=direction,
        skew=find_skew(values),
        idles=idles,
    )


def _direction(values: Series) -> int:
    """A counter steps back only at a fault or a reset. Those are few and large, where noise is frequent and small."""
    for direction in (1, -1):
        steps = direction * np.diff(values)
        lasting = direction * np.diff(without_bursts(values))
        rises = lasting[lasting > 0]
        falls = -steps[steps < 0]
        if len(rises) < FEWEST / 2 or (lasting < 0).sum() > 0.05 * len(rises) + 2 or len(falls) > 0.15 * len(steps):
            continue
        if (falls < 2 * np.median(rises)).sum() <= 0.004 * len(steps):
            return direction
    return 0


def _is_mostly_idle(values: Series, step: float) -> bool:
    """Whether the log is often 0, and its events are brief, frequent, and far more often above 0 than below."""
    lengths = run_lengths(values > 0)
    in_brief_events = lengths[lengths <= 2 * USUAL_BURST].sum()
    is_one_sided = len(lengths) > 2 * len(run_lengths(values < 0)) + 2
    share = lengths.sum() / len(values)
    if share < 0.01:
        return False
    low, high = np.quantile(values[values > 0], [0.25, 0.75])
    # So many events are a duty cycle if they are all alike, and a count's noise if they are a few steps.
    most = 0.75 if high > max(2 * low, 10 * step) else 0.4
    return bool(share < most and in_brief_events > lengths.sum() / 4 and is_one_sided)
