"""The errors of the estimators on one block of runs, and their reduction to moments and histograms."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmhe.engine.linalg import once
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.angles import Periods, whole_turns
from jaxmhe.models.polynomials import padded
from jaxmhe.models.simulation import Run
from jaxmhe.studies import consistency, histograms
from jaxmhe.studies.consistency import Consistency
from jaxmhe.studies.groups import Group
from jaxmhe.studies.layout import ALL_FIELDS, Gives, Quantity, TableLayout, Tables
from jaxmhe.studies.moments import as_columns, block_moments, has_finite_sum
from jaxmhe.studies.plan import Plan


class BlockErrors(NamedTuple):
    """The errors of one estimator on one block, or along a first axis those of several."""

    moments: Float[Array, "*estimator field quantity column"]
    consistency: Consistency
    squared_errors: Float[Array, "*estimator run column"]
    scores: Float[Array, "*estimator run score"]
    kept: Bool[Array, "*estimator run"]  #: the run belongs to the study, and its estimate is finite


def measure(
    plan: Plan,
    group: Group,
    gives: Gives,
    runs: Run,
    estimates: Estimate,
    reference: Estimate | None,
    in_study: Bool[Array, " run"],
) -> BlockErrors:
    """Compare one estimator's estimates with the truth. A run that is not finite is left out of all its figures."""
    dtype = runs.y.dtype
    signal = once(as_columns(runs.signal))
    estimates = _in_same_turn(estimates, runs, plan.layout.wrap)
    output = once(as_columns(estimates.y).astype(dtype))
    squared_errors = (output - signal) ** 2
    prediction_errors = once(jnp.abs(as_columns(estimates.prediction) - signal).astype(dtype))

    if group.function is None:
        kept = in_study & has_finite_sum(output + squared_errors + prediction_errors)
        has_prediction = kept
    else:  # a function need not predict
        kept = in_study & has_finite_sum(output + squared_errors)
        has_prediction = kept & jnp.isfinite(prediction_errors.sum(1))

    moments = {
        Quantity.ESTIMATE: block_moments(output, kept),
        Quantity.SQUARED_ERROR: block_moments(squared_errors, kept, highest_power=2),
        Quantity.SQUARED_DISTANCE: jnp.zeros_like(output[:1]),
        Quantity.ABSOLUTE_PREDICTION_ERROR: block_moments(prediction_errors, has_prediction, highest_power=2),
    }
    if reference is not None:
        distances = jnp.tile(_squared_distances(estimates, reference).astype(dtype), plan.layout.outputs)
        has_distance = kept & jnp.isfinite(distances.sum(1))
        moments[Quantity.SQUARED_DISTANCE] = block_moments(distances, has_distance, highest_power=2)
    unconverged = jnp.tile(_unconverged(estimates, plan.layout.steps).astype(dtype), plan.layout.outputs)
    moments[Quantity.UNCONVERGED] = block_moments(unconverged, kept, highest_power=1)

    table = jnp.stack([padded(moments[quantity].T, ALL_FIELDS).T for quantity in Quantity], 1)
    return BlockErrors(
        moments=table,
        consistency=consistency.measure(plan.layout, gives, runs, estimates, kept, plan.error_unit),
        squared_errors=squared_errors,
        scores=_scores(plan.layout, group, runs, estimates, squared_errors),
        kept=kept,
    )


def tabulate(errors: BlockErrors, layout: TableLayout) -> Tables[Array]:
    """Reduce the errors of all estimators over the block's runs."""
    return Tables(
        moments=errors.moments.swapaxes(0, 1),
        scores=jax.vmap(_score_moments, out_axes=1)(errors.scores, errors.kept),
        pairs=_paired_differences(errors, layout),
        coverage=errors.consistency.coverage.swapaxes(0, 1),
        state_errors=errors.consistency.state_errors.swapaxes(0, 1),
        nees=errors.consistency.nees.swapaxes(0, 1),
    )


def _in_same_turn(estimates: Estimate, runs: Run, wrap: Periods) -> Estimate:
    """Give each estimate of an angle the whole turns that bring it nearest to the truth."""
    if wrap is None:
        return estimates
    y = estimates.y - whole_turns(estimates.y - runs.signal, wrap)
    prediction = estimates.prediction - whole_turns(estimates.prediction - runs.signal, wrap)
    return dataclasses.replace(estimates, y=y, prediction=prediction)


def _squared_distances(first: Estimate, second: Estimate) -> Float[Array, "run steps"]:
    """The squared distance between the states, or between the outputs if an estimate is a bare ŷ with no prediction."""
    output_axes = tuple(range(2, first.prediction.ndim))
    is_bare = jnp.isnan(first.prediction + second.prediction).any(output_axes)
    between_outputs = ((first.y - second.y) ** 2).sum(output_axes)
    order = max(first.x.shape[-1], second.x.shape[-1])
    between_states = ((padded(first.x, order) - padded(second.x, order)) ** 2).sum(-1)
    return jnp.where(is_bare, between_outputs, between_states)


def _unconverged(estimates: Estimate, steps: int) -> Bool[Array, "run steps"]:
    """A user's estimate may have one flag for a run, for each step, or for each step and output."""
    failed = ~estimates.converged.astype(bool)
    if failed.ndim > 2:
        failed = failed.any(2)
    return jnp.broadcast_to(failed.reshape(len(failed), -1), (len(failed), steps))


def _scores(
    layout: TableLayout, group: Group, runs: Run, estimates: Estimate, squared_errors: Float[Array, "run column"]
) -> Float[Array, "run score"]:
    """Each run's mean squared error, and then the entries of each metric."""
    scores = [squared_errors.mean(1, keepdims=True)]
    for metric, width in zip(group.metrics, layout.metric_widths, strict=True):
        values = jax.vmap(metric.__call__)(runs, estimates)
        entries = jax.lax.collapse(values[..., None], 1).astype(squared_errors.dtype)
        scores.append(padded(entries, width))
    return jnp.hstack(scores)


def _score_moments(scores: Float[Array, "run score"], kept: Bool[Array, " run"]) -> Float[Array, "field score"]:
    return block_moments(scores, kept[:, None] & jnp.isfinite(scores), highest_power=2)


def _paired_differences(errors: BlockErrors, layout: TableLayout) -> Float[Array, "field pair column+score"]:
    """Each difference is taken run by run. Formed from separate moments, a small one would be lost to rounding."""

    def difference(pair: Int[Array, " 2"]) -> Float[Array, "field column+score"]:
        first = jax.tree.map(lambda field: field[pair[0]], errors)
        second = jax.tree.map(lambda field: field[pair[1]], errors)
        kept = first.kept & second.kept
        at_each_step = block_moments(first.squared_errors - second.squared_errors, kept, highest_power=2)
        return jnp.hstack([at_each_step, _score_moments(first.scores - second.scores, kept)])

    pairs = np.array(layout.pairs, np.int32).reshape(-1, 2)
    return jax.lax.map(difference, pairs).swapaxes(0, 1)


def add_to_histograms(
    plan: Plan, errors: BlockErrors, counts: UInt32[Array, "series cell bin"]
) -> UInt32[Array, "series cell bin"]:
    layout = plan.layout
    by_output = errors.squared_errors.reshape(*errors.kept.shape, layout.outputs, layout.steps).swapaxes(1, 2)
    by_series = jax.lax.collapse(by_output / plan.error_unit**2, 0, 2)
    return histograms.add_errors(counts, by_series, errors.kept.repeat(layout.outputs, 0))
