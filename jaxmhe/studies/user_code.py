"""How a study calls the user's estimators, metrics and noise. Each is traced on shapes alone, before any run is made.

The functions that go to `Part.digest` are part of the checkpoint's format: their operations must stay as they are.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.engine import platform, trees
from jaxmhe.estimators import users
from jaxmhe.estimators.base import Estimator, algorithm_of, has_built_in_step
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import Sample
from jaxmhe.models import simulation
from jaxmhe.models.protocol import Model
from jaxmhe.models.samplers import Distribution, Sampler
from jaxmhe.models.simulation import Run
from jaxmhe.studies.digests import NO_CODE, Digest
from jaxmhe.studies.layout import Shape
from jaxmhe.studies.parts import Part

AnyEstimator = Estimator | Callable[[Array, Array], Estimate | ArrayLike]
Metric = Callable[[Run, Estimate], ArrayLike]


class TracedEstimator(NamedTuple):
    digest: Digest  #: of the user's code in it
    estimate_shapes: Estimate


class TracedMetric(NamedTuple):
    part: Part[Metric]  #: with the digest of its code
    shapes: tuple[Shape, ...]  #: of its value for each estimator


def apply_estimator(
    estimator: AnyEstimator,
    y: Float[Array, "steps *outputs"],
    u: Float[Array, "steps inputs"],
    gaps: bool | None = None,
    x0: Float[Array, " state"] | None = None,
) -> Estimate:
    """Estimate one run, with an `Estimator` or a plain function. `gaps=False` promises that y has none."""
    if isinstance(estimator, Estimator):
        return _filter(estimator, y, u, gaps, x0)
    estimate = estimator(y, u)
    if not isinstance(estimate, Estimate):
        estimate = _bare_estimate(jnp.asarray(estimate), y)
    return jax.tree.map(jnp.asarray, estimate)


def _filter(estimator: Estimator, y: Array, u: Array, gaps: bool | None, x0: Array | None) -> Estimate:
    """Filter from 0, or with a state-space model from the data's `x0`. Any further states get their usual start."""
    model = estimator.model
    start = start_of(model, x0, y.dtype)
    measurements = y.reshape(len(y), *model.output_shape)
    estimate = algorithm_of(estimator).filter(Sample(measurements, u[:, : model.inputs]), start, gaps, None)
    return _in_shape_of(y, estimate)


def start_of(model: Model, x0: Float[Array, " state"] | None, dtype: DTypeLike) -> Float[Array, " state"]:
    if model.is_innovation_form:
        return jnp.zeros(model.order, dtype)
    return model.completed_start(jnp.zeros(0, dtype) if x0 is None or len(x0) > model.order else x0)


def _bare_estimate(output: Array, y: Array) -> Estimate:
    """The estimate of a function that gives only ŷ: that is its state, and it has no prediction."""
    unknown = jnp.full_like(y, jnp.nan)
    state = output if y.ndim > 1 else output[..., None]
    return Estimate(state, output, unknown, unknown, jnp.isfinite(output))


def _in_shape_of(y: Array, estimate: Estimate) -> Estimate:
    """A state-space model with one sensor and an ARMAX model can share a study, but differ in the shape of y."""
    fields = {name: getattr(estimate, name) for name in ("y", "prediction", "residual", "std")}
    reshaped = {name: value.reshape(y.shape) for name, value in fields.items() if value is not None}
    return dataclasses.replace(estimate, **reshaped)


def trace_estimator(name: str, part: Part, y: ShapeDtypeStruct, u: ShapeDtypeStruct) -> TracedEstimator:
    """Check that an estimator can be traced, and find the shapes of its estimate."""
    if isinstance(part.value, Estimator):
        return _trace_step(name, part, y)
    return _trace_function(name, part, y, u)


def _trace_step(name: str, part: Part[Estimator], y: ShapeDtypeStruct) -> TracedEstimator:
    estimator = part.value
    measurement = y.update(shape=estimator.model.output_shape)
    inputs = y.update(shape=(estimator.model.inputs,))
    sample = Sample(cast(Array, measurement), cast(Array, inputs))
    is_ours = has_built_in_step(estimator)
    # In a job, our solvers' loops are not traced until they are compiled.
    with checks.tracing(f"The estimator {name!r}"), platform.tracing_job() if is_ours else contextlib.nullcontext():
        digest = Digest(estimator.model.code_digest) if is_ours else part.digest(_first_step, sample)
        one_step = jax.eval_shape(lambda part, sample: _first_step(part.value, sample)[1], part, sample)
    all_steps = jax.tree.map(lambda field: ShapeDtypeStruct((y.shape[0], *field.shape), field.dtype), one_step)
    return TracedEstimator(digest, trees.shapes(jax.eval_shape(_in_shape_of, y, all_steps)))


def _first_step(estimator: Estimator, sample: Sample) -> tuple[PyTree, Estimate]:
    """Start and take one sample. The start depends on the sample, so that its code is in the trace too."""
    estimator = checks.in_precision(estimator, sample.y.dtype)
    x0 = jnp.full(estimator.model.order, sample.y.sum() if sample.y.ndim else sample.y)
    return users.take(estimator, users.start(estimator, x0), sample)


def _trace_function(name: str, part: Part, y: ShapeDtypeStruct, u: ShapeDtypeStruct) -> TracedEstimator:
    with checks.tracing(f"The estimator {name!r}, called as f(y, u),"):
        estimate = jax.eval_shape(lambda part, y, u: apply_estimator(part.value, y, u), part, y, u)
        digest = part.digest(apply_estimator, y, u)
    outputs_fit = estimate.y.shape == estimate.prediction.shape == y.shape
    states_fit = estimate.x.shape[:-1] == y.shape[:1]
    if not (outputs_fit and states_fit) or estimate.y.dtype.kind == "c":
        raise ValueError(
            f"The estimator {name!r} must give real ŷ of shape {y.shape}, or an Estimate with a row for each step. "
            f"It gives {estimate.y.dtype} of shape {estimate.y.shape}."
        )
    return TracedEstimator(digest, trees.shapes(estimate))


def apply_metric(metric: Metric, run: Run, estimate: Estimate) -> Array:
    return jnp.asarray(metric(run, estimate))


def trace_metric(name: str, metric: Metric, run: Run, estimates: Mapping[int, Estimate]) -> TracedMetric:
    """Check a metric on the shapes of a run and of each estimator's estimate, which are given by its index."""
    part = Part.of(metric)
    digest = NO_CODE
    values: dict[Estimate, ShapeDtypeStruct] = {}
    with checks.tracing(f"The metric {name!r}, which must take (run, estimate) and give one array,"):
        for estimate in dict.fromkeys(estimates.values()):
            values[estimate] = jax.eval_shape(partial(apply_metric, metric), run, estimate)
            digest = digest.joined(part.digest(apply_metric, run, estimate))
    if any(value.dtype.kind == "c" for value in values.values()):
        raise ValueError(f"The metric {name!r} must give real numbers, not complex ones.")
    shapes = tuple(values[estimates[index]].shape for index in range(len(estimates)))
    return TracedMetric(part.with_digest(digest), shapes)


def trace_noise(noise: Sampler, key: ShapeDtypeStruct, shape: Shape) -> Part[Sampler]:
    """Check that the noise can be drawn. A user's function gets the digest of its code."""
    part = Part.of(noise)
    draw = partial(simulation.noise_of, shape=shape)
    jax.eval_shape(lambda part, key: draw(part.value, key), part, key)
    if isinstance(noise, Distribution):
        return part
    with checks.tracing("The function given as noise"):
        return part.with_digest(part.digest(draw, key))
