"""The density of a Gaussian plus two Student-t noises, by quadrature.

A t noise is a Gaussian whose precision λ has a gamma distribution. Given each λ the sum is Gaussian, so its density is
an integral over log λ. The integrand is smooth and dies out at both ends, so a few equally spaced nodes suffice, if
they reach from where λ usually is to where it would explain the error.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxmhe.models.noise import StandardNoise

Number = Float[Array, ""]

_NODES = 24
_REACH = 10.0  # what is less likely than the peak by this many nats is left out


class Term(NamedTuple):
    """One t noise of the sum."""

    variance: Number  #: σ²; it may be 0
    inverse_nu: Number | None  #: None for a noise that is known to be Gaussian, which needs no nodes


class Convolved(NamedTuple):
    log_density: Number
    first_factor: Number  #: the mean factor on the first term's σ², given the error
    signal_mean: Number  #: of the sum without its second term, given the error
    signal_variance: Number
    second_precision: Number  #: the mean of the second term's λ, given the error
    second_inverse_nu: Number  #: of the t noise whose λ would be as uncertain


class _Nodes(NamedTuple):
    precisions: Float[Array, " node"]
    log_weights: Float[Array, " node"]


def convolved(error: Number, variance: Number, first: Term, second: Term) -> Convolved:
    """Evaluate the density at `error`, and find how much of it is the second term's, whose σ must be above 0.

    `variance` is the Gaussian's.
    """
    whole = variance + first.variance + second.variance
    squared_error = error**2 / whole
    variance = variance / whole
    first = first._replace(variance=first.variance / whole)
    second = second._replace(variance=second.variance / whole)

    rows = _nodes(squared_error, first, second)
    columns = _nodes(squared_error, second, first)
    signal = (variance + first.variance / rows.precisions)[:, None]
    noise = (second.variance / columns.precisions)[None]
    precisions = 1 / (signal + noise)
    exponents = rows.log_weights[:, None] + columns.log_weights[None] - squared_error / 2 * precisions
    peak = jax.lax.stop_gradient(exponents.max())
    odds = jnp.exp(exponents - peak) * jnp.sqrt(precisions)
    posterior = odds / odds.sum()

    gains = signal * precisions
    gain = (posterior * gains).sum()
    of_columns = posterior.sum(0)
    precision = (of_columns * columns.precisions).sum()
    return Convolved(
        log_density=peak + jnp.log(odds.sum()) - jnp.log(2 * math.pi * whole) / 2,
        first_factor=(posterior / rows.precisions[:, None]).sum(),
        signal_mean=gain * error,
        signal_variance=whole * (posterior * (gains * noise + squared_error * (gains - gain) ** 2)).sum(),
        second_precision=precision,
        second_inverse_nu=(of_columns * (columns.precisions / precision - 1) ** 2).sum() / 2,
    )


def _nodes(squared_error: Number, term: Term, other: Term) -> _Nodes:
    """Place the nodes of one term. All variances add up to 1."""
    if term.inverse_nu is None:
        return _Nodes(jnp.ones(1, squared_error.dtype), jnp.zeros(1, squared_error.dtype))
    limits = jnp.finfo(squared_error.dtype)
    is_gaussian = term.inverse_nu < limits.eps
    shape = 0.5 / jnp.where(is_gaussian, 1, term.inverse_nu)  # of the gamma distribution

    # If this term explains the error far better than all else, or far worse, one end of the range is not needed.
    otherwise = squared_error / 2
    if other.inverse_nu is not None:
        otherwise = jnp.minimum(otherwise, _cost(squared_error, other))
    advantage = otherwise - _cost(squared_error, term)
    explaining = -jnp.log1p(_ratio(squared_error, term) / (2 * shape + 1))
    spread = _REACH / shape
    lowest = explaining * jax.nn.sigmoid(advantage + _REACH + 4) - jnp.sqrt(spread * (spread + 2))
    highest = explaining * jax.nn.sigmoid(advantage - _REACH - 4) + jnp.log1p(jnp.sqrt(2 * spread) + spread)

    logarithms = lowest + (highest - lowest) * np.linspace(0, 1, _NODES, dtype=limits.dtype)
    log_step = jnp.log((highest - lowest) / (_NODES - 1))
    log_weights = shape * (logarithms - jnp.expm1(logarithms)) + _log_gamma_peak(shape) + log_step
    precisions = jnp.maximum(jnp.exp(logarithms), limits.tiny**0.5)
    return _Nodes(jnp.where(is_gaussian, 1, precisions), jnp.where(is_gaussian, -math.log(_NODES), log_weights))


def _ratio(squared_error: Number, term: Term) -> Number:
    limits = jnp.finfo(squared_error.dtype)
    return jnp.minimum(squared_error / jnp.maximum(term.variance, limits.tiny**0.25), limits.max**0.5)


def _cost(squared_error: Number, term: Term) -> Number:
    """Give −log f, if this term alone had made the error."""
    assert term.inverse_nu is not None
    return StandardNoise(term.inverse_nu).cost(jnp.sqrt(_ratio(squared_error, term) + 1))


def _log_gamma_peak(shape: Number) -> Number:
    """Give the log-density of log λ at 0. For a large shape its terms cancel, and Stirling's series takes over."""
    is_large = shape > 8
    small = jnp.where(is_large, 1, shape)
    series = jnp.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
    return jnp.where(is_large, series, small * jnp.log(small) - small - gammaln(small))
