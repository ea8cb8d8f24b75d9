"""The usual robust Kalman filters, tuned by grid search, as rivals for the fault-tolerant filter."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxmhe

KINDS = ("plain", "gated", "reweighted")
_EXTRA_VARIANCES = (0.0, 0.03, 0.3, 1.0, 4.0, 16.0, 64.0)  # in σ², on the first state and on the sensor
_THRESHOLDS = {"plain": (1.0,), "gated": (2.0, 3.0, 4.0, 6.0, 10.0), "reweighted": (1.0, 2.0, 4.0, 8.0, 16.0)}


def predictions(
    kind: str,
    model: jaxmhe.ARMAX,
    setting: Float[Array, " 3"],
    y: Float[Array, " time"],
    u: Float[Array, "time inputs"],
) -> Float[Array, " time"]:
    """A gate skips a sample over `threshold` standard deviations out. Reweighting (WoLF, by Duran-Martin and others,
    2024) multiplies the measurement variance by 1 + r²/c², with c = `threshold`·σ."""
    variance, transition, noise_gain = model.noise.sigma**2, model.transition, model.noise_gain
    process, sensor, threshold = setting[0] * variance, setting[1] * variance, setting[2]

    def step(carry: tuple[Array, Array], sample: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (x, covariance), (y, u) = carry, sample
        covariance = covariance.at[0, 0].add(process)
        prediction = x[0] + model.feedthrough @ u + model.y_offset
        used, residual, noise = ~jnp.isnan(y), jnp.nan_to_num(y - prediction), variance + sensor
        if kind == "reweighted":
            noise *= 1 + residual**2 / (threshold**2 * variance)
        spread = covariance[0, 0] + noise
        if kind == "gated":
            used &= residual**2 < threshold**2 * spread
        gain = used * (transition @ covariance[0] + noise_gain * variance) / spread
        covariance = transition @ covariance @ transition.T + variance * jnp.outer(noise_gain, noise_gain)
        after = transition @ x + model.input_gain @ u + gain * residual, covariance - spread * jnp.outer(gain, gain)
        return after, prediction

    start = jnp.zeros(model.order), 1e6 * variance * jnp.eye(model.order)
    return jax.lax.scan(step, start, (y, u - model.u_offset))[1]


@partial(jax.jit, static_argnums=0)
def tuned(kind: str, model: jaxmhe.ARMAX, y: Array, u: Array, target: Array) -> Float[Array, " time"]:
    """The predictions of the setting with the least mean absolute error against `target`, where that is not NaN."""
    grid = jnp.asarray(np.array(list(itertools.product(_EXTRA_VARIANCES, _EXTRA_VARIANCES, _THRESHOLDS[kind]))))
    found = jax.vmap(lambda setting: predictions(kind, model, setting, y, u))(grid)
    return found[jnp.nanargmin(jnp.nanmean(jnp.abs(found - target), 1))]
