"""An extended Kalman filter for heavy-tailed sensors, whose likelihood is smooth in the model's numbers.

Each reading's density is that of a Gaussian prediction plus a t noise, and the state keeps the mean and covariance that
this implies. So a spike moves it little. With Gaussian sensors it is the extended Kalman filter. The process noise
counts as Gaussian, with its variance at a ν of at least 3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import factors
from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models import angles
from jaxmhe.models.convolved import Term, convolved
from jaxmhe.models.multivariate import JointNoise
from jaxmhe.models.protocol import Equations
from jaxmhe.models.separate_noises import StateSpaceModel

_MAX_WIDENING = 2.0  # of a prediction's variance, by a reading that may or may not be a spike


class Filtered(NamedTuple):
    predicted_x: Float[Array, "time state"]  #: from the samples before each
    log_density: Float[Array, "time outputs"]  #: of each reading given those before it; 0 in a gap


def run(
    model: StateSpaceModel,
    y: Float[Array, "time outputs"],
    u: Float[Array, "time inputs"],
    first: Belief,
    process_share: Float[Array, ""] | float = 1.0,
) -> Filtered:
    """With a `process_share` of 0 there is no process noise, and from a known state it is then a free run."""
    equations = model.equations
    sensors = model.sensor_noise
    process = model.process_noise
    process_sigmas = process_share * process.sigma / jnp.sqrt(1 - 2 * jnp.minimum(process.inverse_nu, 1 / 3))
    scale = sensors.scale if isinstance(sensors, JointNoise) else jnp.diag(sensors.sigma**2)

    def step(belief: Belief, sample: tuple[Array, Array]) -> tuple[Belief, Filtered]:
        y, u = sample
        updated, log_density = _updated(equations, scale, jnp.broadcast_to(sensors.inverse_nu, y.shape), belief, y, u)
        a = jax.jacfwd(equations.without_noise)(updated.mean, u)
        g = equations.g_at(updated.mean, u) * process_sigmas[None]
        covariance = kernel.symmetric(
            kernel.transformed(a, updated.covariance) + kernel.transformed(g, jnp.eye(g.shape[1], dtype=g.dtype))
        )
        return Belief(equations.without_noise(updated.mean, u), covariance), Filtered(belief.mean, log_density)

    return jax.lax.scan(step, first, (y, u))[1]


def _updated(
    equations: Equations, scale: Array, inverse_nus: Array, belief: Belief, y: Float[Array, " outputs"], u: Array
) -> tuple[Belief, Float[Array, " outputs"]]:
    """Take the readings in turn, each freed of its correlation with those before."""
    observed = ~jnp.isnan(y)
    errors = jnp.where(observed, angles.shortest(y - equations.measurement(belief.mean, u), equations.wrap), 0)
    slopes = jnp.where(observed[:, None], jax.jacfwd(equations.measurement)(belief.mean, u), 0)
    _, decorrelation, variances = factors.ldl(
        jnp.where(jnp.outer(observed, observed), scale, jnp.eye(len(y), dtype=y.dtype))
    )

    def take(shift: Belief, reading: tuple[Array, ...]) -> tuple[Belief, Array]:
        error, slope, variance, inverse_nu = reading
        cross = (shift.covariance * slope[None]).sum(1)
        spread = jnp.maximum((cross * slope).sum(), 1e-12 * variance)
        posterior = convolved(
            error - (slope * shift.mean).sum(), spread, Term(0 * spread, None), Term(variance, inverse_nu)
        )
        gain = cross / spread
        narrowing = spread - jnp.minimum(posterior.signal_variance, _MAX_WIDENING * spread)
        after = Belief(shift.mean + gain * posterior.signal_mean, shift.covariance - narrowing * jnp.outer(gain, gain))
        return after, posterior.log_density

    readings = decorrelation @ errors, decorrelation @ slopes, variances, inverse_nus
    shift, log_density = jax.lax.scan(
        take, Belief(jnp.zeros_like(belief.mean), belief.covariance), readings, unroll=len(y) < 3
    )
    return Belief(belief.mean + shift.mean, shift.covariance), jnp.where(observed, log_density, 0)
