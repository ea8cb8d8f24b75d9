"""The error of the states, and whether an estimator's error bars are honest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import factors, lanes, linalg
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.simulation import Run
from jaxmhe.studies.layout import VARIANCE_FIELDS, Gives, TableLayout
from jaxmhe.studies.moments import as_columns, block_moments, has_finite_sum

_REACH = 1.96  # of a 95% interval, in standard errors


class Consistency(NamedTuple):
    """Moments over a block's runs. A figure that the estimator does not have counts no runs."""

    coverage: Float[Array, "*estimator field column"]
    state_errors: Float[Array, "*estimator field steps*state"]
    nees: Float[Array, "*estimator field steps"]


def measure(
    layout: TableLayout,
    gives: Gives,
    runs: Run,
    estimates: Estimate,
    kept: Bool[Array, " run"],
    error_unit: Float[Array, ""],
) -> Consistency:
    """Judge one estimator. Any states that it has beyond the plant's are left out."""
    dtype = runs.y.dtype

    def moments(values: Float[Array, "run steps *rest"]) -> Float[Array, "field column"]:
        columns = values.reshape(len(values), -1).astype(dtype)
        return block_moments(columns, kept & has_finite_sum(columns), highest_power=2)

    widths = layout.columns, layout.order * layout.steps, layout.steps
    coverage, state_errors, nees = (jnp.zeros((VARIANCE_FIELDS, width), dtype) for width in widths)
    if gives.std:
        coverage = _share_moments(as_columns(_is_covered(runs.signal, estimates, error_unit)).astype(dtype), kept)
    if gives.states:
        x = estimates.x[..., : layout.order].astype(dtype)
        state_errors = moments((x - runs.x) ** 2)
        if gives.covariance:
            covariance = estimates.covariance[..., : layout.order, : layout.order].astype(dtype)  # pyright: ignore[reportAttributeAccessIssue]
            samples = jax.tree.map(lambda field: lanes.to_last(jax.lax.collapse(field, 0, 2)), (x, runs.x, covariance))
            nees = moments(lanes.vmap(_normalised_error)(*samples).reshape(len(x), layout.steps))
    return Consistency(coverage, state_errors, nees)


def _is_covered(signal: Float[Array, "*shape"], estimates: Estimate, unit: Float[Array, ""]) -> Bool[Array, "*shape"]:
    """An estimate that has become exact is covered, though rounding leaves an error where its `std` is 0."""
    assert estimates.std is not None
    reach = jnp.maximum(_REACH * estimates.std, _rounding(jnp.abs(signal) + unit))
    return jnp.abs(estimates.y - signal) <= reach


def _share_moments(flags: Float[Array, "run column"], kept: Bool[Array, " run"]) -> Float[Array, "field column"]:
    """The spread of zeros and ones follows from their mean."""
    runs, share = block_moments(flags, kept, highest_power=1)
    return jnp.stack([runs, share, runs * share * (1 - share)])


def _normalised_error(
    x: Float[Array, " state"], truth: Float[Array, " state"], covariance: Float[Array, "state state"]
) -> Float[Array, ""]:
    """Give (x̂ − x)ᵀ P⁻¹ (x̂ − x). A direction without variance adds nothing if it is right, and very much if not."""
    _, decorrelation, variances = factors.ldl(covariance)
    errors = linalg.dot(decorrelation, x - truth)
    lost_in_rounding = 4 * len(x) * jnp.finfo(x.dtype).eps * jnp.diagonal(covariance)
    least = lost_in_rounding + _rounding(jnp.abs(x) + jnp.abs(truth)) ** 2
    return jnp.where(errors == 0, 0, errors**2 / jnp.maximum(variances, least)).sum()


def _rounding(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Bound what a filter's rounding does to a value of this size: it spoils a quarter of the digits at most."""
    return size * float(jnp.finfo(size.dtype).eps) ** 0.75
