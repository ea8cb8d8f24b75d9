"""The paper's observer, s[k+1] = Φₐ s[k] + Γ u[k] + Ω r[k] with r[k] = y[k] − H s[k].

There y and u have their offsets removed, and y its feedthrough. In a gap r is 0: the observer runs on its prediction.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.engine.convolution import add_head, after_history
from jaxmhe.engine.division import divide
from jaxmhe.engine.recursion import linear_scan
from jaxmhe.models.armax import ARMAX, a_tail, c_tail
from jaxmhe.models.polynomials import companion_times, padded


class Observation(NamedTuple):
    """The observer's run through a record."""

    states: Float[Array, "time state"]
    output: Float[Array, " time"]  #: H s, with the offset and the feedthrough
    residuals: Float[Array, " time"]


def known_part(model: ARMAX, u: Float[Array, "*time inputs"]) -> tuple[Array, Array]:
    """The inputs about their operating point, and the part of y that is not the state's or the noise's."""
    u = u - model.u_offset
    return u, sum((model.feedthrough[j] * u[..., j] for j in range(model.inputs)), model.y_offset)


def absorb(model: ARMAX, s: Float[Array, " state"], residual: Float[Array, ""]) -> Float[Array, " state"]:
    """One step, apart from its input term Γu."""
    return companion_times(a_tail(model), s) + model.noise_gain * residual


def carry_forward(
    model: ARMAX, deviation: Float[Array, "state *rest"], observed: Bool[Array, "*#rest"] | bool
) -> Float[Array, "state *rest"]:
    """One step of a deviation from the observer: by Φ after a measurement, and by Φₐ after a gap."""
    column = (-1,) + (1,) * (deviation.ndim - 1)
    return companion_times(jnp.where(observed, c_tail(model).reshape(column), a_tail(model).reshape(column)), deviation)


def observe(
    model: ARMAX, y: Float[Array, " time"], u: Float[Array, "time inputs"], x0: Float[Array, " state"], gaps: bool
) -> Observation:
    """Run the observer from `x0`. Without `gaps` it is a pair of filters, C(q) r = A(q) y − B(q) u − x0."""
    u, level = known_part(model, u)
    centred, gains = y - level, (a_tail(model), model.input_gain, model.noise_gain)
    if gaps:
        states, first, residuals = linear_scan(_step, gains, x0, (centred, u, jnp.isfinite(y)))
        return Observation(states, first + level, residuals)
    sources = _sources(model, y, u)
    residuals = divide(model.c, add_head(centred - _shifted_into(0, sources), -x0))
    if model.order * (model.inputs + 2) > 32:
        return Observation(linear_scan(_step, gains, x0, (centred, u, jnp.isfinite(y)))[0], y - residuals, residuals)
    sources = [*sources, (model.c[1:], residuals)]
    states = [add_head(_shifted_into(i, sources), x0[i:]) for i in range(model.order)]
    return Observation(jnp.stack(states, -1), y - residuals, residuals)


def _step(gains: tuple[Array, Array, Array], s: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, Any]:
    (a, input_gain, noise_gain), (y, u, observed) = gains, sample
    residual = jnp.where(observed, y - s[0], 0)
    return companion_times(a, s) + (input_gain * u).sum(1) + noise_gain * residual, (s, s[0], residual)


def state_at(model: ARMAX, seen: Observation, u: Float[Array, "time inputs"], sample: Any) -> Float[Array, " state"]:
    """The state at a sample from the n-th on. It comes from the n before, so the other states need not be computed."""
    output, residuals, u = (part.take(sample - 1 - jnp.arange(model.order), 0, mode="clip") for part in (*seen[1:], u))
    sources = [*_sources(model, output + residuals, u - model.u_offset), (model.c[1:], residuals)]
    index = np.arange(model.order)
    terms = [padded(weight, 2 * model.order)[index[:, None] + index] * signal for weight, signal in sources]
    return jnp.stack(terms).sum((0, 2))


def _sources(model: ARMAX, y: Array, u: Array) -> list[tuple[Float[Array, " lag"], Float[Array, " time"]]]:
    """The signals that feed the state, each with its weights from lag 1 on."""
    inputs = [] if model.b is None else zip(jnp.atleast_2d(model.b)[:, 1:], u.T, strict=True)
    return [(-model.a[1:], y - model.y_offset), *inputs]


def _shifted_into(state: int, sources: list[tuple[Array, Array]]) -> Float[Array, " time"]:
    """One state through time: a sum over the last n samples, apart from x0, which has shifted out by then."""
    found = jnp.zeros_like(sources[0][1])
    for weights, signal in sources:
        if state < len(weights):
            found += after_history(weights[state:], jnp.pad(signal, (len(weights), 0))[state:-1])
    return found
