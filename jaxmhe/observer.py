"""The paper's observer, s[k+1] = Φₐ s[k] + Γ u[k] + Ω r[k] with r[k] = y[k] − H s[k].

Here y and u have their offsets removed, and y its feedthrough. In a gap r is 0: the observer runs on its prediction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.filtering import add_head, divide, multiply
from jaxmhe.model import ARMAX, a_tail, c_tail
from jaxmhe.polynomials import companion_times


def known_part(model: ARMAX, u: Float[Array, "*time inputs"]) -> tuple[Array, Array]:
    """The inputs about their operating point, and the part of y that is not the state's or the noise's."""
    u = u - model.u_offset
    return u, sum((model.feedthrough[j] * u[..., j] for j in range(model.inputs)), model.y_offset)


def absorb(model: ARMAX, s: Float[Array, " state"], residual: Float[Array, ""]) -> Float[Array, " state"]:
    """One step, apart from its input term Γu."""
    return companion_times(a_tail(model), s) + model.noise_gain * residual


def carry_forward(
    model: ARMAX, deviation: Float[Array, "state *rest"], observed: Bool[Array, "*#rest"]
) -> Float[Array, "state *rest"]:
    """One step of a deviation from the observer: by Φ after a measurement, and by Φₐ after a gap."""
    column = (-1,) + (1,) * (deviation.ndim - 1)
    return companion_times(jnp.where(observed, c_tail(model).reshape(column), a_tail(model).reshape(column)), deviation)


def observe(
    model: ARMAX,
    y: Float[Array, " time"],
    u: Float[Array, "time inputs"],
    x0: Float[Array, " state"],
    observed: Bool[Array, " time"] | None,
) -> tuple[Float[Array, "time state"], Float[Array, " time"]]:
    """The observer's states and residuals. `observed` is None for a record without gaps."""
    if observed is not None:
        return observe_by_scan(model, y, u, x0, observed)
    # Without gaps, C(q) r = A(q) y − Γ(q) u − x0.
    forcing = sum(multiply(jnp.pad(weight, (1, 0)), signal) for weight, signal in _sources(model, y, u))
    residuals = divide(model.c, add_head(y - forcing, -x0))
    if model.order * (model.inputs + 2) > 32:
        return observe_by_scan(model, y, u, x0, None)[0], residuals
    # Once x0 has shifted out, after n steps, a state is a sum over the last n of y, u and r.
    sources = [*_sources(model, y, u), (c_tail(model), residuals)]
    terms = [multiply(jnp.pad(_shifts(weight), ((0, 0), (1, 0))), signal) for weight, signal in sources]
    return add_head(sum(terms[1:], terms[0]), _shifts(x0)).T, residuals


def state_after(
    model: ARMAX, y: Float[Array, " state"], u: Float[Array, "state inputs"], residuals: Float[Array, " state"]
) -> Float[Array, " state"]:
    """The state that follows n samples without a gap."""
    sources = [*_sources(model, y, u), (c_tail(model), residuals)]
    return jnp.stack([_shifts(weight) * signal[::-1] for weight, signal in sources]).sum((0, 2))


def _sources(model: ARMAX, y: Array, u: Array) -> list[tuple[Float[Array, " state"], Float[Array, " time"]]]:
    return [(-a_tail(model), y), *((model.input_gain[:, j], u[:, j]) for j in range(model.inputs))]


def _shifts(vector: Float[Array, " state"]) -> Float[Array, "state state"]:
    """Row i is `vector` moved up by i places."""
    index = np.arange(len(vector))
    return jnp.pad(vector, (0, len(vector)))[index[:, None] + index]


def observe_by_scan(model: ARMAX, y: Array, u: Array, x0: Array, observed: Array | None) -> tuple[Array, Array]:
    """The plain form of `observe`."""
    a, noise_gain, input_gain = a_tail(model), model.noise_gain, model.input_gain

    def step(s: Array, sample: tuple[Array, Array, Array | None]) -> tuple[Array, tuple[Array, Array]]:
        y, u, observed = sample
        residual = y - s[0] if observed is None else jnp.where(observed, y - s[0], 0)
        return companion_times(a, s) + (input_gain * u).sum(1) + noise_gain * residual, (s, residual)

    return jax.lax.scan(step, x0, (y, u, observed))[1]
