"""Checking a forecast's interval against the errors that the same forecast would have made within the log."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.engine import host
from jaxmhe.models import seasons
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.series import bridged
from jaxmhe.screening.marks import Series
from jaxmhe.screening.resolution import resolution

_MAX_SAMPLES = 100_000  # more would only take longer
_START_SAMPLES = 3000  # that show the state at the start
_MIN_FORECASTS = 3  # that do not overlap


class WidthMismatch(NamedTuple):
    """The interval that the log itself suggests, where that is far from the forecast's."""

    half_width: float
    is_of_changes: bool  #: it is that of the log's plain changes, which are smaller than the model's errors


def width_mismatch(
    model: ARMAX, y: Series, u: Float[np.ndarray, "time inputs"], steps: int, level: float, half_width: float
) -> WidthMismatch | None:
    """Check an interval of ±`half_width`, `steps` ahead. It gives None if that fits the log, or the log is too short.

    An interval is too narrow if the model's errors are far larger. It is too wide if those are far smaller, or if
    "no change" would have done far better. The margin is a factor of 2, and more where few errors show the quantile.
    """
    y = np.asarray(seasons.taken_off(model, y, u))[-_MAX_SAMPLES:]
    u = u[-_MAX_SAMPLES:]
    if steps >= len(y):
        return None
    changes = y[steps:] - y[:-steps]
    usable = ~np.isnan(changes) & (np.arange(len(changes)) >= model.order)
    separate_forecasts = usable.sum() / steps
    if separate_forecasts < _MIN_FORECASTS:
        return None

    errors = past_errors(model, y, u, steps)[steps:]
    error_quantile = float(np.quantile(np.abs(errors[usable]), level))
    change_quantile = float(np.quantile(np.abs(changes[usable]), level))
    margin = 2 + 0.6 / (separate_forecasts * min(1 - level, level))
    if error_quantile > margin * half_width:
        return WidthMismatch(error_quantile, is_of_changes=False)
    smaller_quantile = min(error_quantile, change_quantile)
    if half_width > margin * max(smaller_quantile, resolution(y)):
        return WidthMismatch(smaller_quantile, is_of_changes=change_quantile < error_quantile)
    return None


def past_errors(model: ARMAX, y: Series, u: Float[np.ndarray, "time inputs"], steps: int) -> Series:
    """Each sample minus its forecast from `steps` before, with gaps bridged by straight lines.

    That error is the noise of the last `steps` samples, filtered by the impulse response of C/A.
    """
    a = np.asarray(model.a, float)
    c = np.asarray(model.c, float)
    noise = np.zeros(len(y))
    noise[model.order :] = _deconvolve(c, _equation_error(model, y, u)[model.order :])
    impulse_response = host.divide(a, np.pad(c, (0, steps))[:steps])
    size = len(y) + steps
    with np.errstate(all="ignore"):  # an unstable model's response overflows
        return np.fft.irfft(np.fft.rfft(noise, size) * np.fft.rfft(impulse_response, size), size)[: len(y)]


def _equation_error(model: ARMAX, y: Series, u: Float[np.ndarray, "time inputs"]) -> Series:
    """A y − B u about the operating point, which is C e."""
    output = host.each(bridged, y[None])[0] - float(model.y_offset)
    inputs = u - np.asarray(model.u_offset)
    error = np.convolve(np.asarray(model.a, float), output)[: len(y)]
    if model.b is not None:
        for b, one_input in zip(np.atleast_2d(model.b), inputs.T, strict=True):
            error -= np.convolve(b, one_input)[: len(y)]
    return error


def _deconvolve(c: Float[np.ndarray, " coefficient"], moving_average: Series) -> Series:
    """Recover e from C e, with the start that makes it smallest. A wrong one lasts for ever if C has a root near 1."""
    head = moving_average[:_START_SAMPLES]
    unknowns = min(len(c) - 1, len(head))
    effect_of_start = np.zeros(len(moving_average))
    if unknowns:
        responses = host.divide(c, np.eye(unknowns, len(head)))
        effect_of_start[:unknowns] = np.linalg.lstsq(responses.T, host.divide(c, head))[0]
    return host.divide(c, moving_average - effect_of_start)
