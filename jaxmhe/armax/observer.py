"""The paper's observer, s[k+1] = Φₐ s[k] + Γ u[k] + K r[k], with the residual r[k] = y[k] − H s[k].

There y and u have their offsets removed, and y its feedthrough. On complete data K is Ω. In a gap the observer runs on
its prediction, and for a while afterwards `unseen` gives it a larger gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax import unseen
from jaxmhe.armax.unseen import Covariance, Residual
from jaxmhe.engine import trees
from jaxmhe.engine.convolution import add_head, after_history
from jaxmhe.engine.division import divide
from jaxmhe.engine.recursion import linear_scan
from jaxmhe.estimators.sample import Record, ScaledSample, sample_of
from jaxmhe.models import seasons, series
from jaxmhe.models.armax import ARMAX, a_coefficients, require_armax
from jaxmhe.models.polynomials import companion_times, padded

_FEW_TERMS = 32  # up to so many, all states are cheaper as convolutions than by a scan


class Observer(NamedTuple):
    state: Float[Array, " state"]
    covariance: Covariance  #: P, of the error that unseen noise has left in it

    @classmethod
    def at(cls, model: ARMAX, x0: Float[Array, " state"]) -> "Observer":
        return cls(x0, unseen.no_covariance(model))


class Observation(NamedTuple):
    """The observer's run through a record."""

    states: Float[Array, "time state"]
    output: Float[Array, " time"]  #: H s, with the offset and the feedthrough
    residuals: Residual
    chosen: Observer  #: the observer before one sample, or after the last


class _Feed(NamedTuple):
    """A signal that feeds the state."""

    weights: Float[Array, " lag"]  #: from lag 1 on
    signal: Float[Array, " time"]


def observer_residuals(
    model: ARMAX, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None
) -> Float[Array, " time"]:
    """Run the model's one-step predictor over a record. After a gap it allows for the noise that it has missed.

    Args:
        model: An ARMAX model.
        y: The measurements, with NaN in a gap.
        u: The inputs, a row for each sample.
        x0: The predictor's first state. None is 0.

    Returns:
        The paper's y − Hs, which the windows are cut from. It is NaN in a gap, and larger than the noise just after.
    """
    model = require_armax(model, "observer_residuals", "Use KalmanFilter(model).filter(y, u).residual.")
    y, u, _ = series.record(model, y, u)
    y = seasons.taken_off(model, y, u)
    return _residuals(checks.in_precision(model, y.dtype), y, u, series.initial_state(x0, model, y.dtype))


@trees.compiled
def _residuals(model: ARMAX, y: Array, u: Array, x0: Array) -> Float[Array, " time"]:
    record = sample_of(jnp.where(jnp.isfinite(y), y, jnp.nan), u)
    return jnp.where(record.observed, observe(model, record, Observer.at(model, x0)).residuals.value, jnp.nan)


def without_input(model: ARMAX, s: Float[Array, " state"], residual: Residual) -> Float[Array, " state"]:
    """Take one step of the observer, apart from its input term Γu."""
    gain = model.noise_gain if residual.unseen is None else model.noise_gain + unseen.extra_gain(model, residual)
    return companion_times(a_coefficients(model), s) + gain * residual.value


def observe(model: ARMAX, record: Record, start: Observer, chosen: Int[Array, ""] | int = 0) -> Observation:
    """Run the observer through a record, and keep it as it is before the sample `chosen`."""
    chosen = jnp.asarray(chosen, jnp.int32)
    scales = record.scale if isinstance(record, ScaledSample) else None
    track = unseen.track(model, start.covariance, record.observed, scales, chosen)
    offset = model.equations.output_offset(record.u)
    samples = record.y - offset, record.u, record.observed, scales, track.unseen
    states, first, residuals = linear_scan(_step, model, start.state, samples)

    before = jnp.maximum(chosen - 1, 0)
    state, _ = _step(model, states[before], trees.at(samples, before))
    observer = Observer(jnp.where(chosen > 0, state, start.state), track.covariance)
    residuals = Residual(residuals, record.observed, record.scale * jnp.ones_like(residuals), track.unseen)
    return Observation(states, first + offset, residuals, observer)


def _step(model: ARMAX, s: Array, sample: tuple) -> tuple[Array, tuple[Array, Array, Array]]:
    y, u, observed, scale, unseen_row = sample
    residual = Residual(jnp.where(observed, y - s[0], 0), observed, 1.0 if scale is None else scale, unseen_row)
    return without_input(model, s, residual) + model.equations.input_effect(u), (s, s[0], residual.value)


def observe_complete(model: ARMAX, record: Record, start: Observer, chosen: Int[Array, ""] | int = 0) -> Observation:
    """`observe` for a record without gaps. It is then a pair of filters, C(q) r = A(q) y − B(q) u − x0.

    `chosen` must be n or more, if that observer is read.
    """
    x0 = start.state
    sources = _sources(model, record.y, record.u)
    centred = record.y - model.equations.output_offset(record.u)
    residuals = divide(model.c, add_head(centred - _state_from(sources, 0), -x0))
    if model.order * (model.inputs + 2) > _FEW_TERMS:
        states, _, _ = linear_scan(_step, model, x0, (centred, record.u, record.observed, None, None))
    else:
        sources.append(_Feed(model.c[1:], residuals))
        states = jnp.stack([add_head(_state_from(sources, entry), x0[entry:]) for entry in range(model.order)], -1)
    observer = start._replace(state=_state_at(model, record, residuals, chosen))
    return Observation(states, record.y - residuals, Residual(residuals, jnp.ones(len(residuals), bool), 1.0), observer)


def _state_at(
    model: ARMAX, record: Record, residuals: Float[Array, " time"], sample: Int[Array, ""] | int
) -> Float[Array, " state"]:
    """Find the state at a sample from the n before it, so that no other state need be computed."""
    lags = np.arange(model.order)
    recent = sample - 1 - lags.astype(np.int32)
    y, u, residuals = (array.take(recent, 0, mode="clip") for array in (record.y, record.u, residuals))
    sources = [*_sources(model, y, u), _Feed(model.c[1:], residuals)]
    terms = [padded(weights, 2 * model.order)[lags[:, None] + lags] * signal[None] for weights, signal in sources]
    return jnp.stack(terms).sum((0, 2))


def _sources(model: ARMAX, y: Float[Array, " time"], u: Float[Array, "time inputs"]) -> list[_Feed]:
    rows = [] if model.b is None else jnp.atleast_2d(model.b)
    from_inputs = [_Feed(row[1:], u[:, j] - model.u_offset[j]) for j, row in enumerate(rows)]
    return [_Feed(-model.a[1:], y - model.y_offset), *from_inputs]


def _state_from(sources: list[_Feed], entry: int) -> Float[Array, " time"]:
    """Follow one entry of the state: a sum over the last n samples, apart from x0, which has shifted out by then."""
    total = jnp.zeros_like(sources[0].signal)
    for weights, signal in sources:
        if entry < len(weights):
            total += after_history(weights[entry:], jnp.pad(signal, (len(weights), 0))[entry:-1])
    return total
