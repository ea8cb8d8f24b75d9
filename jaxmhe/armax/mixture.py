"""The algorithm of the fault-tolerant filter: a mixture of four Gaussians, with guards for what fits none of them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmhe.armax import delay, hypotheses, unseen
from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory, Report
from jaxmhe.armax.hypotheses import IMPOSSIBLE, JUMP, SPIKE, WIDE, Branch, Pairs, Posterior, Variances
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import factors, linalg, recursion
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.algorithm import Faults, Outlook
from jaxmhe.estimators.estimate import Estimate, FaultEstimate
from jaxmhe.estimators.sample import AnySample, Record
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import rescaled
from jaxmhe.screening.resolution import FLICKER

# For the running mean of how much worse than the observer the filter predicts, in σ.
_FORGETTING = 0.05
_TOLERATED = 0.75
_MOST_PER_SAMPLE = 10.0  # so that no one sample can pass the limit
_ABSURD = 30.0  # an error of so many fault scales
_MOST_ABSURD_IN_A_ROW = 3  # after so many the process must have moved
_BEYOND_ROUNDING = 1e12  # unless it is so far off that rounding would leave nothing of the state


class Mixture(NamedTuple):
    """A belief about the next deviation, for each hypothesis on the last sample."""

    means: Float[Array, "state hypothesis"]
    covariances: Float[Array, "state state hypothesis"]
    log_weights: Float[Array, " hypothesis"]
    seen: Int[Array, ""]  #: how many samples were measured, counted up to the order
    was_observed: Bool[Array, ""]  #: the last sample
    absurd_in_a_row: Int[Array, ""]
    expected_residual: Float[Array, ""]
    shortfall: Float[Array, ""]  #: how much worse than the observer the filter has lately predicted


class Diagnosis(NamedTuple):
    spike_probability: Float[Array, ""]
    jump_probability: Float[Array, ""]
    previous_spike_probability: Float[Array, ""]
    previous_jump_probability: Float[Array, ""]
    log_density: Float[Array, ""]

    def added_to(self, fields: dict[str, Array]) -> FaultEstimate:
        return FaultEstimate(**fields, **self._asdict())


class MixtureFilter(ObserverAlgorithm):
    model: ARMAX
    prior: Float[Array, "..."] | None
    faults: Faults
    burst_rate: Float[Array, ""] | None
    resolution: Float[Array, ""] | None

    def first_memory(self) -> Mixture:
        order = self.model.order
        zero = jnp.zeros((), self.model.dtype)
        covariance = factors.covariance_matrix(zero if self.prior is None else self.prior, order)
        return Mixture(
            means=jnp.zeros((order, hypotheses.COUNT), zero.dtype),
            covariances=jnp.stack([covariance] * hypotheses.COUNT, -1),
            log_weights=jnp.log(jnp.array([0.5, 0.5, 1e-30, 1e-30], zero.dtype)),
            seen=jnp.int32(0),
            was_observed=jnp.asarray(False),
            absurd_in_a_row=jnp.int32(0),
            expected_residual=zero,
            shortfall=zero,
        )

    def scan(self, record: Record, x0: Float[Array, " state"], length: Length) -> tuple[ObserverMemory, Estimate]:
        return recursion.scan(type(self).start, type(self).take, self, x0, record, length, in_lanes=True)

    def correct(self, memory: ObserverMemory, sample: AnySample) -> tuple[ObserverMemory, Estimate]:
        """An absurd sample is hidden from the observer too, whose state would keep the trace of it."""
        variance = self.faults.scale**2 + hypotheses.variances(self.noise, self.faults).noise[WIDE] * sample.scale**2
        is_absurd = linalg.once(self._is_absurd(memory, sample, variance))
        after, estimate = super().correct(memory, sample._replace(y=jnp.where(is_absurd, jnp.nan, sample.y)))
        assert isinstance(estimate, FaultEstimate)

        mixture = after.own._replace(
            log_weights=jnp.where(is_absurd, hypotheses.only(SPIKE, 0.0, IMPOSSIBLE), after.own.log_weights),
            was_observed=sample.observed,
            absurd_in_a_row=jnp.where(is_absurd, memory.own.absurd_in_a_row + 1, 0),
        )
        absurd_density = -(_ABSURD**2 + jnp.log(2 * math.pi * variance)) / 2
        return after._replace(own=mixture), dataclasses.replace(
            estimate,
            residual=sample.y - estimate.prediction,
            spike_probability=jnp.where(is_absurd, 1, estimate.spike_probability),
            jump_probability=jnp.where(is_absurd, 0, estimate.jump_probability),
            log_density=jnp.where(is_absurd, absurd_density, estimate.log_density),
        )

    def _is_absurd(self, memory: ObserverMemory, sample: AnySample, variance: Float[Array, ""]) -> Bool[Array, ""]:
        mixture = memory.own
        output = self.model.equations.measurement(memory.observer, sample.u)
        error = jnp.abs(sample.y - output - mixture.expected_residual)
        is_far = error > _ABSURD * jnp.sqrt(variance + mixture.covariances[0, 0].max())
        is_gross_outlier = is_far & self._knows_state(mixture) & (mixture.absurd_in_a_row < _MOST_ABSURD_IN_A_ROW)
        is_impossible = error > _BEYOND_ROUNDING * (jnp.sqrt(variance) + jnp.abs(output))
        return (self.faults.spike_rate > 0) & (is_gross_outlier | is_impossible)

    def _knows_state(self, mixture: Mixture) -> Bool[Array, ""]:
        return (mixture.seen >= self.model.order) | (self.prior is not None)

    def estimate_deviation(self, own: Mixture, residual: Residual) -> tuple[Mixture, Correction]:
        model = rescaled(self.model, residual.scale)
        if not delay.spare_states(self.model, self.prior):
            return self._step(model, own, residual)
        size = delay.core_order(model)
        core = own._replace(means=own.means[:size], covariances=own.covariances[:size, :size])
        core, correction = self._step(delay.core(model), core, residual)
        mixture = core._replace(
            means=own.means.at[:size].set(core.means),
            covariances=own.covariances.at[:size, :size].set(core.covariances),
        )
        now = delay.whole_state(model, correction.now)
        return mixture, Correction(now, delay.whole_state(model, correction.next), correction.report)

    def _step(self, model: ARMAX, mixture: Mixture, residual: Residual) -> tuple[Mixture, Correction]:
        """Extend each belief by each hypothesis, weigh the sixteen branches, and merge them into four."""
        variances = hypotheses.variances(model.noise, self.faults)
        beliefs = Belief(mixture.means, linalg.once(self._covariances(mixture, variances, residual)))
        branches = hypotheses.branches(model, beliefs, variances, residual)
        posterior = self._weigh(mixture, branches, residual)
        merged = hypotheses.merged(branches.predicted, posterior.shares)

        sharpened = hypotheses.sharpened(posterior.weights)[None]
        corrected = (branches.corrected * sharpened).sum((1, 2))
        predicted = (branches.predicted.mean * sharpened).sum((1, 2))

        # Trust in the correction falls from 1 to 0 as the filter predicts worse than the observer.
        is_scored = residual.observed & self._knows_state(mixture)
        observer_scale = self.model.noise.sigma * residual.spread
        excess = (jnp.abs(residual.value - mixture.expected_residual) - jnp.abs(residual.value)) / observer_scale
        change = _FORGETTING * (jnp.minimum(excess, _MOST_PER_SAMPLE) - mixture.shortfall)
        shortfall = mixture.shortfall + jnp.where(is_scored, change, 0)
        trust = jnp.clip(2 - shortfall / _TOLERATED, 0, 1)
        trusted = trust * corrected + (1 - trust) * unseen.update_gain(model, residual) * residual.value

        weights = posterior.weights
        variance = (weights * (branches.output_variance + (branches.corrected[0] - trusted[0]) ** 2)).sum()
        diagnosis = Diagnosis(
            spike_probability=jnp.where(residual.observed, weights[:, SPIKE].sum(), 0),
            jump_probability=weights[:, JUMP].sum(),
            previous_spike_probability=jnp.where(mixture.was_observed, weights[SPIKE].sum(), 0),
            previous_jump_probability=weights[JUMP].sum(),
            log_density=jnp.where(is_scored, posterior.log_density, 0),
        )
        mixture = mixture._replace(
            means=merged.mean,
            covariances=merged.covariance,
            log_weights=posterior.log_weights,
            seen=jnp.minimum(mixture.seen + residual.observed.astype(jnp.int32), self.model.order),
            expected_residual=predicted[0],
            shortfall=shortfall,
        )
        return mixture, Correction(trusted, trust * predicted, Report(variance, diagnosis))

    def _covariances(self, mixture: Mixture, variances: Variances, residual: Residual) -> Array:
        """Without a prior, the first sample finds a belief that is far wider than its residual."""
        covariances = mixture.covariances
        if self.prior is not None:
            return covariances
        size = len(covariances)
        vague = 100 * (self.faults.scale**2 + variances.noise[WIDE] + residual.value**2)
        if size < self.model.order:  # each spare state brings its unknown start into the core
            covariances = covariances.at[-1, -1].add(jnp.where(mixture.seen <= self.model.order - size, vague, 0))
        return jnp.where(mixture.seen == 0, vague * jnp.eye(size, dtype=vague.dtype)[..., None], covariances)

    def _weigh(self, mixture: Mixture, branches: Branch, residual: Residual) -> Posterior:
        exponent: Pairs = -(branches.innovation**2) * branches.precision / 2
        if self.resolution is not None:
            is_flicker = residual.observed & (jnp.abs(branches.innovation) < FLICKER * self.resolution)
            is_fault = jnp.arange(hypotheses.COUNT) >= SPIKE
            exponent = jnp.where(is_flicker & is_fault[None], IMPOSSIBLE, exponent)
        log_prior = mixture.log_weights[:, None] + hypotheses.log_transitions(self.faults, self.burst_rate)
        peak_density = jnp.where(residual.observed, jnp.sqrt(branches.precision / (2 * math.pi)), 1)
        return hypotheses.posterior(log_prior + exponent, peak_density)

    def outlook(self, memory: ObserverMemory) -> Outlook:
        """The mixture's covariances hold the noise of the gaps already."""
        return super().outlook(memory._replace(covariance=None))._replace(faults=self.faults)

    def prediction_error(self, memory: ObserverMemory) -> "_MixtureError":
        mixture = memory.own
        return _MixtureError(mixture.means - memory.next[:, None], mixture.covariances, mixture.log_weights)


class _MixtureError(NamedTuple):
    means: Float[Array, "state hypothesis"]
    covariances: Float[Array, "state state hypothesis"]
    log_weights: Float[Array, " hypothesis"]

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        keys = jax.random.split(key, hypotheses.COUNT + 1)
        draws = jax.vmap(factors.gaussian_draws, (2, 0, None))(self.covariances, keys[:-1], count)
        chosen = jax.random.categorical(keys[-1], self.log_weights, shape=(count,))
        return jnp.choose(chosen[None], draws + self.means.T[..., None], mode="clip")
