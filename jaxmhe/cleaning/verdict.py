"""Which of the model's spikes are replaced. A replacement needs evidence that the log's habits cannot explain."""

from typing import NamedTuple

import numpy as np

from jaxmhe.cleaning.modelling import Modelled
from jaxmhe.cleaning.noise import PLAIN_JUMP
from jaxmhe.cleaning.settings import Settings
from jaxmhe.screening import precedents
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import Marks, Series, hiding, interpolated, measurements, neighbours
from jaxmhe.screening.spikes import outstanding_samples

_LARGE_SHARE = 0.12  # of the readings; to replace more takes evidence that needs no model
_CONVINCING = 2 / 3  # that a reading is not sound; to replace a sound one is worse than to leave a doubtful one
_LEAST_SPIKE = 3.0  # in σ, at a sensitivity of 1


class Verdict(NamedTuple):
    spikes: Marks
    spared: Marks  #: they would have been replaced, if they were not so many


def decide(y: Series, modelled: Modelled, habits: Habits, settings: Settings) -> Verdict:
    """Weigh the samples that the model doubts, and those that break a habit."""
    _, log, assessment = modelled
    sensitivity = settings.sensitivity
    replacement = log.in_user_units(assessment.smoothed.mean)

    labels = assessment.labels
    is_convincing = labels.is_spike & (labels.spike + labels.jump > _CONVINCING / max(sensitivity, 1))
    suspects = (is_convincing & ~_fits_in(y, modelled, replacement)) | habits.broken_by(y)
    if sensitivity < 1:
        size = np.maximum(np.abs(y - replacement), np.abs(y - np.clip(y, habits.floor, habits.ceiling)))
        suspects &= sensitivity * size > _LEAST_SPIKE * log.sigma * assessment.noise.widened_scale

    surprise = np.abs(y - log.in_user_units(assessment.smoothed.prediction))
    spikes = suspects & ~precedents.explained(y, suspects & settings.habits, habits, surprise)
    spared = spikes & ~_beyond_doubt(y, spikes, habits, _LARGE_SHARE * max(sensitivity, 1))
    return Verdict(spikes & ~spared, spared)


def _fits_in(y: Series, modelled: Modelled, replacement: Series) -> Marks:
    """Mark the readings that are in line with their neighbours, whatever the model or the cycle expected there.

    At a jump, that means near the neighbour on either side.
    """
    _, log, assessment = modelled
    sound = hiding(y, assessment.labels.is_spike)
    before, after = neighbours(sound)
    _, next_error = neighbours(np.abs(sound - log.in_user_units(assessment.smoothed.prediction)))
    is_at_jump = next_error > 2 * PLAIN_JUMP * log.sigma * assessment.noise.scale
    from_line = np.abs(y - interpolated(sound))
    from_a_side = np.minimum(np.abs(y - before), np.abs(y - after))
    distance = np.where(is_at_jump, np.fmin(from_line, from_a_side), from_line)
    return distance < np.abs(y - replacement) / 4


def _beyond_doubt(y: Series, spikes: Marks, habits: Habits, large_share: float) -> Marks:
    """All of the spikes if they are few. Of many, those that stand out without any model, and go both ways."""
    allowed = large_share * len(measurements(y)) + 3
    if spikes.sum() <= allowed:
        return spikes
    low, high = np.quantile(measurements(hiding(y, spikes)), [0.02, 0.98])
    is_out_of_range = (y < low - (high - low) / 2) | (y > high + (high - low) / 2)
    plain = spikes & (outstanding_samples(y, habits) | is_out_of_range)
    is_upward = (y > interpolated(hiding(y, spikes)))[plain]
    # So many departures to one side are as likely to be what the process does.
    if plain.sum() > allowed and not 0.1 < is_upward.mean() < 0.9:
        return np.zeros(len(y), bool)
    return plain
