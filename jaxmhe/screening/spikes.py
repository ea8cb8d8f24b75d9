"""Spikes that stand out from a running median, and that the log's habits do not explain."""

import numpy as np

from jaxmhe.screening import precedents
from jaxmhe.screening.absurd import absurd
from jaxmhe.screening.habits import Habits, find_habits
from jaxmhe.screening.marks import (
    FEWEST,
    Marks,
    Series,
    hiding,
    interpolated,
    measurements,
    running_quantile,
)

_SPIKE_RATIO = 8  # times the usual change from one sample to the next
_SUSPECT_RATIO = 5  # the same, for a sample that a model will judge again


def hampel(y: Series, trusted: Marks, half_width: int, threshold: Series | float) -> Marks:
    """Hampel's test: mark the samples that are more than `threshold` from a running median of the trusted ones.

    Each spike detector below is this test, with its own choice of trusted samples and of threshold.
    """
    median = np.full(len(y), np.nan)
    median[trusted] = running_quantile(y[trusted], half_width, 0.5)
    return np.abs(y - interpolated(median)) > threshold


def plain_spikes(y: Series) -> Marks:
    """Mark the samples that are spikes beyond doubt, for how fast the log moves both there and as a whole."""
    is_absurd = absurd(y)
    y = hiding(y, is_absurd)
    if len(measurements(y)) < FEWEST:
        return is_absurd
    habits = find_habits(y)
    outstanding = outstanding_samples(y, habits)
    return is_absurd | (outstanding & ~precedents.explained(y, outstanding, habits))


def outstanding_samples(y: Series, habits: Habits) -> Marks:
    """Mark the samples that stand far out from their neighbours, whatever the reason."""
    y = habits.without_cycle(y)
    observed = ~np.isnan(y)
    steps = _step_sizes(y[observed])
    threshold = np.full(len(y), np.inf)
    threshold[observed] = _SPIKE_RATIO * np.maximum(running_quantile(steps, 8, 0.5), _usual_step(y, habits, 0.5))
    return hampel(y, observed, 3, threshold) | _crowded_spikes(y, habits)


def suspected_spikes(y: Series, habits: Habits) -> Marks:
    """Mark the samples to leave out of a first model."""
    threshold = _SUSPECT_RATIO * max(_usual_step(y, habits, 0.5), habits.resolution)
    suspects = hampel(interpolated(y), np.ones(len(y), bool), 3, threshold) & ~np.isnan(y)
    return suspects | _crowded_spikes(y, habits)


def _crowded_spikes(y: Series, habits: Habits) -> Marks:
    """Mark spikes so frequent that most changes involve one, which hides them from a median; or none, if they are not.

    The usual change is therefore a low quantile of the changes.
    """
    observed = ~np.isnan(y)
    steps = _step_sizes(y[observed])
    overall_step = max(_usual_step(y, habits, 0.2), habits.resolution)
    threshold = np.full(len(y), np.inf)
    threshold[observed] = _SPIKE_RATIO * np.maximum(running_quantile(steps, 20, 0.25), overall_step)

    spikes = np.zeros(len(y), bool)
    for _ in range(3):  # each pass makes the next one's medians safer
        spikes = hampel(y, observed & ~spikes, 5, threshold)
        if not threshold.all() or not 0.15 < spikes[observed].mean() < 0.5:
            return np.zeros(len(y), bool)
    # Spikes are scattered. Marks that gather are a livelier state of the process.
    before_a_spike = spikes[:-1][spikes[1:]]
    return spikes if before_a_spike.mean() < spikes.mean() + 0.4 else np.zeros(len(y), bool)


def _usual_step(y: Series, habits: Habits, quantile: float) -> float:
    """A quantile of the changes between readings, where the log is not at rest."""
    observed = ~np.isnan(y)
    steps = _step_sizes(y[observed])[~habits.resting(y)[observed]]
    return max(float(np.quantile(steps, quantile)), habits.resolution / 2)


def _step_sizes(values: Series) -> Series:
    """Each value's distance from the one before it. The first has its distance from the second."""
    return np.abs(np.diff(values, prepend=values[1]))
