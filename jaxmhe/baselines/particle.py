"""The bootstrap particle filter."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmhe.arguments import limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory, Report, checked_prior
from jaxmhe.armax.unseen import Residual, carry_forward
from jaxmhe.engine import factors, loops
from jaxmhe.estimators.base import BuiltInEstimator
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import rescaled

_LONGEST_COUNT = 2**24 - 1  # float32 counts no further


class ParticleFilter(BuiltInEstimator[Estimate]):
    """A bootstrap filter, whose estimate is the weighted mean of its particles.

    A measurement reveals the process noise Ωe, and the observer allows for that of a gap. So the particles stand for
    the unknown start: they move without noise, and are only reweighted. They are resampled systematically, with no
    jitter, when the effective sample size falls below half.

    Args:
        model: An ARMAX model.
        particles: How many there are.
        prior: The covariance about `x0` from which they are drawn: one variance, one for each state, or a matrix.
        key: A JAX random key.
    """

    model: ARMAX
    particles: int = eqx.field(static=True)
    prior: Float[Array, "..."]
    key: UInt32[Array, " 2"]

    def __init__(self, model: ARMAX, particles: int, prior: Numbers, key: PRNGKeyArray) -> None:
        if prior is None:
            raise ValueError("A particle filter draws its particles from the prior, so give one, such as prior=1.0.")
        self.model = model
        self.prior = checked_prior(prior, model, self)  # pyright: ignore[reportAttributeAccessIssue]
        self.particles = limits.count(particles, "particles", 1, 10**8)
        self.key = jax.random.bits(key, (2,), jnp.uint32)

    @property
    def _algorithm(self) -> "Bootstrap":
        return Bootstrap(self.model, self.prior, self.key, self.particles)


class Particles(NamedTuple):
    deviations: Float[Array, "state particle"]
    log_weights: Float[Array, " particle"]
    clock: Float[Array, ""]  #: numbers the samples, to give each its own random draws


class Bootstrap(ObserverAlgorithm):
    model: ARMAX
    prior: Float[Array, "..."]
    key: UInt32[Array, " 2"]
    count: int = eqx.field(static=True)

    def first_memory(self) -> Particles:
        dtype = self.model.dtype
        normal = jax.random.normal(self._key(0), (self.model.order, self.count), dtype)
        deviations = factors.square_root(self.prior, self.model.order) @ normal
        return Particles(deviations, jnp.zeros(self.count, dtype), jnp.zeros((), dtype))

    def estimate_deviation(self, own: Particles, residual: Residual) -> tuple[Particles, Correction]:
        model = self.model
        noise = rescaled(model.noise, residual.spread)
        clock = own.clock % _LONGEST_COUNT + 1
        resampling_key, _ = jax.random.split(self._key(clock.astype(jnp.uint32)))

        log_likelihoods = jnp.where(residual.observed, noise.log_prob(residual.value - own.deviations[0]), 0)
        log_weights = jax.nn.log_softmax(own.log_weights + log_likelihoods)
        weights = jnp.exp(log_weights)
        mean = (own.deviations * weights[None]).sum(1)
        variance = (weights * (own.deviations[0] - mean[0]) ** 2).sum()

        is_degenerate = (weights**2).sum() * self.count > 2
        deviations, log_weights = loops.cond(
            is_degenerate, _resample, lambda *kept: kept[:2], own.deviations, log_weights, resampling_key
        )
        particles = Particles(carry_forward(model, deviations, residual), log_weights, clock)
        return particles, self.correction(mean, Report(variance), residual)

    def prediction_error(self, memory: ObserverMemory) -> "_ParticleError":
        return _ParticleError(memory.own.deviations - memory.next[:, None], memory.own.log_weights)

    def _key(self, stream: Array | int) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), stream)


def _resample(
    deviations: Float[Array, "state particle"], log_weights: Float[Array, " particle"], key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Resample systematically, and give the new particles and their equal weights."""
    count = len(log_weights)
    offset = jax.random.uniform(key, (), log_weights.dtype)
    copies_so_far = jnp.floor(jnp.cumsum(jnp.exp(log_weights)) * count + offset)
    last_copies = jnp.zeros(count, jnp.int32).at[copies_so_far.astype(jnp.int32)].add(1, mode="drop")
    parents = jnp.minimum(jnp.cumsum(last_copies), count - 1)
    return deviations[:, parents], jnp.zeros_like(log_weights)


class _ParticleError(NamedTuple):
    errors: Float[Array, "state particle"]
    log_weights: Float[Array, " particle"]

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        chosen = jax.random.choice(key, len(self.log_weights), (count,), p=jax.nn.softmax(self.log_weights))
        return self.errors[:, chosen]
