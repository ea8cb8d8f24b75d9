"""Solving the windows of a long record on all the cores of a CPU.

A compiled loop runs on about one core. Called from plain Python, a costly estimator therefore solves stretches of the
record in several threads. The stretches have one length, so records of all lengths share the compiled solver.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmhe import checks
from jaxmhe.blocks import block_width, in_threads, on_cpu
from jaxmhe.estimators import record

if TYPE_CHECKING:
    from jaxmhe.estimators.base import Corrections
    from jaxmhe.estimators.horizon import HorizonEstimator


def filter_in_stretches(
    estimator: "HorizonEstimator", horizon: int, y: Array, u: Array, x0: Array, gaps: bool | None
) -> Any:
    """The same as `filter_record`, which it leaves short or traced records to."""
    length = max(block_width(horizon, 2**17), 8 * horizon)
    if len(y) <= length or not on_cpu() or checks.is_traced(estimator, y, u, x0):
        return record.filter_record(estimator, y, u, x0, gaps)
    seen = _observe(estimator, y, u, x0, gaps)
    if checks.is_traced(seen):  # the data are constants of a function that is being compiled
        return record.filter_record(estimator, y, u, x0, gaps)
    margins = horizon - 1, -len(y) % length
    residuals, present = np.pad(np.asarray(seen.residuals), margins), np.pad(np.isfinite(np.asarray(y)), margins)

    def solve(start: int) -> "Corrections":
        part = slice(start, start + horizon - 1 + length)
        found = _solve(estimator, residuals[part], present[part], horizon, gaps)
        return jax.tree.map(lambda array: np.asarray(array)[: len(y) - start], found)

    found = jax.tree.map(lambda *parts: np.concatenate(parts), *in_threads(solve, range(0, len(y), length)))
    return _corrected(estimator, y, seen, found)


@partial(jax.jit, static_argnames="gaps")
def _observe(estimator: "HorizonEstimator", y: Array, u: Array, x0: Array, gaps: bool) -> record.Observation:
    model = checks.in_precision(estimator.model, y.dtype)
    return record.observation(model, y, u, x0, jnp.isfinite(y) if gaps else None)


@partial(jax.jit, static_argnames=("horizon", "gaps"))
def _solve(estimator: "HorizonEstimator", residuals: Array, present: Array, horizon: int, gaps: bool) -> "Corrections":
    return checks.in_precision(estimator, residuals.dtype)._slide_over(residuals, present, horizon, gaps)


_corrected = jax.jit(record.corrected)
