"""The bootstrap particle filter, for any model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.baselines.armax_particle import ArmaxBootstrap
from jaxmhe.baselines.general_particle import GeneralBootstrap
from jaxmhe.estimators.algorithm import Algorithm
from jaxmhe.estimators.base import BuiltInEstimator
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.protocol import Model, require_model


class ParticleFilter(BuiltInEstimator[Estimate]):
    """A bootstrap filter with the model's own noises, whose estimate is the weighted mean of its particles.

    They are resampled systematically, with no jitter, when the effective sample size falls below half. So a state that
    no noise moves, such as a constant, is soon left with a few values.

    For an ARMAX model a measurement reveals the process noise Ωe, and the observer allows for that of a gap. There the
    particles stand for the unknown start: they move without noise, and are only reweighted.

    Args:
        model: Any model.
        particles: How many there are.
        prior: The covariance about `x0` from which they are drawn: one variance, one for each state, or a matrix.
        key: A JAX random key.
    """

    model: Model
    particles: int = eqx.field(static=True)
    prior: Float[Array, "..."]
    key: UInt32[Array, " 2"]

    def __init__(self, model: Model, particles: int, prior: Numbers, key: PRNGKeyArray) -> None:
        if prior is None:
            raise ValueError("A particle filter draws its particles from the prior, so give one, such as prior=1.0.")
        self.model = require_model(model)
        self.prior = checks.covariance(prior, "prior", model.order)
        self.particles = limits.count(particles, "particles", 1, 10**8)
        self.key = jax.random.bits(key, (2,), jnp.uint32)

    @property
    def _algorithm(self) -> Algorithm:
        kind = ArmaxBootstrap if self.model.is_innovation_form else GeneralBootstrap
        return kind(self.model, self.prior, self.key, self.particles)  # pyright: ignore[reportArgumentType]
