"""How a study calls estimators, metrics and controllers on one run.

A checkpoint holds digests of what these calls trace to, so their operations must stay as they are.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxmhe.arguments import checks
from jaxmhe.estimators import seasonal, users
from jaxmhe.estimators.base import Estimator, algorithm_of
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import Sample
from jaxmhe.models.protocol import Model
from jaxmhe.models.simulation import Run
from jaxmhe.studies.options import AnyEstimator, Controller, Metric


def apply_estimator(
    estimator: AnyEstimator,
    y: Float[Array, "steps *outputs"],
    u: Float[Array, "steps inputs"],
    gaps: bool | None = None,
    x0: Float[Array, " state"] | None = None,
) -> Estimate:
    """Estimate one run, with an `Estimator` or a plain function. `gaps=False` promises that y has none."""
    if not isinstance(estimator, Estimator):
        return as_estimate(estimator(y, u), y)
    model = estimator.model
    start = start_of(model, x0, y.dtype)
    measurements = y.reshape(len(y), *model.output_shape)
    profile = None if model.season is None else model.season.over(len(y)).astype(y.dtype)
    measurements = measurements if profile is None else measurements - profile
    estimate = algorithm_of(estimator).filter(Sample(measurements, u[:, : model.inputs]), start, gaps, None)
    return in_shape_of(y, estimate if profile is None else seasonal.restored(estimate, profile))


def start_of(model: Model, x0: Float[Array, " state"] | None, dtype: DTypeLike) -> Float[Array, " state"]:
    """An estimator starts from 0, or with a state-space model from `x0`. Any further states get their usual start."""
    if model.is_innovation_form:
        return jnp.zeros(model.order, dtype)
    return model.completed_start(jnp.zeros(0, dtype) if x0 is None or len(x0) > model.order else x0)


def as_estimate(returned: Estimate | ArrayLike, y: Float[Array, "steps *outputs"]) -> Estimate:
    """Complete what a function returns. If that is only ŷ, it is the state too, and there is no prediction."""
    if not isinstance(returned, Estimate):
        output = jnp.asarray(returned)
        unknown = jnp.full_like(y, jnp.nan)
        state = output if y.ndim > 1 else output[..., None]
        returned = Estimate(state, output, unknown, unknown, jnp.isfinite(output))
    return jax.tree.map(jnp.asarray, returned)


def in_shape_of(y: Array, estimate: Estimate) -> Estimate:
    """A state-space model with one sensor and an ARMAX model can share a study, but differ in the shape of y."""
    fields = {name: getattr(estimate, name) for name in ("y", "prediction", "residual", "std")}
    reshaped = {name: value.reshape(y.shape) for name, value in fields.items() if value is not None}
    return dataclasses.replace(estimate, **reshaped)


def first_step(estimator: Estimator, sample: Sample) -> tuple[PyTree, Estimate]:
    """Start and take one sample. The start depends on the sample, so that its code is in the trace too."""
    estimator = checks.in_precision(estimator, sample.y.dtype)
    x0 = jnp.full(estimator.model.order, sample.y.sum() if sample.y.ndim else sample.y)
    return users.take(estimator, users.start(estimator, x0), sample)


def apply_metric(metric: Metric, run: Run, estimate: Estimate) -> Array:
    return jnp.asarray(metric(run, estimate))


def apply_controller(controller: Controller, k: Int[Array, ""], estimate: Estimate) -> Array:
    return jnp.asarray(controller(k, estimate))
