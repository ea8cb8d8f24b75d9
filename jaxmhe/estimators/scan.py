"""The definition of `filter`: a scan of the estimator's step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmhe import checks
from jaxmhe.engine import trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.recursion import scan
from jaxmhe.estimators.estimate import Estimate, Sample
from jaxmhe.models.armax import ARMAX


@trees.compiled
def filter_by_scan(estimator: Any, y: Array, u: Array, x0: Array, length: Length = None) -> Any:
    def run(estimator: Any, y: Array, u: Array, x0: Array) -> Any:
        return scan(start, take, estimator, x0, Sample(y, u), length)[1]

    return guarded(run, checks.in_precision(estimator, y.dtype), y, u, x0)


@trees.compiled
def take(estimator: Any, memory: Any, sample: Sample) -> tuple[Any, Any]:
    found = estimator.take(memory, sample)
    if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Estimate)):
        raise ValueError(f"{type(estimator).__name__}.take must return its memory and a jaxmhe.Estimate.")
    memory, estimate = jax.tree.map(jnp.asarray, found)
    if estimate.x.ndim != 1 or estimate.y.ndim or estimate.prediction.ndim or estimate.residual.ndim:
        raise ValueError(f"{type(estimator).__name__}.take must estimate x as a vector, and the rest as scalars.")
    return memory, dataclasses.replace(estimate, converged=estimate.converged & jnp.isfinite(estimate.y))


def start(estimator: Any, x0: Array) -> Any:
    """The first memory, in the types that a step leaves it in."""
    memory = jax.tree.map(jnp.asarray, estimator.start(x0))
    after = take.result_shapes(estimator, memory, Sample(x0[0], estimator.model.u_offset))[0]
    if (before := jax.tree.map(jnp.shape, memory)) != (later := jax.tree.map(jnp.shape, after)):
        raise ValueError(f"{type(estimator).__name__}.take must keep the shapes of its memory, {before}, not {later}.")
    return jax.tree.map(lambda part, like: part if part.dtype == like.dtype else part.astype(like.dtype), memory, after)


def usable(model: ARMAX, y: Array, u: Array) -> Sample:
    """Traced values cannot be refused. Those that are not finite stay out of the arithmetic, and so of gradients."""
    return Sample(jnp.where(jnp.isinf(y), jnp.nan, y), jnp.where(jnp.isfinite(u), u, model.u_offset))


def guarded(form: Callable[..., Any], estimator: Any, y: Array, u: Array, x0: Array) -> Any:
    """`form(estimator, y, u, x0)`, where an input or a start that is not finite spoils the rest of its own run only."""
    sound, sound_start = jnp.isfinite(u).all(1), jnp.isfinite(x0).all()
    found = form(estimator, *usable(estimator.model, y, u), jnp.where(sound_start, x0, 0))
    spoilt = ~sound_start | (jnp.arange(len(y)) >= jnp.where(sound, len(y), jnp.arange(len(y))).min())
    lost = {name: jnp.where(spoilt, jnp.nan, getattr(found, name).T).T for name in ("x", "y", "prediction", "residual")}
    return dataclasses.replace(found, **lost, converged=found.converged & ~spoilt & ~jnp.isinf(y))
