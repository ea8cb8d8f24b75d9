"""The driver for a whole record: it runs the observer, and adds the estimator's corrections."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe import checks, observer, series
from jaxmhe.blocks import on_cpu
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.tiles import Columns, Filter, StateAt, tiled
from jaxmhe.model import ARMAX

if TYPE_CHECKING:
    from jaxmhe.estimators.base import Corrections, Estimator

Parameters = tuple["Estimator", Array | None]  #: with its fixed gains, if they apply


class Observation(NamedTuple):
    """The observer's run through a record."""

    states: Float[Array, "time state"]
    output: Float[Array, " time"]
    residuals: Float[Array, " time"]


@partial(jax.jit, static_argnames="gaps")
def filter_record(
    estimator: "Estimator",
    y: Float[Array, " time"],
    u: Float[Array, "time inputs"],
    x0: Float[Array, " state"],
    gaps: bool | None,
) -> Any:
    """`gaps` is None if that is not known until the program runs."""
    estimator = checks.in_precision(estimator, y.dtype)
    columns = jax.lax.optimization_barrier(tuple(u[:, j] for j in range(u.shape[1])))  # or a branch would copy u

    def run(function: Filter, gains: Array | None) -> Estimate:
        span = estimator._span()
        if span is None or not estimator._linear or not on_cpu():
            return function((estimator, gains), y, columns, x0)[0]
        return tiled(function, span, (estimator, gains), y, columns, x0)

    return series.by_gaps(
        gaps, (y, x0, *columns), lambda: run(_with_gaps, None), lambda: run(_complete, estimator._fixed_gains(len(y)))
    )


def observation(model: ARMAX, y: Array, u: Array, x0: Array, observed: Bool[Array, " time"] | None) -> Observation:
    u, level = observer.known_part(model, u)
    states, residuals = observer.observe(model, y - level, u, x0, observed)
    return Observation(states, y - residuals if observed is None else states[:, 0] + level, residuals)


def corrected(estimator: "Estimator", y: Array, seen: Observation, found: "Corrections") -> Estimate:
    output, prediction = seen.output + found.output, seen.output + jnp.pad(found.next_output[:-1], (1, 0))
    report = found.report | {"converged": found.report.get("converged", True) & jnp.isfinite(output)}
    return estimator._estimate(seen.states + found.states, output, prediction, y - prediction, **report)


def _complete(parameters: Parameters, y: Array, columns: Columns, x0: Array) -> tuple[Estimate, StateAt]:
    (estimator, gains), u = parameters, _side_by_side(columns, y)
    model, seen = estimator.model, observation(estimator.model, y, u, x0, None)
    if gains is None:
        found = estimator._corrections(seen.residuals, None)
    else:
        found = estimator._apply_gains(gains, seen.residuals)

    def state_at(sample: Any) -> Array:
        """From the n samples before it, so that the compiler can still drop the other states."""
        recent = partial(jax.lax.dynamic_slice_in_dim, start_index=sample - model.order, slice_size=model.order)
        centred, level = observer.known_part(model, _side_by_side(tuple(map(recent, columns)), recent(y)))
        return observer.state_after(model, recent(y) - level, centred, recent(seen.residuals))

    return corrected(estimator, y, seen, found), state_at


def _with_gaps(parameters: Parameters, y: Array, columns: Columns, x0: Array) -> tuple[Estimate, StateAt]:
    """A traced input or start that is not finite spoils the rest of its run.

    It is kept out of the arithmetic, so that the gradients of other runs stay finite.
    """
    estimator, u, observed = parameters[0], _side_by_side(columns, y), jnp.isfinite(y)
    usable, sound_start = jnp.isfinite(u), jnp.isfinite(x0).all()
    u, x0 = jnp.where(usable, u, estimator.model.u_offset), jnp.where(sound_start, x0, 0)
    seen = observation(estimator.model, y, u, x0, observed)
    estimate = corrected(estimator, y, seen, estimator._corrections(seen.residuals, observed))
    spoilt = ~sound_start | (~usable.all() & (jnp.arange(len(y)) >= usable.all(1).argmin()))
    estimate = dataclasses.replace(
        estimate,
        x=jnp.where(spoilt[:, None], jnp.nan, estimate.x),
        **{name: jnp.where(spoilt, jnp.nan, getattr(estimate, name)) for name in ("y", "prediction", "residual")},
        converged=estimate.converged & ~spoilt & ~jnp.isinf(y),
    )
    return estimate, lambda sample: jnp.where(spoilt[sample], jnp.nan, seen.states[sample])


def _side_by_side(columns: Columns, y: Array) -> Float[Array, "time inputs"]:
    return jnp.stack(columns, 1) if columns else jnp.zeros((len(y), 0), y.dtype)
