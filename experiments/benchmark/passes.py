"""What gaps, gradients and a long horizon cost, in passes of the same estimator over complete data at N = 12."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmhe
from experiments import models, report
from experiments.benchmark.contests import ROUNDS, Ratio, alternately, verdict
from experiments.benchmark.ratios import HORIZON, INFLUENCE, MODEL, compiled
from experiments.timing import Job


class Comparison(NamedTuple):
    name: str
    target: float  #: the most plain passes that the job should take
    samples: int
    plain_pass: Job
    job: Job


def _with_gaps(y: np.ndarray) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(y.shape) < 0.02, np.nan, y)


def _statsmodels_pass(y: np.ndarray) -> Job:
    """Its compiled filter alone takes all runs as one series, and stores no more than it must."""
    order = MODEL.order
    kalman = SARIMAX(y.ravel(), order=(order, 0, order))
    kalman.update(np.r_[-np.asarray(MODEL.a[1:]), MODEL.c[1:], 1])
    return kalman.ssm.loglike


def _gradient(estimator: jaxmhe.Estimator, y: np.ndarray, u: np.ndarray) -> Job:
    def loss(estimator: jaxmhe.Estimator, y: jax.Array, u: jax.Array) -> jax.Array:
        return (jax.vmap(estimator.filter)(y, u).y ** 2).mean()

    return partial(jax.jit(jax.grad(loss)), estimator, jnp.asarray(y), jnp.asarray(u))


def comparisons() -> Iterator[Comparison]:
    y, u = models.record(MODEL, (5000, 200))
    plain = compiled(INFLUENCE, "y", y, u)
    y_with_gaps = _with_gaps(y)
    with_gaps = compiled(INFLUENCE, "y", y_with_gaps, u)
    name = "IF with 2% gaps, 5,000 runs × 200, in passes of statsmodels' Kalman filter"
    yield Comparison(name, 1 / 3, y.size, _statsmodels_pass(y_with_gaps), with_gaps)
    yield Comparison("IF's gradient in all parameters, 5,000 runs × 200", 5, y.size, plain, _gradient(INFLUENCE, y, u))

    exact = jaxmhe.ExactMHE(MODEL, HORIZON)
    y = y[:500]
    u = u[:500]
    plain = compiled(exact, "y", y, u)
    with_gaps = compiled(exact, "y", _with_gaps(y), u)
    yield Comparison("exact with 2% gaps, 500 runs × 200", 3, y.size, plain, with_gaps)

    y, u = models.record(MODEL, 50_000)
    plain = partial(exact.filter, y, u)
    with_gaps = partial(exact.filter, _with_gaps(y), u)
    long_horizon = partial(jaxmhe.ExactMHE(MODEL, 120).filter, y, u)
    yield Comparison("exact with 2% gaps, a series of 50,000", 3, y.size, plain, with_gaps)
    yield Comparison("exact at N = 120, the same series", 12, y.size, plain, long_horizon)


def main() -> None:
    rows = []
    for comparison in comparisons():
        plain_times, job_times = alternately(comparison.plain_pass, comparison.job)
        passes = Ratio.of(job_times, plain_times)
        per_sample = [f"{np.median(times) / comparison.samples:,.0f}" for times in (plain_times, job_times)]
        outcome = verdict(comparison.target, passes.median <= comparison.target)
        rows.append([comparison.name, *per_sample, passes, outcome])
    header = ["job", "plain pass, ns", "job, ns", "passes", "target"]
    report.table("passes", f"Time per sample, and the median ratio of {ROUNDS} alternating rounds", header, rows)
