"""Solving the windows of a long record on all the cores of a CPU.

A compiled loop runs on about one core. Called from plain Python, a costly estimator therefore solves stretches of the
record in several threads. The stretches have one length, so records of all lengths share the compiled solver.
"""

import itertools
import math
from collections.abc import Iterator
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
    margins, missing = (horizon - 1, -len(y) % length), np.isnan(np.asarray(y))
    residuals, present = np.pad(np.asarray(seen.residuals), margins), np.pad(~missing, margins)
    starts = range(0, len(y), length)
    broken = {start: bool(missing[max(start - horizon + 1, 0) : start + length].any()) for start in starts}
    # A solver for the stretches without gaps is ten times as fast, and worth compiling too if they are the most.
    apart = not estimator._linear and sum(broken.values()) < len(starts) / 2

    def solve(start: int) -> "Corrections":
        part = slice(start, start + horizon - 1 + length)
        found = _solve(estimator, residuals[part], present[part], horizon, broken[start] if apart else gaps)
        return jax.tree.map(np.asarray, found)

    return _corrected(estimator, y, seen, _joined(in_threads(solve, starts), len(y)))


def _joined(parts: Iterator["Corrections"], time: int) -> "Corrections":
    """The first `time` samples of `parts`, copied as they come so that they are never all held twice."""
    first = next(parts)
    whole, start = jax.tree.map(lambda leaf: _aligned((time, *leaf.shape[1:]), leaf.dtype), first), 0
    for part in itertools.chain([first], parts):
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[start : start + len(leaf)] = leaf[: time - start]
        start += len(part.output)
    return whole


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX reads without making a copy."""
    space = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, space, -space.ctypes.data % 64)


@partial(jax.jit, static_argnames="gaps")
def _observe(estimator: "HorizonEstimator", y: Array, u: Array, x0: Array, gaps: bool) -> record.Observation:
    model = checks.in_precision(estimator.model, y.dtype)
    return record.observation(model, y, u, x0, jnp.isfinite(y) if gaps else None)


@partial(jax.jit, static_argnames=("horizon", "gaps"))
def _solve(estimator: "HorizonEstimator", residuals: Array, present: Array, horizon: int, gaps: bool) -> "Corrections":
    return checks.in_precision(estimator, residuals.dtype)._slide_over(residuals, present, horizon, gaps)


_corrected = jax.jit(record.corrected, donate_argnames="seen")
