"""Kalman filters as good users of JAX, Dynamax and cuthbert would write them.

Each filters one run, and gives its states and its log-likelihood. The compiler drops whichever is not read.
"""

from collections.abc import Callable
from typing import NamedTuple

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.gaussian import kalman, moments
from cuthbert.gaussian.types import LinearizedKalmanFilterState
from dynamax import linear_gaussian_ssm, nonlinear_gaussian_ssm
from jax import Array
from jax.scipy.stats import multivariate_normal

Function = Callable[[Array], Array]
Filtered = tuple[Array, Array]


class System(NamedTuple):
    """x ← f(x) + w and y = h(x) + v. The first state is N(`mean`, `covariance`)."""

    f: Function
    h: Function
    q: Array
    r: Array
    mean: Array
    covariance: Array


class Moments(NamedTuple):
    """Those of a function of a Gaussian state."""

    mean: Array
    covariance: Array
    cross_covariance: Array  #: with the state


Filter = Callable[[System, Array], Filtered]
Transform = Callable[[Function, Array, Array], Moments]


def _by_slope(function: Function, mean: Array, covariance: Array) -> Moments:
    slope = jax.jacfwd(function)(mean)
    cross_covariance = slope @ covariance
    return Moments(function(mean), cross_covariance @ slope.T, cross_covariance)


def _by_sigma_points(function: Function, mean: Array, covariance: Array) -> Moments:
    """With α = 1 and β = κ = 0, where the central point has no weight."""
    steps = jnp.linalg.cholesky(len(mean) * covariance).T
    steps = jnp.concatenate([steps, -steps])
    values = jax.vmap(function)(mean[None] + steps)
    misses = values - values.mean(0, keepdims=True)
    return Moments(values.mean(0), misses.T @ misses / len(steps), misses.T @ steps / len(steps))


def _textbook(transform: Transform, system: System, y: Array) -> Filtered:
    def step(belief: tuple[Array, Array], sample: Array) -> tuple[tuple[Array, Array], Filtered]:
        mean, covariance = belief
        output = transform(system.h, mean, covariance)
        spread = output.covariance + system.r
        gain = jnp.linalg.solve(spread, output.cross_covariance).T
        mean = mean + gain @ (sample - output.mean)
        following = transform(system.f, mean, covariance - gain @ spread @ gain.T)
        density = multivariate_normal.logpdf(sample, output.mean, spread)
        return (following.mean, following.covariance + system.q), (mean, density)

    _, (states, densities) = jax.lax.scan(step, (system.mean, system.covariance), y)
    return states, densities.sum()


def _matrix(function: Function, system: System) -> Array:
    return jax.jacfwd(function)(system.mean)


def textbook_kalman(system: System, y: Array) -> Filtered:
    """With constant matrices, `vmap` leaves one covariance for all runs."""

    def by_matrix(function: Function, mean: Array, covariance: Array) -> Moments:
        matrix = _matrix(function, system)
        return Moments(matrix @ mean, matrix @ covariance @ matrix.T, matrix @ covariance)

    return _textbook(by_matrix, system, y)


def textbook_extended(system: System, y: Array) -> Filtered:
    return _textbook(_by_slope, system, y)


def textbook_unscented(system: System, y: Array) -> Filtered:
    return _textbook(_by_sigma_points, system, y)


def dynamax_kalman(system: System, y: Array) -> Filtered:
    parameters, _ = linear_gaussian_ssm.LinearGaussianSSM(len(system.mean), y.shape[1]).initialize(
        initial_mean=system.mean,
        initial_covariance=system.covariance,
        dynamics_weights=_matrix(system.f, system),
        dynamics_covariance=system.q,
        emission_weights=_matrix(system.h, system),
        emission_covariance=system.r,
    )
    posterior = linear_gaussian_ssm.lgssm_filter(parameters, y)
    return posterior.filtered_means, posterior.marginal_loglik


def _for_dynamax(system: System) -> nonlinear_gaussian_ssm.ParamsNLGSSM:
    return nonlinear_gaussian_ssm.ParamsNLGSSM(system.mean, system.covariance, system.f, system.q, system.h, system.r)


def dynamax_extended(system: System, y: Array) -> Filtered:
    posterior = nonlinear_gaussian_ssm.extended_kalman_filter(_for_dynamax(system), y, output_fields=["filtered_means"])
    return posterior.filtered_means, posterior.marginal_loglik


def dynamax_unscented(system: System, y: Array) -> Filtered:
    points = nonlinear_gaussian_ssm.UKFHyperParams(alpha=1.0, beta=0, kappa=0)
    posterior = nonlinear_gaussian_ssm.unscented_kalman_filter(
        _for_dynamax(system), y, points, output_fields=["filtered_means"]
    )
    return posterior.filtered_means, posterior.marginal_loglik


def _by_cuthbert(inference: cuthbert.Filter, y: Array) -> Filtered:
    states = cuthbert.filter(inference, jnp.arange(len(y)), inference.init_prepare())
    return states.mean[1:], states.log_normalizing_constant[-1]


def cuthbert_kalman(system: System, y: Array) -> Filtered:
    """It predicts before each update, so its first step stays where it is."""
    q_root, r_root, first_root = map(jnp.linalg.cholesky, (system.q, system.r, system.covariance))

    def dynamics(k: Array) -> tuple[Array, Array, Array]:
        matrix = jnp.where(k > 0, _matrix(system.f, system), jnp.eye(len(q_root)))
        return matrix, jnp.zeros(len(q_root)), (k > 0) * q_root

    def observation(k: Array) -> tuple[Array, Array, Array, Array]:
        return _matrix(system.h, system), jnp.zeros(len(r_root)), r_root, y[k]

    return _by_cuthbert(kalman.build_filter(system.mean, first_root, dynamics, observation), y)


def cuthbert_extended(system: System, y: Array) -> Filtered:
    q_root, r_root, first_root = map(jnp.linalg.cholesky, (system.q, system.r, system.covariance))

    def dynamics(state: LinearizedKalmanFilterState, k: Array) -> tuple[Callable, Array]:
        return lambda x: (jnp.where(k > 0, system.f(x), x), (k > 0) * q_root), state.mean

    def observation(state: LinearizedKalmanFilterState, k: Array) -> tuple[Callable, Array, Array]:
        return lambda x: (system.h(x), r_root), state.mean, y[k]

    return _by_cuthbert(moments.build_filter(system.mean, first_root, dynamics, observation), y)


# cuthbert has no unscented filter.
KALMAN = {"a textbook scan": textbook_kalman, "Dynamax": dynamax_kalman, "cuthbert": cuthbert_kalman}
EXTENDED = {"a textbook scan": textbook_extended, "Dynamax": dynamax_extended, "cuthbert": cuthbert_extended}
UNSCENTED = {"a textbook scan": textbook_unscented, "Dynamax": dynamax_unscented}
