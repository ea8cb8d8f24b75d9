"""Means and covariances of the closed-form estimators, without simulation (the paper's Theorems 3 and 4).

They hold for data from the estimator's own polynomials, started at the observer's `x0`, with no gaps. The observer is
then exact, its residuals are the noise, and the estimate is x̂[k] = x[k] + Σᵢ Gₖᵢ w(e[i]).
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax.design import design_size
from jaxmhe.armax.influence import InfluenceSolver, LeastSquaresMHE, LinearMHE
from jaxmhe.armax.recursive import RecursiveFilter
from jaxmhe.baselines.kalman import KalmanFilter
from jaxmhe.engine import sliding, trees
from jaxmhe.estimators.base import Estimator
from jaxmhe.kalman import companion
from jaxmhe.models import simulation
from jaxmhe.models.armax import require_armax
from jaxmhe.models.samplers import Distribution, Resampled, quadrature
from jaxmhe.models.simulation import Response

Covariances = Float[Array, "steps state state"]


class _NoiseMoments(NamedTuple):
    """w is scaled by the design's ρ, whatever the actual noise."""

    influence_variance: Float[Array, ""]  #: of w: the paper's ρ₁/ρ₄²
    cross: Float[Array, ""]  #: E ew: its ρ₂/ρ₄
    noise_variance: Float[Array, ""]  #: E e²: its ρ₃
    is_linear: Bool[Array, ""]  #: whether w is e itself


class _Sums(NamedTuple):
    gains: Covariances  #: Σ GGᵀ, the paper's M
    cross: Covariances  #: X + Xᵀ, with X = Σ G (Φₐ^lag Ω)ᵀ
    process: Covariances  #: of x, under noise of variance 1


def covariance(
    estimator: Estimator, steps: int, actual: Distribution | None = None, *, noise_variance: Numbers | None = None
) -> Covariances:
    """Find the covariance of the estimate x̂[k], the process's own included.

    Args:
        estimator: An `InfluenceMHE`, `LeastSquaresMHE` or `KalmanFilter` of an ARMAX model.
        steps: The number of samples.
        actual: The noise in the data. None is the model's.
        noise_variance: A figure to use for that noise's variance, the paper's ρ₃.

    Returns:
        A matrix for each sample. Entry [k, 0, 0] is the variance of ŷ[k]. An entry that an infinite variance reaches is
        infinite.
    """
    estimator = _closed_form(estimator)
    sums = _sums(estimator, limits.count(steps, "steps"))
    moments = _moments(estimator, actual, noise_variance)
    from_noise = jnp.where(moments.is_linear, sums.gains + sums.cross + sums.process, sums.process)
    from_influence = moments.influence_variance * sums.gains + moments.cross * sums.cross
    return _scaled(moments.noise_variance, from_noise) + jnp.where(moments.is_linear, 0, from_influence)


def error_covariance(
    estimator: Estimator, steps: int, actual: Distribution | None = None, *, noise_variance: Numbers | None = None
) -> Covariances:
    """Find the covariance of the error x̂[k] − x[k].

    Args:
        estimator: As for `covariance`.
        steps: The number of samples.
        actual: The noise in the data. None is the model's.
        noise_variance: A figure to use for that noise's variance.

    Returns:
        A matrix for each sample.
    """
    estimator = _closed_form(estimator)
    sums = _sums(estimator, limits.count(steps, "steps"))
    moments = _moments(estimator, actual, noise_variance)
    return _scaled(jnp.where(moments.is_linear, moments.noise_variance, moments.influence_variance), sums.gains)


def mean(
    estimator: Estimator,
    u: Numbers | None = None,
    outliers: Mapping[int, float] | None = None,
    *,
    steps: int | None = None,
    actual: Distribution | None = None,
) -> Float[Array, " steps"]:
    """Find the mean of ŷ[k].

    Args:
        estimator: As for `covariance`.
        u: The inputs, a row for each sample. Without it they stay at the operating point.
        outliers: Maps a time index to the value at which e is fixed there.
        steps: The number of samples. It is needed without `u`.
        actual: The noise in the data. It matters only if it is skewed.

    Returns:
        The mean at each sample.
    """
    return _mean_estimate(estimator, u, outliers, steps, actual).signal


def state_mean(
    estimator: Estimator,
    u: Numbers | None = None,
    outliers: Mapping[int, float] | None = None,
    *,
    steps: int | None = None,
    actual: Distribution | None = None,
) -> Float[Array, "steps state"]:
    """Find the mean of x̂[k].

    Args:
        estimator: As for `covariance`.
        u: The inputs, as for `mean`.
        outliers: Maps a time index to the value at which e is fixed there.
        steps: The number of samples. It is needed without `u`.
        actual: The noise in the data. It matters only if it is skewed.

    Returns:
        The mean at each sample.
    """
    return _mean_estimate(estimator, u, outliers, steps, actual).x


def _mean_estimate(
    estimator: Estimator,
    u: Numbers | None,
    outliers: Mapping[int, float] | None,
    steps: int | None,
    actual: Distribution | None,
) -> Response:
    """Estimate a run whose only noise is the outliers, and add what the mean of w does at the other samples."""
    linear = _closed_form(estimator)
    model = linear.model
    inputs = simulation.driving_inputs(model, u, steps)
    is_placed, outlier_values = simulation.placed(outliers or {}, len(inputs), inputs.dtype)

    def run(e: Array) -> tuple[Response, Response]:
        truth = simulation.in_season(model, simulation.respond(model, inputs, e, jnp.zeros(model.order, inputs.dtype)))
        estimate = estimator.filter(truth.signal + e, inputs)
        return truth, Response(estimate.x, estimate.y)

    _, estimate = run(outlier_values)
    actual = _actual(linear, actual)
    if not isinstance(actual, Resampled):
        return estimate

    def error(size: Array) -> Array:
        truth, estimate = run(jnp.where(is_placed, 0, size))
        return estimate.x - truth.x

    zero = jnp.zeros((), inputs.dtype)  # the estimate is linear in w, so its slope there gives Σᵢ Gₖᵢ
    summed_gains = jax.jacfwd(error)(zero) / jax.grad(linear._noise.influence)(zero)
    bias = summed_gains * _mean_influence(linear, actual)
    return Response(estimate.x + bias, estimate.signal + bias[:, 0])


def _closed_form(estimator: Estimator) -> LinearMHE:
    if isinstance(estimator, Estimator):
        model = require_armax(estimator.model, "theory", "Use monte_carlo.")
        if isinstance(estimator, KalmanFilter):
            return LeastSquaresMHE(model, None, estimator.prior)
    if not isinstance(estimator, LinearMHE):
        raise ValueError(
            f"There is no formula for {type(estimator).__name__}; theory covers InfluenceMHE, LeastSquaresMHE and "
            "KalmanFilter. Use monte_carlo for the others."
        )
    return estimator


def _moments(estimator: LinearMHE, actual: Distribution | None, variance: Numbers | None) -> _NoiseMoments:
    actual = _actual(estimator, actual)
    e, mass = quadrature(actual)
    w = estimator._noise.influence(e) - _mean_influence(estimator, actual)
    variance = actual.variance if variance is None else checks.positive(variance, "noise_variance", infinite=True)
    return _NoiseMoments((mass * w * w).sum(), (mass * e * w).sum(), variance, estimator._noise.inverse_nu == 0)


def _actual(estimator: LinearMHE, actual: Distribution | None) -> Distribution:
    if not isinstance(actual, Distribution | None):
        raise ValueError(f"actual must be a StudentT, Gaussian, ContaminatedGaussian or Resampled, not {actual!r}.")
    return estimator.model.noise if actual is None else actual


def _mean_influence(estimator: LinearMHE, actual: Distribution) -> Array | float:
    """Give E w, which is 0 unless the noise is skewed."""
    return estimator._noise.influence(actual.residuals).mean() if isinstance(actual, Resampled) else 0.0


def _scaled(variance: Float[Array, ""], matrices: Covariances) -> Covariances:
    """Multiply `matrices` by `variance`, with ∞ · 0 = 0."""
    is_infinite = jnp.isinf(variance)
    unbounded = jnp.where(matrices > 0, jnp.inf, -jnp.inf)
    return jnp.where(is_infinite & (matrices != 0), unbounded, jnp.where(is_infinite, 0, variance) * matrices)


@trees.compiled
def _sums(estimator: LinearMHE, steps: int) -> _Sums:
    transition = estimator.model.transition
    _, responses = jax.lax.scan(lambda x, _: (transition @ x, x), estimator.model.noise_gain, length=steps - 1)
    responses = jnp.pad(responses, ((1, 0), (0, 0)))  # by lag: e[k] has not reached x[k] yet
    process = jnp.cumsum(responses[:, :, None] * responses[:, None], 0)
    if estimator.horizon is None:
        gains, cross = _growing_sums(estimator, steps)
    else:
        gains, cross = _window_sums(estimator, min(estimator.horizon, steps), responses)
    return _Sums(gains, cross + cross.mT, process)


def _window_sums(
    estimator: LinearMHE, horizon: int, responses: Float[Array, "steps state"]
) -> tuple[Covariances, Covariances]:
    solver = InfluenceSolver(estimator.model, estimator.prior, estimator._noise)
    table = sliding.table(
        InfluenceSolver.design_without_gaps, solver, horizon, design_size(horizon, estimator.model.order)
    )
    gains = table.matrix[..., 1:]
    window = jnp.minimum(jnp.arange(len(responses)), horizon - 1)
    squares = jnp.einsum("isk,jsk->kij", gains, gains)
    cross = jnp.einsum("isk,sj->kij", gains, responses[:horizon][::-1])
    return squares[window], cross[window]


def _growing_sums(estimator: LinearMHE, steps: int) -> tuple[Covariances, Covariances]:
    model = estimator.model
    observer = model.observer_transition
    identity = jnp.eye(model.order, dtype=model.dtype)

    def step(sums: tuple[Array, Array], gain: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        squares, cross = sums
        squares = companion.update(squares, gain, 1.0)
        cross = cross - jnp.outer(gain, cross[0])
        next_cross = observer @ (cross @ model.transition.T + jnp.outer(gain, model.noise_gain))
        return (observer @ squares @ observer.T, next_cross), (squares, cross)

    gains = RecursiveFilter(model, estimator.prior, estimator._noise).riccati.gains_without_gaps(steps)
    return jax.lax.scan(step, (0 * identity, 0 * identity), gains)[1]
