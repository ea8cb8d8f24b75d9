"""The paper's observer, s[k+1] = Φₐ s[k] + Γ u[k] + Ω r[k] with r[k] = y[k] − H s[k].

Here y and u have their offsets removed, and y its feedthrough. In a gap r is 0: the observer runs on its prediction.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.model import ARMAX, a_tail, c_tail
from jaxmhe.polynomials import companion_times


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
    a, noise_gain, input_gain = a_tail(model), model.noise_gain, model.input_gain

    def step(s: Array, sample: tuple[Array, Array, Array | None]) -> tuple[Array, tuple[Array, Array]]:
        y, u, observed = sample
        residual = y - s[0] if observed is None else jnp.where(observed, y - s[0], 0)
        return companion_times(a, s) + (input_gain * u).sum(1) + noise_gain * residual, (s, residual)

    return jax.lax.scan(step, x0, (y, u, observed))[1]
