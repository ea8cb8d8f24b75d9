"""A log's season: its periods, found or given, and their profiles. Nothing here is compiled."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmhe.arguments import limits
from jaxmhe.learning.harmonics import Inputs, Regression, less_phase_means
from jaxmhe.screening.marks import Marks, Series, hiding, interpolated, measurements
from jaxmhe.screening.period import is_followed_by

_CYCLES_TO_FIND = 3
_CYCLES_TO_FIT = 2
_MAX_PERIODS = 3  # that are looked for
_SEARCHED_LENGTH = 30_000
_FEWEST = 24  # measurements
_CANDIDATES = 3  # from each clue
_CLEAR_EVIDENCE = 7.0  # in log-likelihood, beyond what the best of all periods has by chance
_LEAST_GAIN = 0.005  # for each sample, which is that share of the one-step errors' size


class SeasonFit(NamedTuple):
    profiles: list[Series]
    numbers: int  #: that they amount to, as parameters of a fit

    def over(self, samples: int) -> Series:
        return sum(np.resize(profile, samples) for profile in self.profiles)  # pyright: ignore[reportReturnType]


def find_season(y: Series, u: Inputs, suspects: Marks, periods: Sequence[int] | None) -> SeasonFit | None:
    """Fit the given periods, or with None those that the log clearly has. `suspects` may be spikes."""
    sound = hiding(y, suspects)
    if periods is None:
        start = int(np.isnan(sound).argmin())
        periods = _search(sound[start:][:_SEARCHED_LENGTH], u[start:][:_SEARCHED_LENGTH])
    if not periods:
        return None
    require_cycles(y, periods)
    profiles, numbers = Regression(sound, u, periods).profiles(y)
    return SeasonFit(profiles, round(numbers))


def require_cycles(y: Series, periods: Sequence[int]) -> None:
    span = len(np.trim_zeros(np.isfinite(y)))
    if span < _CYCLES_TO_FIT * max(periods):
        raise ValueError(
            f"A period of {max(periods):,} needs {_CYCLES_TO_FIT * max(periods):,} samples in one record, and the "
            f"longest has {span:,}. Give a longer one, or leave that period out."
        )


def _search(y: Series, u: Inputs) -> list[int]:
    """Add the period that gains most, until none is clear. One that an input has too is left to that input."""
    if len(measurements(y)) < _FEWEST or not np.nanstd(y) > 0:
        return []
    best = Regression(y, u, [])
    while len(best.periods) < _MAX_PERIODS:
        candidates = [
            period
            for period in _candidates(y, best)
            if period not in best.periods
            and math.lcm(period, *best.periods) <= limits.MAX_SEASON
            and 2 * (period + sum(best.periods)) < best.rows
            and not any(is_followed_by(column, period) for column in u.T)
        ]
        trials = {period: Regression(y, u, [*best.periods, period]) for period in candidates}
        threshold = _CLEAR_EVIDENCE + math.log(len(y))
        clear = [trial for period, trial in trials.items() if trial.evidence(period) > threshold]
        winner = max(clear, key=Regression.log_likelihood, default=best)
        # A period that divides one of the others only saves numbers, so any gain will do.
        is_divisor = any(old % new == 0 for new in {*winner.periods} - {*best.periods} for old in best.periods)
        if winner.log_likelihood() - best.log_likelihood() <= (0 if is_divisor else max(3, _LEAST_GAIN * best.rows)):
            break
        best = winner
    return _without_needless(y, u, best)


def _without_needless(y: Series, u: Inputs, kept: Regression) -> list[int]:
    """Drop a period that a longer one covers about as well."""
    for period in kept.periods[:-1]:
        reduced = Regression(y, u, [other for other in kept.periods if other != period])
        if reduced.log_likelihood() > kept.log_likelihood() - _CLEAR_EVIDENCE:
            kept = reduced
    return kept.periods


def _candidates(y: Series, so_far: Regression) -> list[int]:
    """Suggest periods from the autocorrelation and the spectrum, of the errors and of the plain changes."""
    longest = len(y) // _CYCLES_TO_FIND
    clues = [so_far.clipped_errors()]
    if not so_far.periods:
        clues.append(_clipped_changes(y))
    periods = [period // part for period in so_far.periods for part in range(2, 13) if period % part == 0]
    for clue in clues:
        clue = clue - clue.mean()
        for period in so_far.periods:
            clue = less_phase_means(clue, np.ones(len(clue), bool), period)
        periods += _by_repetition(clue, longest) + _by_strongest_line(clue, longest)
    return [period for period in dict.fromkeys(periods) if 2 <= period <= longest]


def _clipped_changes(y: Series) -> Series:
    changes = np.diff(interpolated(y), prepend=np.nan)
    limit = np.nanquantile(np.abs(changes), 0.99)
    return np.nan_to_num(changes.clip(-limit, limit))


def _by_repetition(values: Series, longest: int) -> list[int]:
    """Rank the periods by the products of all samples that lie whole periods apart."""
    products = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)]
    pairs = np.arange(len(values), 0, -1)
    periods = np.arange(2, longest + 1)
    scores = [products[period::period].sum() / math.sqrt(pairs[period::period].sum()) for period in periods]
    return periods[np.argsort(scores)[::-1][:_CANDIDATES]].tolist()


def _by_strongest_line(values: Series, longest: int) -> list[int]:
    size = 8 * len(values)
    lowest = size // (longest + 1)
    period = size / (lowest + np.abs(np.fft.rfft(values, size))[lowest:].argmax())
    return [math.floor(period), math.ceil(period)]
