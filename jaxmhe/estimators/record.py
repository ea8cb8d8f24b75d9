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
from jaxmhe.estimators.tiles import tiled

if TYPE_CHECKING:
    from jaxmhe.estimators.base import Estimator


@partial(jax.jit, static_argnames="gaps")
def filter_record(
    estimator: "Estimator",
    y: Float[Array, " time"],
    u: Float[Array, "time inputs"],
    x0: Float[Array, " state"],
    gaps: bool | None,
) -> Any:
    estimator = checks.in_precision(estimator, y.dtype)
    shape, u = u.shape, u[:, 0] if u.shape[1] == 1 else u  # a branch would copy an operand whose last axis has length 1

    def complete() -> Estimate:
        gains, span = estimator._fixed_gains(len(y)), estimator._span()
        if gains is None or span is None or not on_cpu():
            return _run((estimator, gains), y, u, x0)[0]
        return tiled(_run, span, (estimator, gains), y, u, x0)

    def with_gaps() -> Estimate:
        # A traced input that is not finite spoils the rest of its run. It is kept out of the arithmetic, so that the
        # gradients of other runs stay finite.
        usable = jnp.isfinite(u).reshape(shape)
        held = jnp.where(usable, u.reshape(shape), estimator.model.u_offset)
        estimate, _ = _run((estimator, None), y, held, x0, jnp.isfinite(y))
        spoilt = ~usable.all() & (jnp.arange(len(y)) >= usable.all(1).argmin())
        return dataclasses.replace(
            estimate,
            x=jnp.where(spoilt[:, None], jnp.nan, estimate.x),
            **{name: jnp.where(spoilt, jnp.nan, getattr(estimate, name)) for name in ("y", "prediction", "residual")},
            converged=estimate.converged & ~spoilt & ~jnp.isinf(y),
        )

    return series.by_gaps(gaps, y, u, with_gaps, complete)


def _run(
    parameters: tuple["Estimator", Array | None],
    y: Array,
    u: Array,
    x0: Array,
    observed: Bool[Array, " time"] | None = None,
) -> tuple[Estimate, Float[Array, "time state"]]:
    """The estimate, and the observer's states as they are after the first n samples, for the next tile."""
    estimator, gains = parameters
    u, level = observer.known_part(estimator.model, u.reshape(len(y), estimator.model.inputs))
    states, residuals = observer.observe(estimator.model, y - level, u, x0, observed)
    found = estimator._corrections(residuals, observed) if gains is None else estimator._apply_gains(gains, residuals)
    base = y - residuals if observed is None else states[:, 0] + level
    output, prediction = base + found.output, base + jnp.pad(found.next_output[:-1], (1, 0))
    report = found.report | {"converged": found.report.get("converged", True) & jnp.isfinite(output)}
    later = observer.later_states(estimator.model, y - level, u, residuals) if gains is not None else states
    return estimator._estimate(states + found.states, output, prediction, y - prediction, **report), later
