"""Which suspected spikes the log's habits explain.

A spike strikes at a random time, with a size of its own. So a reading is no spike if the rest of the log shows that it
was to be expected: from its value, its time or its surroundings, or as one of a family of true events.
"""

import numpy as np

from jaxmhe.screening import analogues
from jaxmhe.screening.analogues import CONTEXT, REACH, Suspect
from jaxmhe.screening.flares import Flares
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.leaps import begins_a_decay, isolated_bursts
from jaxmhe.screening.marks import (
    FEWEST,
    Marks,
    Series,
    hiding,
    interpolated,
    measurements,
    neighbours,
    running_quantile,
    runs,
    squarable,
)
from jaxmhe.screening.pulses import Pulses, comes_on_time, has_lasting_kin
from jaxmhe.screening.resolution import FLICKER

_PROBE = 500  # suspects of a long log
_MIN_FOUND = 10  # among those; chance explains a few
_BASE_WIDTH = 25  # readings on each side


def explained(y: Series, suspects: Marks, habits: Habits, surprise: Series | None = None) -> Marks:
    """Mark the `suspects` that the log's habits explain.

    `surprise` is the size of a model's error at each sample, if there is a model. What that model foresaw is no
    precedent for a spike.
    """
    surprise = np.full(len(y), np.inf) if surprise is None else np.where(np.isnan(surprise), np.inf, surprise)
    y = squarable(y)
    if not suspects.any() or len(measurements(y)) < FEWEST or len(measurements(hiding(y, suspects))) < 2:
        return np.zeros(len(y), bool)
    cleared = _explained_among(y, suspects, suspects, habits, surprise)

    # A reading that proves true may explain those beside it, as a peak does its flanks.
    left = suspects & ~cleared
    beside_cleared = left & (np.convolve(cleared, np.ones(2 * CONTEXT + 1))[CONTEXT:-CONTEXT] > 0)
    if not beside_cleared.any():
        return cleared
    before, after = neighbours(hiding(y, left))
    is_on_a_flank = beside_cleared & (np.minimum(before, after) <= y) & (y <= np.maximum(before, after))
    return cleared | is_on_a_flank | _explained_among(y, left, beside_cleared, habits, surprise)


def _explained_among(y: Series, suspects: Marks, tested: Marks, habits: Habits, surprise: Series) -> Marks:
    """Mark those of the `tested` that are explained, while none of the `suspects` is trusted."""
    is_explained = tested & _is_in_character(y, hiding(y, suspects), habits)
    precedents = _Precedents(y, suspects, habits, surprise)
    for has_precedent in (precedents.has_analogues, precedents.is_of_a_family, precedents.has_a_telling_shape):
        samples = np.flatnonzero(tested & ~is_explained)
        if len(samples) > 2 * _PROBE:  # a search that helps almost none of so many is not worth its time
            probe = samples[np.linspace(0, len(samples) - 1, _PROBE).astype(int)]
            if sum(map(has_precedent, probe.tolist())) < _MIN_FOUND:
                continue
        is_explained[samples] = list(map(has_precedent, samples.tolist()))
    return is_explained


def _is_in_character(y: Series, sound: Series, habits: Habits) -> Marks:
    """Mark the readings that follow from the kind of log, given the `sound` ones beside them."""
    line = interpolated(sound)
    before, after = neighbours(sound)
    flickers = np.abs(y - line) < FLICKER * habits.resolution
    beside_a_rest = np.isin(before, habits.rest_levels) | np.isin(after, habits.rest_levels)
    marked = flickers | (np.isin(y, habits.rest_levels) & beside_a_rest)
    marked |= _is_back_at_base(y, line)
    if habits.direction:
        is_in_order = np.fmin(habits.direction * (y - before), habits.direction * (after - y)) >= 0
        # At an end of the log there is one neighbour, which a spike may be in order with too.
        large_rise = np.quantile(np.abs(np.diff(measurements(sound))), 0.98)
        is_hemmed_in = ~np.isnan(before + after) | (np.abs(y - line) <= 3 * large_rise)
        marked |= is_in_order & is_hemmed_in
    if habits.idles:
        marked |= y >= 0
    if habits.skew:
        marked |= habits.skew.allows(y, np.maximum(line, np.nanquantile(y, 0.25)))
    return marked


def _is_back_at_base(y: Series, line: Series) -> Marks:
    """Mark the readings that are where the log mostly is hereabouts. If they stand out, their neighbours are events."""
    observed = ~np.isnan(y)
    values = y[observed]
    low = running_quantile(values, _BASE_WIDTH, 0.4)
    high = running_quantile(values, _BASE_WIDTH, 0.6)
    scatter = np.median(np.abs(values - (low + high) / 2))
    from_base = np.maximum(np.abs(values - low), np.abs(values - high))
    marked = np.zeros(len(y), bool)
    marked[observed] = (from_base <= 5 * scatter) & (np.abs(y - line)[observed] > 16 * scatter)
    return marked


class _Precedents:
    """The rest of a log, ready to be asked about one suspect after another."""

    def __init__(self, y: Series, suspects: Marks, habits: Habits, surprise: Series) -> None:
        self._y = y
        self._suspects = suspects
        self._starts, self._stops = runs(suspects).T.copy()
        self._habits = habits
        self._observed = np.flatnonzero(~np.isnan(y))
        self._trusted = np.flatnonzero(~np.isnan(y) & ~suspects)
        self._departure = y - interpolated(hiding(y, suspects))
        is_burst = isolated_bursts(y)
        self._lasting = measurements(np.where(is_burst, neighbours(hiding(y, is_burst))[0], y))
        self._flares = Flares(y, surprise)
        self._pulses = {}
        for sign in (1, -1):
            against = suspects & (sign * self._departure < 0)  # such a spike would cut a long stay into pulses
            self._pulses[sign] = Pulses(sign * interpolated(hiding(y, against)), surprise)

    def has_analogues(self, sample: int) -> bool:
        place = np.searchsorted(self._trusted, sample)
        suspect = Suspect(self._y, sample, self._trusted[max(place - CONTEXT, 0) : place + CONTEXT] - sample)
        periods = self._habits.cycle.periods if self._habits.cycle else ()
        reading = np.searchsorted(self._observed, sample)
        nearby = self._lasting[max(reading - REACH, 0) : reading + REACH]
        return (
            any(analogues.recurs_at_phase(suspect, period) for period in periods)
            or analogues.recurs_in_context(suspect)
            or analogues.is_a_usual_step(suspect, nearby, self._y[sample] in self._habits.rest_levels)
        )

    def has_a_telling_shape(self, sample: int) -> bool:
        """Judge the whole run of suspects that holds this sample."""
        run = np.searchsorted(self._stops, sample, "right")
        start = int(self._starts[run])
        stop = int(self._stops[run])
        return begins_a_decay(self._y, start, stop) or analogues.recurs_in_shape(self._y, self._suspects, start, stop)

    def is_of_a_family(self, sample: int) -> bool:
        size = abs(self._departure[sample])
        if size == 0:
            return False
        sign = 1 if self._departure[sample] > 0 else -1
        pulses = self._pulses[sign]
        is_a_pulse = pulses.height[sample] > size / 2
        if is_a_pulse and comes_on_time(pulses, sample):
            return True
        if self._habits.direction or not self._habits.floor <= self._y[sample] <= self._habits.ceiling:
            return False
        has_kin = is_a_pulse and has_lasting_kin(pulses, self._pulses[-sign], sample)
        return has_kin or self._flares.surround(sample, size)
