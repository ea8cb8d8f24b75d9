"""The driver for a whole record: it runs the observer, and adds the estimator's corrections."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe import checks, observer, series
from jaxmhe.blocks import on_cpu
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.tiles import Columns, Filter, tiled

if TYPE_CHECKING:
    from jaxmhe.estimators.base import Estimator

Parameters = tuple["Estimator", Array | None]  #: with its fixed gains, if they apply


@partial(jax.jit, static_argnames="gaps")
def filter_record(
    estimator: "Estimator",
    y: Float[Array, " time"],
    u: Float[Array, "time inputs"],
    x0: Float[Array, " state"],
    gaps: bool | None,
) -> Any:
    estimator = checks.in_precision(estimator, y.dtype)
    columns = jax.lax.optimization_barrier(tuple(u[:, j] for j in range(u.shape[1])))  # or a branch would copy u

    def run(function: Filter, gains: Array | None) -> Estimate:
        span = estimator._span()
        if span is None or not estimator._linear or not on_cpu():
            return function((estimator, gains), y, columns, x0)[0]
        return tiled(function, span, (estimator, gains), y, columns, x0)

    return series.by_gaps(
        gaps, (y, *columns), lambda: run(_with_gaps, None), lambda: run(_estimate, estimator._fixed_gains(len(y)))
    )


def _with_gaps(parameters: Parameters, y: Array, u: Columns, x0: Array) -> tuple[Estimate, Float[Array, "time state"]]:
    """A traced input that is not finite spoils the rest of its run.

    It is kept out of the arithmetic, so that the gradients of other runs stay finite.
    """
    offsets = parameters[0].model.u_offset
    held = tuple(jnp.where(jnp.isfinite(column), column, offsets[j]) for j, column in enumerate(u))
    estimate, states = _estimate(parameters, y, held, x0, jnp.isfinite(y))
    usable = jnp.isfinite(sum((0 * column for column in u), jnp.zeros_like(y)))
    spoilt = ~usable.all() & (jnp.arange(len(y)) >= usable.argmin())
    estimate = dataclasses.replace(
        estimate,
        x=jnp.where(spoilt[:, None], jnp.nan, estimate.x),
        **{name: jnp.where(spoilt, jnp.nan, getattr(estimate, name)) for name in ("y", "prediction", "residual")},
        converged=estimate.converged & ~spoilt & ~jnp.isinf(y),
    )
    return estimate, jnp.where(spoilt[:, None], jnp.nan, states)


def _estimate(
    parameters: Parameters, y: Array, u: Columns, x0: Array, observed: Bool[Array, " time"] | None = None
) -> tuple[Estimate, Float[Array, "time state"]]:
    """The estimate, and the observer's states as they are after the first n samples, for the next tile."""
    estimator, gains = parameters
    inputs, level = observer.known_part(estimator.model, jnp.stack(u, 1) if u else jnp.zeros((len(y), 0), y.dtype))
    states, residuals = observer.observe(estimator.model, y - level, inputs, x0, observed)
    found = estimator._corrections(residuals, observed) if gains is None else estimator._apply_gains(gains, residuals)
    base = y - residuals if observed is None else states[:, 0] + level
    output, prediction = base + found.output, base + jnp.pad(found.next_output[:-1], (1, 0))
    report = found.report | {"converged": found.report.get("converged", True) & jnp.isfinite(output)}
    later = observer.later_states(estimator.model, y - level, inputs, residuals).T if gains is not None else states
    return estimator._estimate(states + found.states, output, prediction, y - prediction, **report), later
