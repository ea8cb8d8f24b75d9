"""Taking a model's season off a record, wherever in it the record begins."""

import copy
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host
from jaxmhe.models import series
from jaxmhe.models.protocol import Model
from jaxmhe.models.season import Season

if TYPE_CHECKING:
    from jaxmhe.models.armax import ARMAX

Kind = TypeVar("Kind")

_CLEAR_GAIN = 12.0  # twice the log-likelihood by which another phase must beat the model's own
_MAX_ALIGNED = 50_000  # samples


def with_season(model: Kind, season: Season | None) -> Kind:
    if getattr(model, "season", None) is season:
        return model
    other = copy.copy(model)
    object.__setattr__(other, "_seasons", () if season is None else (season,))
    return other


def profile_for(model: Model, y: Numbers, u: Numbers) -> Float[Array, " time"] | float:
    """Give what the model's season adds to each sample of a checked record."""
    if model.season is None:
        return 0.0
    return model.season.over(len(y), first_sample(model, y, u)).astype(y.dtype)


def taken_off(model: Model, y: Numbers, u: Numbers) -> Float[Array, " time"]:
    return y if model.season is None else less(y, profile_for(model, y, u))


def less(y: Float[Array, " time"], profile: Numbers) -> Float[Array, " time"]:
    """Subtract without a compilation for each length."""
    return host.elementwise(lambda _, y, profile: y - profile, y, profile)


def first_sample(model: Model, y: Numbers, u: Numbers) -> Int[Array, ""]:
    """Find where in the season a record begins: at 0, unless the one-step errors are clearly smaller from elsewhere."""
    season = model.season
    assert season is not None
    xp = host.namespace(model, y, u)
    model, y, u = jax.tree.map(jax.lax.stop_gradient if xp is not np else np.asarray, (model, y, u))
    y = y[:_MAX_ALIGNED]
    u = u[:_MAX_ALIGNED]
    length = season.length
    is_counted = xp.isfinite(y) & (np.arange(len(y)) >= model.order)
    armax = cast("ARMAX", model)  # no other model has a season
    errors = _errors(armax, y, u)
    pattern = _whitened(armax, cast(Season, armax.season))

    def at_each_shift(values: Array, pattern: Array) -> Array:
        spectrum = _harmonics(xp.where(is_counted, values, 0), length)
        return xp.fft.irfft(spectrum.conj() * xp.fft.rfft(pattern), length)

    reach = 2 * xp.abs(pattern).max() + 5 * model.sensor_noise.sigma
    errors = xp.clip(errors - xp.median(errors), -reach, reach)
    ones = xp.ones_like(errors)
    count = xp.maximum(is_counted.sum().astype(errors.dtype), 1)
    sums = errors.sum(where=is_counted) - at_each_shift(ones, pattern)
    squares = (errors**2).sum(where=is_counted) - 2 * at_each_shift(errors, pattern) + at_each_shift(ones, pattern**2)
    costs = squares - sums**2 / count  # about their mean, since the level may have moved
    variance = xp.maximum(costs.min() / count, model.sensor_noise.sigma**2)
    return xp.where(costs[0] - costs.min() > _CLEAR_GAIN * variance, costs.argmin(), 0).astype(np.int32)


def _errors(model: "ARMAX", y: Array, u: Array) -> Float[Array, " time"]:
    """Give (A y − B u)/C, from rest at the first sample."""
    xp = host.namespace(model, y, u)
    y = series.bridged(y)
    errors = host.multiply(model.a, (y - y[0])[None])
    for j in range(model.inputs):
        errors = errors - host.multiply(xp.atleast_2d(model.b)[j], (u[:, j] - u[0, j])[None])
    return host.divide(model.c, errors)[0]


def _whitened(model: "ARMAX", season: Season) -> Float[Array, " length"]:
    """Give A/C times the season, once settled."""
    xp = host.namespace(model)
    length = season.length
    ratio = _harmonics(model.a, length)[1:] / _harmonics(model.c, length)[1:]
    return xp.fft.irfft(xp.pad(ratio, (1, 0)) * xp.fft.rfft(season.over(length)), length)


def _harmonics(values: Float[Array, " time"], period: int) -> Complex[Array, " harmonic"]:
    """Give the spectrum at the harmonics of a period."""
    xp = host.namespace(values)
    by_cycle = xp.pad(values, (0, -len(values) % period)).reshape(-1, period)
    return xp.fft.rfft(by_cycle.sum(0))
