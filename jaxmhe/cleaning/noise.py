"""How large the model's errors are at each sample. A spike must stand out from these, whatever the model's σ says."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import stdtr, stdtrit

from jaxmhe.cleaning.judge import t_log_density
from jaxmhe.cleaning.process import LogSamples, NormalisedLog
from jaxmhe.cleaning.smoother import SmoothedOutput
from jaxmhe.screening.marks import Marks, Series
from jaxmhe.screening.resolution import FLICKER

PLAIN_JUMP = 8.0  # in scales; a larger error is no longer the noise's tail

_QUANTILE = 0.75  # the errors' "size" is this quantile of their absolute values, which leaves room for spikes
_NEIGHBOURS_IN_TIME = 16  # measurements on each side
_NEIGHBOURS_IN_LEVEL = 12
_SAMPLING_ERROR_IN_TIME = 1.3  # the factor by which so few errors can mislead
_SAMPLING_ERROR_IN_LEVEL = 2.5
_STRIDE = 4  # windows overlap so much that only every fourth is worth sorting
_RECOVERY = 3  # samples for which a failure at some level goes on spoiling the predictions
_MIN_RELATIVE_SIZE = 0.2  # of the whole log's
_MIN_SIGMA = 0.35  # in steps of a coarse sensor
_NUS = np.array([200.0, 20, 10, 6, 4, 3, 2])
_MAX_ERRORS_FOR_NU = 20_000


class LocalNoise(NamedTuple):
    """Scales of a t distribution, in the model's σ."""

    scale: Series  #: from the errors that are near in time
    widened_scale: Series  #: the same, but larger at levels where the model fails, as at a tank's rim
    nu: float


def local_noise(log: NormalisedLog, kept: LogSamples, smoothed: SmoothedOutput, light_tails: bool) -> LocalNoise:
    """Estimate the noise at each sample from the one-step errors.

    `kept` is the log without its spikes. With `light_tails`, ν is held high, so that spikes cannot hide in the tails.
    """
    quantum = log.resolution
    errors = np.abs(log.samples.y - smoothed.prediction) / np.sqrt(
        1 + smoothed.prediction_variance / kept.noise_variance
    )
    is_sound = ~np.isnan(kept.y)
    is_noisy = is_sound & ~log.resting if (is_sound & ~log.resting).any() else is_sound
    level = smoothed.prediction + log.profile
    size = _size_in_time(errors, is_noisy)
    widened_size = size * _excess_in_level(errors / np.maximum(size, quantum), level, is_sound)
    if light_tails:
        nu = _NUS[0]
    else:
        used = np.flatnonzero(is_noisy)[:_MAX_ERRORS_FOR_NU]
        nu = _choose_nu(errors[used], widened_size[used], quantum)
    return LocalNoise(_as_sigma(size, nu, quantum), _as_sigma(widened_size, nu, quantum), nu)


def _size_in_time(errors: Series, is_sound: Marks) -> Series:
    """The size of the errors around each sample, shrunk towards the whole log's by what chance could explain."""
    overall = max(np.quantile(errors[is_sound], _QUANTILE), 1e-3)
    time = np.arange(len(errors))
    nearby = _neighbours_quantile(time, errors, np.flatnonzero(is_sound), _NEIGHBOURS_IN_TIME, _QUANTILE)
    ratio = np.maximum(nearby / overall, _MIN_RELATIVE_SIZE)
    return overall * ratio / np.clip(ratio, 1 / _SAMPLING_ERROR_IN_TIME, _SAMPLING_ERROR_IN_TIME)


def _excess_in_level(relative_errors: Series, level: Series, is_sound: Marks) -> Series:
    """The factor by which the errors at each sample's level are larger than usual, or 1 if chance could explain it.

    Here spikes count. Real ones strike at any level, so those that crowd at one are the model's own failures.
    """
    observed = ~np.isnan(relative_errors)
    follows_sound = observed & np.append(True, is_sound[:-1])
    used = follows_sound if follows_sound.sum() > is_sound.sum() // 2 else is_sound
    sound_share = is_sound.sum() / observed.sum()
    quantile = _QUANTILE * (1 - 2 * np.clip(0.94 - sound_share, 0, 0.35))  # lower if spikes are many

    excess = _neighbours_quantile(level, relative_errors, np.flatnonzero(used), _NEIGHBOURS_IN_LEVEL, quantile)
    excess = np.where(excess > _SAMPLING_ERROR_IN_LEVEL, excess, 1)
    return sliding_window_view(np.pad(excess, (_RECOVERY - 1, 0), constant_values=1), _RECOVERY).max(1)


def _neighbours_quantile(
    position: Series, errors: Series, used: Int[np.ndarray, " used"], half_width: int, quantile: float
) -> Series:
    """For each sample, a quantile of the `used` errors that are nearest to it in `position`."""
    ordered = used[np.argsort(position[used], kind="stable")]
    width = min(2 * half_width + 1, len(ordered))
    quantiles = np.quantile(sliding_window_view(errors[ordered], width)[::_STRIDE], quantile, axis=1)
    centres = position[ordered][width // 2 :: _STRIDE][: len(quantiles)]
    return np.interp(position, centres, quantiles)


def _as_sigma(size: Series, nu: float, quantum: float) -> Series:
    """The scale of the t distribution whose errors have this size."""
    return np.maximum(size / stdtrit(nu, (1 + _QUANTILE) / 2), _MIN_SIGMA * quantum)


def _choose_nu(errors: Series, size: Series, quantum: float) -> float:
    """The largest ν that is about as likely as any. Small errors are only counted, since a sharp peak is not a tail."""
    censored_below = np.maximum(size, FLICKER * quantum)
    is_noise = errors < PLAIN_JUMP * np.maximum(size, _MIN_SIGMA * quantum)

    def log_likelihood(nu: float) -> float:
        sigma = _as_sigma(size, nu, quantum)
        if_small = np.log(2 * stdtr(nu, censored_below / sigma) - 1)
        if_large = t_log_density(errors, sigma**2, nu, np)
        return np.where(errors < censored_below, if_small, if_large)[is_noise].sum()

    log_likelihoods = np.array([log_likelihood(nu) for nu in _NUS])
    plausible = log_likelihoods >= log_likelihoods.max() - 2
    return float(_NUS[plausible.argmax()])
