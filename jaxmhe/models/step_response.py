"""What an engineer reads from one output's answer to a step in one input: gain, delay and time constants."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmhe.models.response import LinearSystem

_MAIN_SHARE = 0.1  # of the largest mode's part in the answer
_MAX_LAGS = 3
_FLEETING = 0.05  # the size of a pole that is gone within a sample
_SETTLING = 5  # time constants
_MAX_STEPS = 20_000
_ONSET = 0.1  # of the largest step or impulse response; in a fitted model, nothing is exactly 0
_CANCELLING = 4.0  # by which the modes' parts may exceed their sum, and still mean something
_OVERSHOOT = 1.3  # with less, one time constant describes it roughly
_CLEAR_GROWTH = 10  # in nats over the record; the pole of a true integrator is fitted far nearer to 1


class StepResponse(NamedTuple):
    steps: int  #: that show all of it
    delay: int | None  #: None if the input never shows
    gain: float  #: infinite if it is unstable, and NaN if it integrates
    slope: float  #: for each sample, if it integrates
    lags: list[complex]  #: the poles that shape it most, the slowest first; one of a pair stands for both
    rise: float | None  #: the samples from the delay to 63% of the gain, if no few poles describe it

    @classmethod
    def of(cls, path: LinearSystem, samples: int, is_exact: bool) -> "StepResponse":
        """A fit cannot tell a lag longer than its `samples` from an integrator. `is_exact` says that its zeros are."""
        first = np.abs(path.impulse_response(len(path.a) + 2)).ravel()
        if not first.any():
            return cls(len(first), None, 0.0, 0.0, [], None)
        least_delay = int((first > 0).argmax())
        poles, residues = _modes(path, least_delay)
        lasts = samples * (1 - np.abs(poles)) < 1
        passing = _main(poles, _parts(poles, residues, samples) * ~lasts)
        steps = round(min(max([20, *(-_SETTLING / np.log(np.abs(poles[passing])))]), _MAX_STEPS)) + len(path.a)

        # A fit leaks a little of one output's integrator into the others. Such a mode is left out.
        parts = _parts(poles, residues, steps)
        is_main = parts > 2 * _MAIN_SHARE * parts[~lasts].max(initial=0)
        impulses = path.impulse_response(steps).ravel()
        delay = least_delay if is_exact else _apparent_delay(impulses)
        lags = _main(poles, parts * ~lasts * (parts > _MAIN_SHARE * parts.max()))
        described = cls(steps, delay, math.nan, 0.0, list(map(complex, poles[lags])), None)

        if is_unstable(np.abs(poles[is_main]).max(initial=0), samples):
            growth = math.log(np.abs(poles[is_main]).max())
            return described._replace(steps=min(steps, delay + max(round(_SETTLING / growth), 10)), gain=math.inf)
        drifts = lasts & (np.abs(1 - poles) * samples < 2 * _CLEAR_GROWTH)
        if (drifts & is_main).any():
            return described._replace(slope=float(residues[drifts].sum().real))
        gain = float(path.d.item() + (residues[~drifts] / (1 - poles[~drifts])).sum().real)
        if not lasts.any():  # this holds for repeated poles too
            gain = (path.c @ np.linalg.solve(np.eye(len(path.a)) - path.a, path.b) + path.d).item()

        answer = impulses.cumsum()
        peak = np.abs(answer).max()
        main = poles[parts > _MAIN_SHARE * parts.max()]
        is_muddled = len(main) > 2 and (parts.sum() > _CANCELLING * peak or np.iscomplex(main).any())
        if is_muddled and peak < _OVERSHOOT * abs(gain):
            return described._replace(gain=gain, lags=[], rise=float((answer / gain > 0.632).argmax() - delay + 1))
        return described._replace(gain=gain)


def is_unstable(radius: float, samples: int) -> bool:
    """Whether a pole of this size is clearly outside the unit circle, for a fit to so many samples."""
    return samples * (radius - 1) > _CLEAR_GROWTH


def _modes(path: LinearSystem, delay: int) -> tuple[Complex[np.ndarray, " state"], Complex[np.ndarray, " state"]]:
    """Give the poles, and each one's part in the impulse response when that begins."""
    from scipy.linalg import eig

    poles, left, right = eig(path.a, left=True)  # pyright: ignore[reportAssignmentType]
    b = np.linalg.matrix_power(path.a, max(delay - 1, 0)) @ path.b
    overlaps = (left.conj() * right).sum(0)
    overlaps = np.where(np.abs(overlaps) > 1e-12, overlaps, 1e-12)  # 0 at a repeated pole
    return poles, (path.c @ right)[0] * (b.T @ left.conj())[0] / overlaps


def _parts(poles: np.ndarray, residues: np.ndarray, steps: int) -> Float[np.ndarray, " state"]:
    """Give the most that each mode adds to the answer in so many steps. The first of a pair counts for both."""
    times = np.unique(np.geomspace(1, steps, 200).round())[:, None]
    poles = np.where(np.abs(1 - poles) < 1e-9, 1 - 1e-9, poles)
    with np.errstate(all="ignore"):
        sums = np.nan_to_num((residues * (1 - poles**times) / (1 - poles)).real, nan=0, posinf=1e300, neginf=1e300)
    return np.abs(sums).max(0) * (1 + np.sign(np.imag(poles))) * (np.abs(poles) > _FLEETING)


def _main(poles: np.ndarray, parts: Float[np.ndarray, " state"]) -> list[int]:
    largest = [place for place in np.argsort(-parts)[:_MAX_LAGS].tolist() if parts[place] > _MAIN_SHARE * parts.max()]
    return sorted(largest, key=lambda place: -abs(poles[place]))


def _apparent_delay(impulses: Float[np.ndarray, " time"]) -> int:
    """Go back from where the answer is plain to where that move began. A fit makes ripples of a dead time."""
    impulses = np.nan_to_num(impulses, posinf=0, neginf=0)
    answer = np.abs(impulses.cumsum())
    start = int((answer > _ONSET * answer.max()).argmax())
    least = _ONSET * np.abs(impulses[: start + 1]).max()
    while start and impulses[start - 1] * np.sign(impulses[start]) > least:
        start -= 1
    return start
