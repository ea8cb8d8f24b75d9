"""What gaps, gradients and a long horizon cost, in passes of the same estimator over complete data at N = 12."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments import models, report
from experiments.benchmark.ratios import HORIZON, INFLUENCE, MODEL, ROUNDS, alternately, compiled

Job = Callable[[], Any]


def _with_gaps(y: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(y.shape) < 0.02, np.nan, y)


def _gradient(estimator: jaxmhe.Estimator, y: np.ndarray, u: np.ndarray) -> Job:
    def loss(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> jax.Array:
        return (jax.vmap(estimator.filter)(y, u).y ** 2).mean()

    return partial(jax.jit(jax.grad(loss)), estimator, jnp.asarray(y), jnp.asarray(u))


def jobs() -> Iterator[tuple[str, float, int, Job, Job]]:
    """Each has a name, a goal, a count of samples, the plain pass and the job itself."""
    y, u = models.record(MODEL, (5000, 200))
    plain = compiled(INFLUENCE, "y", y, u)
    yield "IF with 2% gaps, 5,000 runs × 200", 20, y.size, plain, compiled(INFLUENCE, "y", _with_gaps(y), u)
    yield "IF's gradient in all parameters, 5,000 runs × 200", 5, y.size, plain, _gradient(INFLUENCE, y, u)

    exact, y, u = jaxmhe.ExactMHE(MODEL, HORIZON), y[:500], u[:500]
    plain, gaps = (compiled(exact, "y", part, u) for part in (y, _with_gaps(y)))
    yield "exact with 2% gaps, 500 runs × 200", 2.5, y.size, plain, gaps
    y, u = models.record(MODEL, 50_000)
    plain = partial(exact.filter, y, u)
    yield "exact with 2% gaps, a series of 50,000", 2.5, y.size, plain, partial(exact.filter, _with_gaps(y), u)
    yield "exact at N = 120, the same series", 12, y.size, plain, partial(jaxmhe.ExactMHE(MODEL, 120).filter, y, u)


def main() -> None:
    rows = []
    for name, goal, samples, plain, job in jobs():
        times = 1e9 * alternately(plain, job) / samples
        low, middle, high = np.percentile(times[:, 1] / times[:, 0], (0, 50, 100))
        spent, verdict = (f"{value:,.0f}" for value in np.median(times, 0)), "met" if middle <= goal else "missed"
        rows.append([name, *spent, f"{middle:.3g} ({low:.3g} to {high:.3g})", f"{goal:g}, {verdict}"])
    header = ["job", "plain pass, ns", "job, ns", "passes", "target"]
    report.table("passes", f"Time per sample, and the median ratio of {ROUNDS} alternating rounds", header, rows)
