"""What a user's own estimator says of the future: its estimates of samples that are all missing."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.engine import trees
from jaxmhe.engine.selection import quantile_of_size
from jaxmhe.estimators import live
from jaxmhe.estimators.algorithm import GaussianError, Outlook
from jaxmhe.estimators.base import Estimator, algorithm_of
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.live import State
from jaxmhe.forecasting.paths import PATHS
from jaxmhe.models.protocol import Model

Outputs = Float[Array, "steps *outputs"]


def look_ahead(
    estimator: Estimator, state: State, u: Float[Array, "steps inputs"]
) -> tuple[Outputs, Outlook | None, Outputs | None]:
    """Give the predictions, and what tells their error: an outlook from a `covariance`, or else each step's `std`."""
    live.memory_of(algorithm_of(estimator), state)  # which refuses another estimator's state
    prediction, outlook, std = _through_gap(estimator, state, u)
    name = type(estimator).__name__
    if outlook is None and std is None:
        raise ValueError(
            f"forecast needs to know an estimator's error, and {name} does not tell it. Give its Estimate a std that "
            "also holds in a gap, or return an EstimateWithCovariance of the model's states."
        )
    told = jax.tree.leaves((prediction, outlook, std))
    if not checks.is_traced(told) and not all(np.isfinite(part).all() for part in told):
        raise ValueError(
            f"A forecast is a gap with no end, and in one {name} gives a prediction or an error that is not finite. "
            "It must allow for a sample whose y is NaN."
        )
    return prediction, outlook, std


@trees.compiled
def half_widths(model: Model, std: Outputs, level: Float[Array, ""]) -> Outputs:
    """Find the interval of a Gaussian error plus the sensor's noise."""
    error_key, sensor_key = jax.random.split(jax.random.key(0))
    normal = jax.random.normal(error_key, (*model.output_shape, PATHS), std.dtype)
    v = model.sensor_noise.sample(sensor_key, (PATHS, *model.output_shape)).T.astype(std.dtype)
    return jax.lax.map(lambda std: quantile_of_size(std[..., None] * normal + v, level), std)


@trees.compiled
def _through_gap(
    estimator: Estimator, state: State, u: Float[Array, "steps inputs"]
) -> tuple[Outputs, Outlook | None, Outputs | None]:
    model = estimator.model
    take = live.Driver(algorithm_of(estimator))
    missing = jnp.full(model.output_shape, jnp.nan, u.dtype)

    def step(state: State, u: Array) -> tuple[State, Estimate]:
        return take(live.Half.BOTH, state, missing, u, 1.0)

    estimates = jax.lax.scan(step, state, u)[1]
    covariance = getattr(estimates, "covariance", None)
    if covariance is None or covariance.shape[1:] != (model.order, model.order):
        return estimates.prediction, None, estimates.std
    return estimates.prediction, Outlook(estimates.x[0], GaussianError(covariance[0])), None
