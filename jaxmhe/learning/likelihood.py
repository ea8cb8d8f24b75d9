"""The likelihood of one-step prediction errors, with an unknown initial state.

The errors are those of a Kalman filter with a diffuse start. Its first n samples only fix the state and have no term.
While the state is still uncertain, at the start or after a gap, an error's density is widened to match. For Gaussian
noise this is the exact marginal likelihood.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe import checks
from jaxmhe.checks import Numbers
from jaxmhe.engine import linalg, sliding, trees
from jaxmhe.engine.convolution import multiply
from jaxmhe.engine.jobs import Scratch, by_gaps, job
from jaxmhe.engine.recursion import divide
from jaxmhe.models import observer, series
from jaxmhe.models.armax import ARMAX, a_tail, require_model
from jaxmhe.models.noise import Noise
from jaxmhe.models.polynomials import padded
from jaxmhe.models.riccati import Riccati, Uncertainty
from jaxmhe.window.cost import misfit

_LEARNING = 1024  # without gaps, later samples add too little to what is known of the initial state to count


class Innovations(NamedTuple):
    errors: Float[Array, "*record time"]  #: divided by their spread, so that each has the noise's own scale
    log_spread: Float[Array, "*record time"]
    counted: Bool[Array, "*record time"]

    def log_likelihood(self, noise: Noise) -> Float[Array, ""]:
        errors, counted = (padded(part.ravel(), -(-part.size // 12) * 12).reshape(12, -1) for part in self[::2])
        return -misfit(noise, errors, counted).sum() - jnp.where(self.counted, self.log_spread, 0).sum()


def log_likelihood(model: ARMAX, y: Numbers, u: Numbers | None = None) -> Float[Array, ""]:
    """The summed log-density of the one-step prediction errors, given the first n samples. NaN in `y` is a gap."""
    y, u, gaps = series.record(require_model(model), y, u)
    if len(y) <= model.order:
        raise ValueError(f"The first {model.order} samples only fix the state, and y has {len(y)}. Give more.")
    return _log_likelihood(model, y, u, gaps)


@trees.compiled
def _log_likelihood(model: ARMAX, y: Array, u: Array, gaps: bool | None) -> Array:
    scratch = Scratch(8 * len(y) + 4 * min(len(y), _LEARNING) * (model.order + 1) ** 2, 8 * len(y) * model.order**2)
    return job(partial(_summed, gaps=gaps), (checks.in_precision(model, y.dtype), y, u), (), scratch)


def _summed(model: ARMAX, y: Array, u: Array, gaps: bool | None) -> Array:
    usable = jnp.isfinite(u)
    value = innovations(model, y, jnp.where(usable, u, model.u_offset), gaps).log_likelihood(model.noise)
    return jnp.where(usable.all() & ~jnp.isinf(y).any(), value, jnp.nan)


def innovations(
    model: ARMAX,
    y: Float[Array, " time"],
    u: Float[Array, "time inputs"],
    gaps: bool | None,
    drift: Array | float = 0.0,
) -> Innovations:
    """`drift` is a constant on the model's right side: an operating point that stays finite as A(1) goes to 0."""
    forcing = jnp.zeros_like(y) + drift
    if model.b is not None:
        forcing += sum(multiply(row, u[:, j] - model.u_offset[j]) for j, row in enumerate(jnp.atleast_2d(model.b)))
    # With B(q)u as its one input the model is smaller. The samples that see inputs from before the record are skipped.
    core = ARMAX(model.a, jnp.ones(1), model.c, model.noise)
    core, y, skipped = checks.in_precision(core, y.dtype), y - model.y_offset, model.order - core.order

    def complete(core: ARMAX, y: Array, forcing: Array) -> Innovations:
        found = _complete(core, y[skipped:], forcing[skipped:])
        return jax.tree.map(lambda part: jnp.pad(part, (skipped, 0)), found)

    def with_gaps(core: ARMAX, y: Array, forcing: Array) -> Innovations:
        observed = jnp.isfinite(y)
        return by_kalman_filter(core, y, forcing, observed & (jnp.cumsum(observed) > skipped))

    return by_gaps(gaps, with_gaps, complete, core, y, forcing)


def by_kalman_filter(core: ARMAX, y: Array, forcing: Array, observed: Array) -> Innovations:
    recursion, a = Riccati(core, None, jnp.ones((), y.dtype), kalman=True), a_tail(core)

    def step(carry: tuple[Uncertainty, Array], sample: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        (memory, x), (y, forcing, observed) = carry, sample
        started = observed | (memory.started > 0)
        memory, (gain, variance) = recursion.gain(memory, observed)
        error = jnp.where(observed, y - forcing - x[0], 0)
        x = observer.absorb(core, x + gain * error, (1 - gain[0]) * error) - a * forcing
        return (memory, jnp.where(started, x, 0)), (error, variance)

    errors, variance = jax.lax.scan(step, (recursion.start(), jnp.zeros_like(a)), (y, forcing, observed))[1]
    return _standardised(errors, variance, observed & jnp.isfinite(variance))


def _complete(core: ARMAX, y: Array, forcing: Array) -> Innovations:
    """The same without gaps, where the filter is recursive least squares for x0 and needs no scan."""
    size, time, head = core.order, len(y), min(len(y), _LEARNING)
    residuals = divide(core.c, multiply(core.a.at[0].set(1), y) - forcing)
    response = divide(core.c, jnp.zeros_like(y).at[0].set(1))
    rows = sliding.windows(jnp.pad(response[:head], (size - 1, 0)), size)[::-1]
    terms = rows[:, None] * jnp.concatenate([rows, residuals[None, :head]])
    sums = jnp.pad(jnp.cumsum(terms, -1)[..., :-1], ((0, 0), (0, 0), (1, 0)))
    known = jnp.arange(time) >= size
    information = jnp.where(known[:head], sums[:, :size], linalg.identity(sums[:, :size]))
    solved, _ = linalg.solve(information, jnp.stack([sums[:, size], rows], 1))
    expected, excess = (rows[:, None] * solved).sum(0)
    if time > head:
        expected = jnp.concatenate([expected, multiply(solved[:, 0, -1], response)[head:]])
    return _standardised(residuals - expected, 1 + padded(excess, time), known)


def _standardised(errors: Array, variance: Array, counted: Array) -> Innovations:
    variance = jnp.where(counted, variance, 1)
    return Innovations(jnp.where(counted, errors, 0) / jnp.sqrt(variance), jnp.log(variance) / 2, counted)
