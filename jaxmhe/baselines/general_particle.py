"""The bootstrap particle filter of a state-space model."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from jaxmhe.baselines import resampling
from jaxmhe.baselines.resampling import Cloud, LogWeights, ParticleError
from jaxmhe.engine import derivatives, factors, trees
from jaxmhe.estimators.algorithm import Algorithm, Outlook
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.estimators.sample import AnySample
from jaxmhe.models import angles
from jaxmhe.models.multivariate import JointNoise
from jaxmhe.models.protocol import Equations, Model
from jaxmhe.trajectory.general import standard_error, unless_missing
from jaxmhe.trajectory.losses import loss_of
from jaxmhe.trajectory.samples import Samples
from jaxmhe.trajectory.sensors import Sensors


class Swarm(NamedTuple):
    states: Cloud
    log_weights: LogWeights
    process_weights: Float[Array, "noise particle"]  #: of the w that led to each
    has_moved: Bool[Array, ""]  #: false if the transition was not finite for any particle
    clock: Float[Array, ""]


class GeneralBootstrap(Algorithm):
    """A particle at which the model is not finite gets no weight. If that would leave none, all stay as they are."""

    model: Model
    prior: Float[Array, "..."]
    key: UInt32[Array, " 2"]
    count: int = eqx.field(static=True)

    def start(self, x0: Float[Array, " state"]) -> Swarm:
        clock = jnp.zeros((), x0.dtype)
        normal = jax.random.normal(resampling.stream(self.key, clock), (len(x0), self.count), x0.dtype)
        states = x0[:, None] + factors.square_root(self.prior, len(x0)) @ normal
        ones = jnp.ones((*self.model.equations.noise_shape, self.count), x0.dtype)
        return Swarm(states, jnp.zeros(self.count, x0.dtype), ones, jnp.asarray(True), clock)

    def correct(self, memory: Swarm, sample: AnySample) -> tuple[Swarm, StateSpaceEstimate]:
        newest = Samples.of(sample)
        equations = self.model.equations
        outputs = jax.vmap(equations.safe_measurement, (1, None))(memory.states, newest.u)
        is_defined = jnp.isfinite(outputs).all(1)
        outputs = jnp.where(is_defined[:, None], outputs, 0)
        before, any_defined = _without(memory.log_weights, is_defined)
        prediction, _ = self._moments_of_outputs(outputs, jnp.exp(before))

        misses = angles.shortest(newest.y[None] - outputs, equations.wrap)
        log_likelihoods, sensor_weights = self._judged(misses, newest)
        log_density = jax.nn.logsumexp(before + log_likelihoods)
        is_usable = any_defined & jnp.isfinite(log_density)
        log_weights = jax.nn.log_softmax(before + jnp.where(is_usable, log_likelihoods, 0))

        weights = jnp.exp(log_weights)
        x = memory.states @ weights
        deviations = memory.states - x[:, None]
        y, variance = self._moments_of_outputs(outputs, weights)
        estimate = StateSpaceEstimate(
            x=x,
            y=y,
            prediction=prediction,
            residual=unless_missing(newest, angles.shortest(newest.y - prediction, equations.wrap)),
            converged=is_usable & memory.has_moved & jnp.isfinite(x).all(),
            covariance=(deviations * weights[None]) @ deviations.T,
            sensor_weight=unless_missing(newest, weights @ sensor_weights),
            process_weight=memory.process_weights @ weights,
            log_density=jnp.where(newest.observed.any(), jnp.where(any_defined, log_density, jnp.nan), 0),
            std=standard_error(variance),
        )
        return memory._replace(log_weights=log_weights), estimate

    def predict(self, memory: Swarm, u: Float[Array, " inputs"]) -> Swarm:
        noise = self.model.process_noise
        clock = resampling.ticked(memory.clock)
        resampling_key, noise_key = jax.random.split(resampling.stream(self.key, clock))
        log_weights = jax.nn.log_softmax(memory.log_weights)
        states, log_weights = resampling.resampled_if_degenerate(memory.states, log_weights, resampling_key)

        w = noise.sample(noise_key, (self.count, *self.model.equations.noise_shape))
        following = jax.vmap(_following, (None, 1, None, 0), 1)(self.model.equations, states, u, w)
        moves = jnp.isfinite(following).all(0)
        log_weights, has_moved = _without(log_weights, moves)
        process_weights = loss_of(noise).weights(w / noise.sigma[None]).T
        return Swarm(jnp.where(moves[None], following, states), log_weights, process_weights, has_moved, clock)

    def outlook(self, memory: Swarm) -> Outlook:
        mean = memory.states @ jax.nn.softmax(memory.log_weights)
        return Outlook(mean, ParticleError(memory.states - mean[:, None], memory.log_weights))

    def _judged(
        self, misses: Float[Array, "particle sensor"], sample: Samples
    ) -> tuple[Float[Array, " particle"], Float[Array, "particle sensor"]]:
        """Give the sample's log-likelihood for each particle, and the weights of its readings."""
        noise = self.model.sensor_noise
        samples = trees.at(sample, None)
        sensors = Sensors.of(noise, samples)
        loss = loss_of(noise, samples.observed)
        errors = sensors.standardised(misses)

        # The costs leave out the density's peak, which is the same for all particles.
        if isinstance(noise, JointNoise):
            peak = noise.joint_log_prob(jnp.zeros_like(sample.y), sample.observed)
        else:
            peak = jnp.where(sample.observed, noise.log_peak, 0).sum()
        costs = jax.vmap(lambda errors: loss.total(errors[None]))(errors)
        return peak - jnp.log(sample.scale).sum() - costs, loss.weights(errors)

    def _moments_of_outputs(
        self, outputs: Float[Array, "particle sensor"], weights: Float[Array, " particle"]
    ) -> tuple[Float[Array, " sensor"], Float[Array, " sensor"]]:
        """Give their mean and variance. Angles are counted from the heaviest particle's, the short way round."""
        reference = outputs[weights.argmax()]
        changes = angles.shortest(outputs - reference[None], self.model.equations.wrap)
        mean = weights @ changes
        return reference + mean, weights @ (changes - mean[None]) ** 2


def _following(equations: Equations, x: Array, u: Array, w: Array) -> Float[Array, " state"]:
    return derivatives.shielded(type(equations).transition, equations, x, u, w)[0]


def _without(log_weights: LogWeights, is_kept: Bool[Array, " particle"]) -> tuple[LogWeights, Bool[Array, ""]]:
    """Take the weight from the other particles, and tell whether any is left."""
    is_kept &= log_weights > -jnp.inf
    return jax.nn.log_softmax(jnp.where(is_kept | ~is_kept.any(), log_weights, -jnp.inf)), is_kept.any()
