"""Trials of the filling: sound samples are hidden, in gaps like the log's own, and filled in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmhe.cleaning.process import LogSamples, NormalisedLog
from jaxmhe.cleaning.rounds import Assessment
from jaxmhe.cleaning.smoother import JumpVariances, smooth
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import Marks, Series, hiding, interpolated, measurements, neighbours, run_lengths, runs

_MAX_MEASUREMENTS = 20_000  # of the log, that the trials use
_WANTED_ERRORS = 1500
_MAX_TRIALS = 20
_HIDDEN_SHARE = 0.15  # of the samples, in one trial


class Fills(NamedTuple):
    """Two values for each missing sample, in the user's units."""

    by_model: Float[np.ndarray, " sample"]
    by_line: Float[np.ndarray, " sample"]
    std: Float[np.ndarray, " sample"]  #: of the model's
    is_level: Bool[np.ndarray, " sample"]  #: the readings on both sides of the gap are the same


class Trials(NamedTuple):
    truth: Float[np.ndarray, " sample"]
    fills: Fills


def fills(y: Series, log: NormalisedLog, assessment: Assessment, habits: Habits) -> Fills:
    """Fill the gaps of `y`, which may be the start of the log only. The model's values keep the log's habits."""
    span = slice(len(y))
    missing = np.isnan(y)
    profile = log.profile[span]
    samples = LogSamples(*(field[span] for field in assessment.kept))
    samples = samples._replace(
        y=hiding(log.samples.y[span], missing),
        noise_variance=np.where(missing, assessment.noise.scale[span] ** 2, samples.noise_variance),
    )
    jumps = JumpVariances(*(field[span] for field in assessment.jump_variances)).spread_over(missing)
    smoothed = smooth(assessment.model, samples, jumps)

    by_line = interpolated(y)
    if not (habits.direction or habits.idles):
        by_line = np.where(missing, interpolated(y - log.sigma * profile) + log.sigma * profile, y)
    by_model = np.where(missing, log.centre + log.sigma * (smoothed.mean + profile), y)
    by_model = np.where(np.isfinite(by_model), np.clip(by_model, *habits.bounds(y)), by_line)
    before, after = neighbours(y)
    if habits.direction:
        # Beyond its first or last reading, nothing shows that a counter moved at all.
        is_unfounded = _in_gap_that_turns_back(by_model, missing, habits.direction) | np.isnan(before + after)
        by_model = np.where(is_unfounded, by_line, by_model)
    return Fills(np.where(missing, by_model, y), by_line, log.sigma * np.sqrt(smoothed.variance), before == after)


def _in_gap_that_turns_back(filled: Series, missing: Marks, direction: int) -> Marks:
    """Mark the gaps in which these values would make a counter run backward."""
    turns_so_far = np.cumsum(np.r_[0, direction * np.diff(filled) < 0])
    start, stop = runs(missing).T
    turns = turns_so_far[np.minimum(stop, len(filled) - 1)] > turns_so_far[np.maximum(start - 1, 0)]
    marked = np.zeros(len(filled), bool)
    marked[missing] = np.repeat(turns, stop - start)
    return marked


def run_trials(y: Series, log: NormalisedLog, assessment: Assessment, habits: Habits) -> Trials:
    """Hide and fill some of the sound readings. `y` has gaps for all others, and has at least one gap."""
    all_lengths = run_lengths(np.isnan(y))
    y = y[: int(np.searchsorted(np.cumsum(~np.isnan(y)), _MAX_MEASUREMENTS)) + 1]
    gap_lengths = np.minimum(all_lengths, max(len(y) // 20, 1))
    count = int(np.clip(_WANTED_ERRORS / (_HIDDEN_SHARE * len(y)), 1, _MAX_TRIALS))

    random = np.random.default_rng(0)
    results = []
    for _ in range(count):
        hidden = _random_gaps(random, len(y), gap_lengths) & ~np.isnan(y)
        if hidden.sum() == len(measurements(y)):
            hidden[:] = False
        filled = fills(hiding(y, hidden), log, assessment, habits)
        results.append([field[hidden] for field in (y, *filled)])
    truth, *fields = map(np.concatenate, zip(*results, strict=True))
    return Trials(truth, Fills(*fields))


def _random_gaps(random: np.random.Generator, time: int, gap_lengths: Int[np.ndarray, " gap"]) -> Marks:
    """Mark gaps at random places, which are as long as the log's own."""
    count = int(_HIDDEN_SHARE * time / gap_lengths.mean()) + 1
    starts = random.integers(time, size=count)
    stops = starts + random.choice(gap_lengths, count)
    opened = np.bincount(starts, minlength=time)
    closed = np.bincount(stops, minlength=time)[:time]
    return np.cumsum(opened - closed) > 0
