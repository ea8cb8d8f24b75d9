"""The bootstrap particle filter of an ARMAX model, whose particles stand for the unknown start."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory, Report
from jaxmhe.armax.unseen import Residual, carry_forward
from jaxmhe.baselines import resampling
from jaxmhe.baselines.resampling import ParticleError
from jaxmhe.engine import factors
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import rescaled


class Particles(NamedTuple):
    deviations: Float[Array, "state particle"]
    log_weights: Float[Array, " particle"]
    clock: Float[Array, ""]  #: numbers the samples, to give each its own random draws


class ArmaxBootstrap(ObserverAlgorithm):
    model: ARMAX
    prior: Float[Array, "..."]
    key: UInt32[Array, " 2"]
    count: int = eqx.field(static=True)

    def first_memory(self) -> Particles:
        dtype = self.model.dtype
        clock = jnp.zeros((), dtype)
        normal = jax.random.normal(resampling.stream(self.key, clock), (self.model.order, self.count), dtype)
        deviations = factors.square_root(self.prior, self.model.order) @ normal
        return Particles(deviations, jnp.zeros(self.count, dtype), clock)

    def estimate_deviation(self, own: Particles, residual: Residual) -> tuple[Particles, Correction]:
        model = self.model
        noise = rescaled(model.noise, residual.spread)
        clock = resampling.ticked(own.clock)
        resampling_key, _ = jax.random.split(resampling.stream(self.key, clock))

        log_likelihoods = jnp.where(residual.observed, noise.log_prob(residual.value - own.deviations[0]), 0)
        log_weights = jax.nn.log_softmax(own.log_weights + log_likelihoods)
        weights = jnp.exp(log_weights)
        mean = (own.deviations * weights[None]).sum(1)
        variance = (weights * (own.deviations[0] - mean[0]) ** 2).sum()

        deviations, log_weights = resampling.resampled_if_degenerate(own.deviations, log_weights, resampling_key)
        particles = Particles(carry_forward(model, deviations, residual), log_weights, clock)
        return particles, self.correction(mean, Report(variance), residual)

    def prediction_error(self, memory: ObserverMemory) -> ParticleError:
        return ParticleError(memory.own.deviations - memory.next[:, None], memory.own.log_weights)
