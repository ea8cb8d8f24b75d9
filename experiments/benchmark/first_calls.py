"""The first call of an estimator in Python, which traces and compiles it, in units of IF's first call."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxmhe
from experiments import models, report
from experiments.benchmark.contests import verdict
from experiments.nonlinear import plants as reactors
from experiments.timing import Job, seconds
from experiments.tracking import plants as tracking

ROUNDS = 3


class Call(NamedTuple):
    name: str
    goal: float | None  #: the most that it should take
    job: Job


def calls() -> Iterator[Call]:
    model = models.example1()
    y, u = models.record(model, 200)
    yield Call("IF", None, partial(jaxmhe.InfluenceMHE(model, 12).filter, y, u))
    yield Call("exact ARMAX", 2, partial(jaxmhe.ExactMHE(model, 12).filter, y, u))

    model = tracking.tracker(4, 2)
    y = tracking.spikes_and_jumps(np.random.default_rng(0), 1).y[0, :200]
    speed_limits = [None, None, -5, -5], [None, None, 5, 5]
    for name, goal, method in (
        ("Kalman, state space", None, jaxmhe.KalmanFilter(model, 1.0).filter),
        ("linear MHE", None, jaxmhe.StateSpaceMHE(model, 10, 1.0).filter),
        ("linear MHE with bounds", 4, jaxmhe.StateSpaceMHE(model, 10, 1.0, speed_limits).filter),
    ):
        yield Call(name, goal, partial(method, y, x0=tracking.X0))

    plant = reactors.REVERSIBLE
    y = plant.runs(1, spikes=True).y[0]
    yield Call("nonlinear MHE", 5, partial(plant.mhe(reactors.NU).filter, y, x0=plant.x0))
    yield Call("nonlinear smoother", None, partial(plant.mhe(reactors.NU).smooth, y, x0=plant.x0))


def _first_seconds(job: Job) -> float:
    jax.clear_caches()
    return seconds(job)


def main() -> None:
    all_calls = list(calls())
    times = np.array([[_first_seconds(call.job) for call in all_calls] for _ in range(ROUNDS)])
    ratios = np.median(times / times[:, :1], axis=0)
    rows = [
        [call.name, f"{time:.1f}", f"{ratio:.2f}", verdict(call.goal, ratio <= call.goal) if call.goal else ""]
        for call, time, ratio in zip(all_calls, np.median(times, axis=0), ratios, strict=True)
    ]
    header = ["estimator", "seconds", "times IF's", "target"]
    report.table("first-calls", f"The first call, as the median of {ROUNDS} rounds", header, rows)
