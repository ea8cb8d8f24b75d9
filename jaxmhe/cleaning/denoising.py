"""The signal without its white noise.

The model's own answer subtracts v Σ⁻¹(y − E y), for the variance v of the largest white part of its noise. A signal
that is smoother than any small ARMA model can say is better served by local polynomials. Stein's unbiased estimate of
each candidate's error, which needs no truth, decides how to blend them.
"""

from itertools import product

import numpy as np
from jaxtyping import Float

from jaxmhe.cleaning.rounds import Findings
from jaxmhe.learning.screening import Marks, Series

# A dip in the spectrum is an accident of the fit if it is narrower than one of these bands, or shallower than this.
_BANDS, _SHALLOW = 8, 1.5
_DEGREES, _HALF_WIDTHS = (2, 4, 6), np.geomspace(6, 600, 22).astype(int)
_TRIED_ON = 20_000  # samples
_FITTED = 5  # about as many coefficients as the model's answer has learned from the same data


def white_noise(found: Findings, spectrum: Float[np.ndarray, " frequency"], jump: Marks) -> Series:
    """In each sample, in the frame's units."""
    y, sound = found.smoothed.mean, ~np.isnan(found.samples.y)
    floors = np.array([np.median(band) for band in np.array_split(spectrum, _BANDS)])
    white = np.median(floors[floors < _SHALLOW * floors.min()])
    variance, response = white * found.noise.scale**2, np.fft.fftshift(np.fft.irfft(np.minimum(spectrum / white, 1)))
    own = _convolved(variance * found.smoothed.surprise, response)[len(response) // 2 :][: len(y)]
    own_share = np.minimum(white / spectrum, 1).mean()
    before = np.cumsum(jump)

    def candidate(degree: int, half: int, span: slice) -> tuple[Series, Series]:
        """The noise that it finds, and each sample's share in its own noise. Near a jump it defers to the model."""
        fitted, leverage = _local_polynomials(y[span], degree, half)
        ends = np.pad(before[span], half, "edge")
        near = ends[2 * half :] != ends[: -2 * half]
        return np.where(near, own[span], y[span] - fitted), np.where(near, own_share, 1 - leverage)

    def risk(noise: Series, share: Series | float) -> float:
        return float((noise**2 / variance[trial] - 2 * share)[sound[trial]].sum())

    trial = slice(first := int(sound.argmax()), min(first + _TRIED_ON, len(y)))
    settings = [(d, h) for d, h in product(_DEGREES, _HALF_WIDTHS) if d < h < (trial.stop - first) // 2]
    risks = np.array([risk(own[trial], own_share) + 2 * _FITTED, *(risk(*candidate(*s, trial)) for s in settings)])
    weights = np.exp((risks.min() - risks) / 4)
    weights[weights < 0.02 * weights.max()] = 0
    parts = (w * candidate(*s, slice(None))[0] for w, s in zip(weights[1:], settings, strict=True) if w)
    return sum(parts, weights[0] * own) / weights.sum()


def _local_polynomials(y: Series, degree: int, half: int) -> tuple[Series, Series]:
    """The fit at each sample, and that sample's weight in it. The first and last windows also serve the ends."""
    place = np.arange(-half, half + 1) / (half + 1)
    basis, weight = np.polynomial.legendre.legvander(place, degree), 1 - place**2

    def solver(weight: Series) -> Float[np.ndarray, "coefficient window"]:
        return np.linalg.solve(basis.T * weight @ basis, basis.T * weight)

    kernel = basis[half] @ solver(weight)
    fitted, leverage = _convolved(y, kernel)[half:-half], np.full(len(y), kernel[half])
    at_end = solver(np.where(place < 0, 1, weight))
    for step in (1, -1):
        fitted[::step][:half] = basis[:half] @ (at_end @ y[::step][: len(place)])
        leverage[::step][:half] = (basis * at_end.T).sum(1)[:half]
    return fitted, leverage


def _convolved(x: Series, kernel: Series) -> Series:
    length = len(x) + len(kernel) - 1
    size = 1 << length.bit_length()
    return np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(kernel, size))[:length]
