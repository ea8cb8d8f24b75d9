"""The likelihood of one-step prediction errors, with an unknown initial state.

The errors are those of a Kalman filter with a diffuse start. Its first n samples only fix the state and have no term.
While the state is still uncertain, at the start or after a gap, an error's density is widened to match. For Gaussian
noise this is the exact marginal likelihood.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax import observer
from jaxmhe.armax.riccati import Diffuse, Riccati, Uncertainty
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import branches, factors, lanes, loops, sliding
from jaxmhe.engine.convolution import multiply
from jaxmhe.engine.division import divide
from jaxmhe.models.armax import ARMAX, a_coefficients
from jaxmhe.models.noise import Noise
from jaxmhe.models.polynomials import padded

LEARNING = 1024  # without gaps, later samples add too little to what is known of the initial state to count
_ROWS = 12  # the errors of one column share a logarithm

Series = Float[Array, " time"]


class Innovations(NamedTuple):
    errors: Float[Array, "*record time"]  #: divided by their spread, so that each has the noise's own scale
    log_spread: Float[Array, "*record time"]
    counted: Bool[Array, "*record time"]

    def log_likelihood(self, noise: Noise) -> Float[Array, ""]:
        errors = jnp.where(self.counted, self.errors, 0).ravel()
        in_rows = padded(errors, math.ceil(len(errors) / _ROWS) * _ROWS).reshape(_ROWS, -1)
        peaks = jnp.where(self.counted, noise.log_peak - self.log_spread, 0)
        return peaks.sum() - noise.total_cost(in_rows).sum()


class _Core(NamedTuple):
    model: ARMAX  #: its polynomials can end in zeros
    order: Int[Array, ""] | int  #: the true one

    @property
    def is_state(self) -> Bool[Array, " state"]:
        return jnp.arange(self.model.order, dtype=jnp.int32) < self.order


def innovations(
    core: ARMAX, order: Numbers, gaps: bool | None, y: Series, forcing: Series, scale: Series | None = None
) -> Innovations:
    """Find those of A(q) y = `forcing` + C(q) e. The polynomials can end in zeros; their true `order` is data."""
    if scale is not None:
        return _by_kalman_filter(_Core(core, order), y, forcing, scale)
    return branches.by_gaps(gaps, _by_kalman_filter, _by_least_squares, _Core(core, order), y, forcing)


def _by_kalman_filter(core: _Core, y: Series, forcing: Series, scale: Series | None = None) -> Innovations:
    model = core.model
    a = a_coefficients(model)
    riccati = Riccati(model, None, jnp.ones((), y.dtype), adds_unseen_noise=True)

    def step(
        carry: tuple[Uncertainty, Array], sample: tuple[Array, Array, Array, Array | None]
    ) -> tuple[tuple[Uncertainty, Array], tuple[Array, Array]]:
        uncertainty, x = carry
        y, forcing, observed, scale = sample
        scaled = riccati if scale is None else riccati._replace(variance=scale**2)
        error = jnp.where(observed, y - forcing - x[0], 0)
        uncertainty, (gain, variance) = scaled.step(uncertainty, Residual(error, observed, 1.0))
        noise = Residual((1 - gain[0]) * error, observed, 1.0)
        x = observer.without_input(model, x + gain * error, noise) - a * forcing
        return (uncertainty, jnp.where(uncertainty.has_started, x, 0)), (error, variance)

    observed = jnp.isfinite(y)
    diffuse = Diffuse(jnp.diag(core.is_state.astype(y.dtype)), jnp.int32(core.order))
    start = riccati.start()._replace(diffuse=diffuse), jnp.zeros_like(a)
    _, (errors, variances) = loops.scan(step, start, (y, forcing, observed, scale))
    return _standardised(errors, variances, observed & jnp.isfinite(variances))


def _by_least_squares(core: _Core, y: Series, forcing: Series) -> Innovations:
    """Without gaps the filter is recursive least squares for x0, and needs no scan."""
    model = core.model
    time = len(y)
    head = min(time, LEARNING)
    residuals = divide(model.c, multiply(model.a.at[0].set(1), y) - forcing)
    impulse_response = divide(model.c, jnp.zeros_like(y).at[0].set(1))

    # How x0 shows in each residual, and the normal equations of the samples before each.
    rows = sliding.windows(jnp.pad(impulse_response[:head], (model.order - 1, 0)), model.order)[::-1]
    rows = jnp.where(core.is_state[:, None], rows, 0)
    terms = rows[:, None] * jnp.concatenate([rows, residuals[None, :head]])[None]
    sums = jnp.pad(jnp.cumsum(terms, -1)[..., :-1], ((0, 0), (0, 0), (1, 0)))
    is_counted = jnp.arange(time, dtype=jnp.int32) >= core.order

    def solve(sums: Float[Array, "state state+1"], row: Float[Array, " state"], is_counted: Array) -> Array:
        information = jnp.where(is_counted & core.is_state[:, None], sums[:, :-1], jnp.eye(model.order, dtype=y.dtype))
        return factors.solve(information, jnp.stack([sums[:, -1], row], 1))[0]

    solved = lanes.vmap(solve)(sums, rows, is_counted[:head])
    expected, extra_variance = (rows[:, None] * solved).sum(0)
    if time > head:
        last_x0 = solved[:, 0, -1]
        expected = jnp.concatenate([expected, multiply(last_x0, impulse_response)[head:]])
    return _standardised(residuals - expected, 1 + padded(extra_variance, time), is_counted)


def _standardised(errors: Series, variances: Series, is_counted: Bool[Array, " time"]) -> Innovations:
    variances = jnp.where(is_counted, variances, 1)
    return Innovations(jnp.where(is_counted, errors, 0) / jnp.sqrt(variances), jnp.log(variances) / 2, is_counted)
