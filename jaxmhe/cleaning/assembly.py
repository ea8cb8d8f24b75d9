"""Putting a cleaned log together, from what was screened out, judged and filled in."""

import numpy as np

from jaxmhe.cleaning.denoising import white_noise
from jaxmhe.cleaning.filling import Filled
from jaxmhe.cleaning.modelling import Modelled
from jaxmhe.cleaning.noise import PLAIN_JUMP
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.cleaning.screen import Screened
from jaxmhe.cleaning.settings import Settings
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import Marks, Series, hiding
from jaxmhe.screening.resolution import FLICKER


def assemble(
    screened: Screened, modelled: Modelled, spikes: Marks, filled: Filled, settings: Settings, notes: list[str]
) -> Cleaned:
    measured = screened.measured
    labels = modelled.assessment.labels
    is_replaced = screened.replaced(settings) | spikes
    is_filled = is_replaced | (np.isnan(measured) & settings.fill)
    sound = hiding(screened.usable, spikes)

    low, high = np.clip(screened.habits.bounds(sound), *settings.limits)
    values = np.clip(filled.values, low, high)
    if modelled.misfit_share:
        values = np.clip(values, np.nanmin(sound), np.nanmax(sound))
    jump_probability, jump_size = _jumps(modelled)
    noise = _sensor_noise(modelled, screened.habits, jump_probability > 0.5, spikes)
    spike_probability = np.where(is_replaced == labels.is_spike, labels.spike, is_replaced)

    def where_filled(filling: Series) -> Series:
        return np.where(is_filled, np.clip(filling, low, high), measured)

    return Cleaned(
        measured=measured,
        cleaned=where_filled(values),
        smoothed=np.where(is_filled | ~np.isnan(sound), np.clip(values - noise, low, high), measured),
        lower=where_filled(values - filled.half_width),
        upper=where_filled(values + filled.half_width),
        spike_probability=spike_probability,
        jump_probability=np.where(is_replaced, 0, jump_probability),
        stuck=screened.stuck,
        level=settings.level,
        model=modelled.model,
        notes=tuple(notes),
        _jump_size=jump_size * modelled.log.sigma,
        _outside=screened.outside,
        _habits=screened.habits,
    )


def _sensor_noise(modelled: Modelled, habits: Habits, is_jump: Marks, spikes: Marks) -> Series:
    """The white noise in each sample. A count has none, nor has a rest, nor an event that passed for a spike."""
    _, log, assessment = modelled
    if habits.direction or habits.idles:
        return np.zeros(len(spikes))
    is_exact = log.resting | np.roll(log.resting, -1) | (assessment.labels.is_spike & ~spikes)
    return np.where(is_exact, 0, log.sigma * white_noise(assessment, log.spectrum, is_jump))


def _jumps(modelled: Modelled) -> tuple[Series, Series]:
    """The probability and the size of a jump at each sample."""
    _, log, assessment = modelled
    size = assessment.kept.y - assessment.smoothed.prediction
    expected_error = np.sqrt(assessment.noise.scale**2 + assessment.smoothed.prediction_variance)
    # A huge error is a jump even at a level where the model is known to fail.
    probability = np.where(np.abs(size) > PLAIN_JUMP * expected_error, 1, assessment.labels.jump)
    probability[np.abs(size) < FLICKER * log.resolution] = 0
    first_kept = np.isnan(size).argmin()
    probability[first_kept] = 0  # there is nothing before it to jump from
    return probability, size
