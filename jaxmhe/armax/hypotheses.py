"""The four hypotheses of the fault-tolerant filter on one sample, and the Kalman step under each."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.armax import observer
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import lanes, linalg
from jaxmhe.estimators.algorithm import Faults
from jaxmhe.kalman import companion
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.armax import ARMAX, ObserverForm
from jaxmhe.models.noise import Noise
from jaxmhe.models.polynomials import companion_times

COUNT = 4
NARROW, WIDE, SPIKE, JUMP = range(COUNT)
IMPOSSIBLE = -1e30  #: as a logarithm of a probability
_WIDE_SHARE = 0.1

Pairs = Float[Array, "previous newest"]  #: for the hypothesis on the sample before, and that on this one


class Variances(NamedTuple):
    noise: Float[Array, "*hypothesis"]
    spike: Float[Array, "*hypothesis"]
    jump: Float[Array, "*hypothesis"]


class Branch(NamedTuple):
    """One belief after one sample, under one hypothesis."""

    innovation: Float[Array, "*pair"]
    precision: Float[Array, "*pair"]  #: of the innovation
    corrected: Float[Array, "state *pair"]  #: the mean of the deviation at this sample
    output_variance: Float[Array, "*pair"]  #: of its first entry
    predicted: Belief  #: about the next deviation


class Posterior(NamedTuple):
    weights: Pairs
    shares: Pairs  #: the same, within each newest hypothesis
    log_weights: Float[Array, " newest"]
    log_density: Float[Array, ""]


def only(hypothesis: int, value: Array | float, otherwise: float = 0.0) -> Float[Array, " hypothesis"]:
    return jnp.where(jnp.arange(COUNT) == hypothesis, value, otherwise)


def variances(noise: Noise, faults: Faults) -> Variances:
    """Two Gaussians follow the t density's centre and tail, and become one at ν = ∞."""
    inverse_nu = jnp.minimum(noise.inverse_nu, 1)
    narrow = noise.sigma**2 * (1 + 0.4 * inverse_nu)
    wide = noise.sigma**2 * jnp.exp(7.5 * inverse_nu)
    usual = noise.sigma**2 * (1 + 3 * inverse_nu)
    return Variances(jnp.stack([narrow, wide, usual, usual]), only(SPIKE, faults.scale**2), only(JUMP, faults.scale**2))


def log_transitions(faults: Faults, burst_rate: Float[Array, ""] | None) -> Pairs:
    """Give the log-probability of each hypothesis after each other."""
    after_spike = faults.spike_rate if burst_rate is None else burst_rate
    spike = jnp.where(jnp.arange(COUNT) == SPIKE, after_spike, faults.spike_rate)
    jump = faults.jump_rate * (1 - spike) / (1 - faults.spike_rate)
    sound = 1 - spike - jump
    rates = jnp.stack([sound * (1 - _WIDE_SHARE), sound * _WIDE_SHARE, spike, jump], 1)
    return jnp.where(rates > 0, jnp.log(jnp.where(rates > 0, rates, 1)), IMPOSSIBLE)


def branches(model: ARMAX, beliefs: Belief, variances: Variances, residual: Residual) -> Branch:
    """Extend each of the beliefs, which lie along the last axis, by each hypothesis."""
    observer_step = observer.without_input(model, jnp.zeros(model.order, model.dtype), residual)
    from_each_belief = lanes.vmap(partial(_kalman_step, model.equations, residual, observer_step), (-1, None))
    return lanes.vmap(from_each_belief, (None, -1))(beliefs, variances)


def _kalman_step(
    form: ObserverForm, residual: Residual, observer_step: Float[Array, " state"], belief: Belief, variance: Variances
) -> Branch:
    """The noise e both moves the state and is measured, so update and prediction are one step with one gain K."""
    order = len(belief.mean)
    output_variance = belief.covariance[0, 0] + variance.jump  # a jump adds to the first state alone
    cross_covariance = linalg.once(jnp.where(jnp.arange(order) == 0, output_variance, belief.covariance[0]))
    innovation = linalg.once(jnp.where(residual.observed, residual.value - belief.mean[0], 0))
    precision = 1 / (jnp.maximum(output_variance, 0) + variance.noise + variance.spike)
    used_precision = linalg.once(jnp.where(residual.observed, precision, 0))

    filter_gain = cross_covariance * used_precision
    corrected = belief.mean + filter_gain * innovation
    corrected_variance = (1 - filter_gain[0]) * output_variance

    gain = linalg.once((companion_times(form.a, cross_covariance) + form.noise_gain * variance.noise) * used_precision)
    mean = linalg.once(companion_times(form.a, belief.mean) + gain * innovation - observer_step)
    # Joseph's form, in which Φₐ − KH is a companion matrix too. The slack keeps rounding from making it negative.
    slack = 1 + 4 * order * jnp.finfo(mean.dtype).eps * jnp.eye(order, dtype=mean.dtype)
    covariance = companion.predict(form.a + gain, slack * belief.covariance, variance.jump)
    covariance = companion.add_noise(covariance, form.noise_gain - gain, variance.noise)
    covariance = companion.add_noise(covariance, gain, variance.spike)
    return Branch(innovation, precision, corrected, corrected_variance, Belief(mean, covariance))


def posterior(exponent: Pairs, peak_density: Pairs) -> Posterior:
    """Normalise the odds peak_density·exp(exponent). Each newest hypothesis has its own unit, so none underflows."""
    top = jax.lax.stop_gradient(exponent.max(0))
    highest = reduce(jnp.maximum, top)
    units = jnp.exp(top - highest)
    odds = linalg.once(jnp.exp(exponent - top[None]) * peak_density)
    sums = linalg.total(odds)
    whole = linalg.total(units * sums)
    return Posterior(
        weights=odds * (units / whole)[None],
        shares=odds / sums[None],
        log_weights=top - highest + jnp.log(sums / whole),
        log_density=highest + jnp.log(whole),
    )


def merged(predicted: Belief, shares: Pairs) -> Belief:
    """Merge the branches with the same newest hypothesis into one Gaussian, of the same mean and covariance."""
    means = linalg.once(linalg.sum_of_products(predicted.mean.swapaxes(0, 1), shares[:, None]))
    spread = linalg.once(predicted.mean - means[:, None])
    covariances = linalg.once(predicted.covariance + spread[:, None] * spread[None])
    terms = (covariances[:, :, last] * shares[None, None, last] for last in range(COUNT))
    return Belief(means, reduce(jnp.add, terms))


def sharpened(weights: Pairs) -> Pairs:
    """Favour the likeliest history of faults, for the estimate alone.

    The posterior mean would pull every sound sample a little towards "it was a spike". This is a smooth stand-in for
    the posterior median, which has the least absolute error.
    """
    is_sound = jnp.arange(COUNT) < SPIKE
    by_kind = jnp.where(is_sound[:, None], (weights[NARROW] + weights[WIDE])[None], weights)
    by_kind = jnp.where(is_sound[None], (by_kind[:, NARROW] + by_kind[:, WIDE])[:, None], by_kind)
    odds = weights * by_kind**4
    return odds / odds.sum()
