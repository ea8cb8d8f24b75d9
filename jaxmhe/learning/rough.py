"""A quick fit by Gauss–Newton steps, which starts the full fit and scores candidate orders.

It bridges gaps with straight lines, leaves out the samples that lean on those, and takes ν from a short list. Orders
and delays are traced, within fixed limits, so one compiled program serves all candidates.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmhe.engine import sliding
from jaxmhe.engine.platform import precise
from jaxmhe.engine.recursion import divide
from jaxmhe.learning.likelihood import Innovations
from jaxmhe.learning.records import Records, bridged
from jaxmhe.models import polynomials
from jaxmhe.models.noise import StudentT

_NUS = (0.8, 1.3, 2.0, 3.0, 5.0, 10.0, 100.0)
# a₁, a₂ and c₁ to start from. Spikes are bad leverage points for the first three, but not for the integrators.
_STARTS = ((0.0, 0.0, 0.0), (0.0, 0.0, -0.85), (0.0, 0.0, 0.7), (-1.0, 0.0, 0.0), (-2.0, 1.0, 0.0))
_MAX_STEPS = 50


class Orders(NamedTuple):
    """MATLAB's [na nb nc nk], with an nb and a delay for each input."""

    na: int
    nb: tuple[int, ...]
    nc: int
    delay: tuple[int, ...]

    def __str__(self) -> str:
        nb, delay = (values[0] if len(values) == 1 else list(values) for values in (self.nb, self.delay))
        return (
            f"na = {self.na}, nb = {nb}, nc = {self.nc}, delay = {delay}"
            if self.nb
            else f"na = {self.na}, nc = {self.nc}"
        )

    @property
    def coefficients(self) -> int:
        """With the operating point."""
        return self.na + sum(self.nb) + self.nc + 1

    @property
    def memory(self) -> int:
        """The model's order n."""
        return max(1, self.na, self.nc, *(nb + delay - 1 for nb, delay in zip(self.nb, self.delay, strict=True)))


class Rough(NamedTuple):
    coefficients: Float[Array, " coefficient"]  #: a₁…, each input's b, the drift, c₁…, each as long as its limit
    nu: Float[Array, ""]
    sigma: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    samples: Int[Array, ""]


def _lags(series: Float[Array, " time"], count: int, first: Array | int = 1) -> Float[Array, "lag time"]:
    """`series` delayed by `first`, `first` + 1, …"""
    shifted = jnp.where(jnp.arange(len(series)) >= first, jnp.roll(series, first), 0)
    return sliding.windows(jnp.pad(shifted, (count - 1, 0)), count)[::-1] if count else shifted[None][:0]


@partial(jax.jit, static_argnames=("limits", "gaussian"))
@precise
def rough_fit(records: Records, orders: Orders, floor: Array, limits: Orders, gaussian: bool) -> Rough:
    """The best of a few descents that differ in their start. `records` are standardised."""
    first, nc, seen = limits.memory, limits.nc, records.seen
    y = jax.vmap(bridged)(records.y)
    span = max(limits.na, 1) + 1
    counted = jax.vmap(lambda seen: _lags(seen, span, 0).all(0))(seen)[:, first:]
    counted = jnp.where(counted.sum() > 3 * limits.coefficients, counted, seen[:, first:])

    def regressors(y: Array, u: Array) -> Array:
        inputs = [_lags(u[:, j], nb, orders.delay[j]) for j, nb in enumerate(limits.nb)]
        return jnp.concatenate([-_lags(y, limits.na), *inputs, jnp.ones_like(y)[None]])[:, first:]

    known, target = jax.vmap(regressors)(y, records.u), y[:, first:]
    sizes = zip((limits.na, *limits.nb, 1, nc), (orders.na, *orders.nb, 1, orders.nc), strict=True)
    free = jnp.concatenate([jnp.arange(limit) < size for limit, size in sizes])
    split, nus = len(free) - nc, jnp.array([jnp.inf] if gaussian else _NUS, y.dtype)

    def evaluate(coefficients: Array, sigmas: Array) -> tuple[Array, Array, Array, Array]:
        """The errors, the response of 1/C, and for each ν a better σ and its log-likelihood."""
        c = jnp.append(1, coefficients[split:])
        errors = jax.vmap(partial(divide, c))(target - jnp.einsum("p,rpt->rt", coefficients[:split], known))
        starts = _lags(divide(c, jnp.zeros_like(target[0]).at[0].set(1)), nc, 0) * (jnp.arange(nc) < orders.nc)[:, None]
        errors = jax.vmap(partial(_without, starts))(errors)

        def score(nu: Array, sigma: Array) -> tuple[Array, Array]:
            weights = (1 + 1 / nu) / (1 + (errors / sigma) ** 2 / nu) * counted
            sigma = jnp.maximum(jnp.sqrt((weights * errors**2).sum() / weights.sum()), floor)
            return sigma, Innovations(errors, jnp.zeros_like(errors), counted).log_likelihood(StudentT(nu, sigma))

        return errors, starts, *jax.vmap(score)(nus, sigmas)

    def improve(carry: tuple) -> tuple:
        number, _, damping, trial, (coefficients, *found) = carry
        tried = trial, *evaluate(trial, found[2])
        gain = tried[4].max() - found[3].max()
        best = jax.tree.map(lambda new, old: jnp.where(gain >= 0, new, old), tried, (coefficients, *found))
        coefficients, errors, starts, sigmas, scores = best
        damping = jnp.where(gain >= 0, damping / 5, jnp.maximum(damping * 20, 1e-6))

        columns = jnp.concatenate([known, jax.vmap(partial(_lags, count=nc))(errors)], 1)
        slopes = jax.vmap(jax.vmap(partial(divide, jnp.append(1, coefficients[split:]))))(columns)
        weights = counted / (1 + (errors / sigmas[scores.argmax()]) ** 2 / nus[scores.argmax()])
        slopes = jax.vmap(partial(_without, starts))(slopes)
        moving = free & ((jnp.arange(len(free)) < split) | (number >= 2))  # C waits until the errors mean something
        normal = jnp.einsum("rpt,rqt->pq", slopes * weights[:, None], slopes) * jnp.outer(moving, moving)
        normal += jnp.diag((damping + 16 * jnp.finfo(y.dtype).eps) * jnp.diag(normal) + ~moving)
        trial = coefficients + jnp.linalg.solve(normal, jnp.einsum("rpt,rt->p", slopes, weights * errors) * moving)
        stable = polynomials.from_reflections(polynomials.to_reflections(jnp.append(1, trial[split:]), 0.998))
        done = (number > 4) & (((gain >= 0) & (gain < 0.02)) | (damping > 100))
        return number + 1, done, damping, trial.at[split:].set(stable[1:]), best

    def descend(guess: Array) -> Rough:
        a, c = polynomials.padded(guess[: min(limits.na, 2)], split), polynomials.padded(guess[2 : 2 + nc], nc)
        start = jnp.concatenate([a, c]) * free
        errors = target - jnp.einsum("p,rpt->rt", start[:split], known)
        sigmas = jnp.full_like(nus, jnp.exp(jnp.log(jnp.abs(errors) + floor).mean(where=counted)))
        nothing = start, errors, jnp.zeros((nc, target.shape[1]), y.dtype), sigmas, -jnp.inf * nus
        carry = jnp.asarray(0), jnp.asarray(False), jnp.zeros((), y.dtype), start, nothing
        found = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[0] < _MAX_STEPS), improve, carry)[4]
        choice = found[4].argmax()
        return Rough(found[0], nus[choice], found[3][choice], found[4][choice], counted.sum())

    useful = [(a1, a2, c1) for a1, a2, c1 in _STARTS if (nc or not c1) and not (gaussian and a1)]
    fits = jax.lax.map(descend, jnp.array(useful, y.dtype))
    return jax.tree.map(lambda part: part[jnp.nanargmax(fits.log_likelihood)], fits)


def _without(starts: Float[Array, "state time"], series: Float[Array, "*column time"]) -> Float[Array, "*column time"]:
    """`series` less the part that an unknown initial state could explain."""
    if not len(starts):
        return series
    normal = starts @ starts.T
    normal += jnp.diag(jnp.finfo(normal.dtype).eps * jnp.diag(normal) + (jnp.diag(normal) == 0))
    return series - series @ starts.T @ jnp.linalg.solve(normal, starts)
