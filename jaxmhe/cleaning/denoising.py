"""The signal without its white noise.

The model's own answer subtracts v Σ⁻¹(y − E y), for the variance v of the largest white part of its noise. A signal
that is smoother than any small ARMA model can say is better served by local polynomials. Stein's unbiased estimate of
each candidate's error, which needs no truth, decides how to blend them.
"""

import functools
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.cleaning.rounds import Assessment
from jaxmhe.screening.marks import Marks, Series

# A dip in the spectrum is an accident of the fit if it is narrower than one of these bands, or shallower than this.
_BANDS = 8
_MIN_DIP = 1.5
_DEGREES = (2, 4, 6)
_HALF_WIDTHS = np.geomspace(6, 600, 22).astype(int)
_TRIAL_LENGTH = 20_000  # samples on which the candidates are compared
_MODEL_COEFFICIENTS = 5  # about as many as the model's answer has learned from the same data
_MIN_WEIGHT = 0.02  # relative to the best candidate's; a smaller one is not worth a pass over the whole log


class _NoiseEstimate(NamedTuple):
    noise: Series
    sensitivity: Series | float  #: the derivative of each sample's noise in that sample's own value


def white_noise(assessment: Assessment, spectrum: Float[np.ndarray, " frequency"], is_jump: Marks) -> Series:
    """Estimate the white noise in each sample, in the assessment's units. `spectrum` is the model's |C/A|²."""
    y = assessment.smoothed.mean
    is_sound = ~np.isnan(assessment.kept.y)
    floor = _spectral_floor(spectrum)
    variance = floor * assessment.noise.scale**2
    by_model = _model_estimate(variance * assessment.smoothed.smoothing_error, spectrum, floor)

    first_sound = int(is_sound.argmax())
    trial = slice(first_sound, min(first_sound + _TRIAL_LENGTH, len(y)))

    def by_polynomials(degree: int, half_width: int, span: slice) -> _NoiseEstimate:
        """Near a jump it defers to the model."""
        fitted, leverage = _local_polynomials(y[span], degree, half_width)
        near_jump = _spans_a_jump(is_jump[span], half_width)
        return _NoiseEstimate(
            noise=np.where(near_jump, by_model.noise[span], y[span] - fitted),
            sensitivity=np.where(near_jump, by_model.sensitivity, 1 - leverage),
        )

    def stein_risk(estimate: _NoiseEstimate) -> float:
        """Over the trial span, in variances, and up to a constant."""
        return float((estimate.noise**2 / variance[trial] - 2 * estimate.sensitivity)[is_sound[trial]].sum())

    max_half_width = (trial.stop - trial.start) // 2
    settings = [(degree, half) for degree, half in product(_DEGREES, _HALF_WIDTHS) if degree < half < max_half_width]
    model_risk = stein_risk(by_model._replace(noise=by_model.noise[trial])) + 2 * _MODEL_COEFFICIENTS
    risks = np.array([model_risk, *(stein_risk(by_polynomials(*setting, trial)) for setting in settings)])
    weights = np.exp((risks.min() - risks) / 4)
    weights[weights < _MIN_WEIGHT * weights.max()] = 0

    blend = weights[0] * by_model.noise
    for weight, setting in zip(weights[1:], settings, strict=True):
        if weight:
            blend += weight * by_polynomials(*setting, slice(None)).noise
    return blend / weights.sum()


def _spectral_floor(spectrum: Float[np.ndarray, " frequency"]) -> float:
    """The level of the spectrum's lowest bands, which is taken to be the white noise's."""
    levels = np.array([np.median(band) for band in np.array_split(spectrum, _BANDS)])
    return float(np.median(levels[levels < _MIN_DIP * levels.min()]))


def _model_estimate(unlimited: Series, spectrum: Float[np.ndarray, " frequency"], floor: float) -> _NoiseEstimate:
    """Filter v Σ⁻¹(y − E y) so that, where the spectrum dips below its floor, no more than all of y is noise."""
    response = np.fft.fftshift(np.fft.irfft(np.minimum(spectrum / floor, 1)))
    noise = _convolve(unlimited, response)[len(response) // 2 :][: len(unlimited)]
    return _NoiseEstimate(noise, np.minimum(floor / spectrum, 1).mean())


def _spans_a_jump(is_jump: Marks, half_width: int) -> Marks:
    """Mark the samples whose windows hold both sides of a jump."""
    jumps_so_far = np.pad(np.cumsum(is_jump), half_width, "edge")
    return jumps_so_far[2 * half_width :] != jumps_so_far[: -2 * half_width]


class _Regression(NamedTuple):
    """A local regression, as linear maps of its window."""

    kernel: Float[np.ndarray, " window"]  #: to the fit at the centre
    basis: Float[np.ndarray, "half coefficient"]  #: of the first half of the window
    at_start: Float[np.ndarray, "coefficient window"]  #: to the coefficients, for the log's first window


@functools.cache
def _regression(degree: int, half_width: int) -> _Regression:
    position = np.arange(-half_width, half_width + 1) / (half_width + 1)
    basis = np.polynomial.legendre.legvander(position, degree)
    weights = 1 - position**2

    def least_squares(weights: Series) -> Float[np.ndarray, "coefficient window"]:
        return np.linalg.solve(basis.T * weights @ basis, basis.T * weights)

    kernel = basis[half_width] @ least_squares(weights)
    return _Regression(kernel, basis[:half_width], least_squares(np.where(position < 0, 1, weights)))


def _local_polynomials(y: Series, degree: int, half_width: int) -> tuple[Series, Series]:
    """The local regression at each sample, and that sample's weight in it. The outer windows also serve the ends."""
    kernel, basis, at_start = _regression(degree, half_width)
    fitted = _convolve(y, kernel)[half_width:-half_width]
    leverage = np.full(len(y), kernel[half_width])
    for direction in (1, -1):  # the end is the start of the reversed log
        fitted[::direction][:half_width] = basis @ (at_start @ y[::direction][: len(kernel)])
        leverage[::direction][:half_width] = (basis * at_start.T[:half_width]).sum(1)
    return fitted, leverage


def _convolve(x: Series, kernel: Series) -> Series:
    """The full convolution, by FFT. `scipy.signal` is slow to import."""
    length = len(x) + len(kernel) - 1
    size = 2 ** length.bit_length()
    return np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(kernel, size))[:length]
