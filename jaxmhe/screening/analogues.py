"""Places in a log that are like a suspect's: at the same phase, in the same surroundings, or of the same shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import bdtrc

from jaxmhe.screening.marks import USUAL_BURST, Marks, Series, run_lengths, runs

Places = Int[np.ndarray, " place"]

REACH = 1500  # samples on each side in which analogues are looked for
CONTEXT = 3  # readings on each side that make a suspect's surroundings
_CYCLES = 10  # on each side
_ANALOGUES = 9  # places with the most similar surroundings, of which most must agree
_AGREEMENT = 0.35  # of the suspect's departure
_MAX_CHANCE = 1e-4  # that so many would agree if they were chosen at random
_MIN_TWINS = 2
_TWIN_CORRELATION = 0.99  # of the surroundings
_MAX_TWIN_SCALE = 10
_STEP_AGREEMENT = 0.1  # of the step
_BRIEF_STAY = 12  # readings


class Suspect(NamedTuple):
    y: Series  #: the whole log
    sample: int
    context: Int[np.ndarray, " offset"]  #: from the sample to the trusted readings around it, in order

    def departures(self, places: Places) -> Float[np.ndarray, " place"]:
        """How far each place is from the line between the readings at the context's two innermost offsets."""
        y, _, context = self
        left = context[context < 0].max(initial=context[0])
        right = context[context > 0].min(initial=context[-1])
        share = np.clip(-left / max(right - left, 1), 0, 1)
        return y[places] - (1 - share) * y[places + left] - share * y[places + right]

    @property
    def departure(self) -> float:
        return self.departures(np.array([self.sample]))[0]

    def with_whole_context(self, places: Places) -> Places:
        first = places + min(self.context[0], 0)
        last = places + max(self.context[-1], 0)
        return places[(first >= 0) & (last < len(self.y))]


def recurs_at_phase(suspect: Suspect, period: int) -> bool:
    """Whether the neighbouring cycles depart like this at the same phase."""
    cycles = np.r_[-_CYCLES:0, 1 : _CYCLES + 1]
    departures = suspect.departures(suspect.with_whole_context(suspect.sample + period * cycles))
    departures = departures[~np.isnan(departures)]
    if len(departures) < 3 or suspect.departure == 0:
        return False
    low, median, high = np.quantile(departures / suspect.departure, [0.2, 0.5, 0.8])
    return bool(median > 0.3 and abs(1 - median) <= max(1.5 * (high - low), 0.15))


def recurs_in_context(suspect: Suspect) -> bool:
    """Whether the places with the most similar surroundings depart like this, as a motor's current does at a start."""
    y, sample, context = suspect
    places = suspect.with_whole_context(sample + np.r_[-REACH:-CONTEXT, CONTEXT + 1 : REACH])
    departures = suspect.departures(places)
    own_departure = suspect.departure
    own = y[sample + context]
    surroundings = y[places + context[:, None]]
    is_known = ~np.isnan(departures + surroundings.sum(0))
    if is_known.sum() <= _ANALOGUES:
        return False
    departures = departures[is_known]
    own = own - own.mean()
    surroundings = surroundings[:, is_known] - surroundings[:, is_known].mean(0, keepdims=True)

    def vote(departures: Float[np.ndarray, " place"], voters: Places) -> bool:
        agrees = np.abs(departures - own_departure) < _AGREEMENT * abs(own_departure)
        by_chance = bdtrc(agrees[voters].sum() - 1, len(voters), agrees.mean())
        return bool(agrees[voters].mean() > 0.5 and by_chance < _MAX_CHANCE)

    distances = np.sum((surroundings - own[:, None]) ** 2, 0)
    if vote(departures, np.argpartition(distances, _ANALOGUES)[:_ANALOGUES]):
        return True
    if not (context[0] < 0 < context[-1] and own.any()):
        return False

    # Surroundings that are striking and rare speak through their few twins, which may be of another size.
    scales = np.maximum(np.linalg.norm(surroundings, axis=0) / np.linalg.norm(own), 1e-100)
    correlations = own @ surroundings / (scales * (own @ own))
    twins = np.flatnonzero((correlations > _TWIN_CORRELATION) & (np.abs(np.log(scales)) < np.log(_MAX_TWIN_SCALE)))
    twins = twins[np.argsort(-correlations[twins])[:_ANALOGUES]]
    return len(twins) >= _MIN_TWINS and vote(departures / scales, twins)


def recurs_in_shape(y: Series, suspects: Marks, start: int, stop: int) -> bool:
    """Whether these samples make a shape that the log repeats elsewhere. A flat one is no shape: faults have it too."""
    if start == 0 or stop == len(y) or not 2 <= stop - start <= _BRIEF_STAY:
        return False
    own = y[start - 1 : stop + 1] - y[start - 1]
    size = np.abs(own).max()
    if not (np.ptp(own[1:-1]) > size / 3 and np.abs(own[1:-1]).min() > size / 5):
        return False
    nearby = slice(max(start - REACH, 0), stop + REACH)
    windows = sliding_window_view(y[nearby], len(own))
    matches = np.abs(windows - windows[:, :1] - own[None]).max(1) < _STEP_AGREEMENT * size
    # Among many bursts a few would match by chance. One match is the shape itself.
    bursts = np.sum(run_lengths(suspects[nearby]) >= 2)
    return bool(matches.sum() - 1 >= max(_MIN_TWINS, bursts / 4))


def is_a_usual_step(suspect: Suspect, lasting: Series, is_at_rest: bool) -> bool:
    """Whether the log often takes this very step for good, and nothing shows that a stay cannot be so brief.

    Args:
        suspect: The reading that the step leads to, or from.
        lasting: The readings around it, without their bursts.
        is_at_rest: Whether it is exactly at a rest level, where no spike lands by chance.
    """
    y, sample, context = suspect
    for direction in (1, -1):
        behind = np.abs(context[direction * context < 0])
        ahead = np.abs(context[direction * context > 0])
        if not len(behind):
            continue
        stays = _stays(lasting[::direction], float(y[sample - direction * behind.min()]), y[sample])
        may_last_unseen = not len(ahead) or ahead.min() > USUAL_BURST + 1
        is_often_brief = np.sum(stays <= _BRIEF_STAY) >= max(_MIN_TWINS, len(stays) / 6)
        if len(stays) >= _MIN_TWINS and (may_last_unseen or is_often_brief or is_at_rest):
            return True
    return False


def _stays(values: Series, origin: float, level: float) -> Int[np.ndarray, " stay"]:
    """The length of each stay at `level`, to within its own scatter, that began with a step from near `origin`."""
    tolerance = _STEP_AGREEMENT * abs(level - origin)
    start, stop = runs(np.abs(values - level) < tolerance).T
    came_from_origin = (start > 0) & (np.abs(values[start - 1] - origin) < tolerance)
    is_stay = came_from_origin & (stop - start > USUAL_BURST)
    if not is_stay.any():
        return np.empty(0, int)
    seen = np.concatenate([values[first:last] for first, last in zip(start[is_stay], stop[is_stay], strict=True)])
    low, high = np.quantile(seen, [0.05, 0.95])
    margin = (high - low) / 2
    return (stop - start)[is_stay & (low - margin <= level <= high + margin)]
