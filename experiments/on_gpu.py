"""`python -m experiments.on_gpu`: check every estimator on a GPU against the CPU, and then run the benchmark there.

With `--rehearse` there need be no GPU: the CPU runs a GPU's forms of the code, and nothing is timed.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmhe
from experiments import models, report, timing
from experiments.nonlinear import plants as reactors
from experiments.tracking import plants as tracking

RUNS = 256  # enough for the forms of a large batch
FEW_RUNS = 4  # for a gradient
STEPS = 40
TOLERANCE = 1e-6
LEAST_SHARE = 0.99  # where two minima nearly tie, rounding may choose between them


class Case(NamedTuple):
    name: str
    estimator: jaxmhe.Estimator
    y: np.ndarray
    u: np.ndarray | None = None
    x0: np.ndarray | None = None


class Place(NamedTuple):
    device: jax.Device
    engine: str


class Results(NamedTuple):
    states: np.ndarray  #: on complete data, and with gaps
    gradient: np.ndarray  #: of the estimates, in the measurements


def cases() -> Iterator[Case]:
    key = jax.random.key(0)
    model = models.random_model(0, (0.3, 0.9))
    y, u = models.record(model, (RUNS, STEPS), outliers=0.05)
    for name, estimator in {
        "IF": jaxmhe.InfluenceMHE(model, 12),
        "IF, growing memory": jaxmhe.InfluenceMHE(model, None),
        "least squares": jaxmhe.LeastSquaresMHE(model, 12),
        "exact": jaxmhe.ExactMHE(model, 12),
        "exact, growing memory": jaxmhe.ExactMHE(model, None),
        "Kalman": jaxmhe.KalmanFilter(model),
        "fault-tolerant": jaxmhe.FaultTolerantFilter(model, 0.02, 0.005, 10),
        "particle": jaxmhe.ParticleFilter(model, 100, 1.0, key),
    }.items():
        yield Case(f"ARMAX, {name}", estimator, y, u)

    model = tracking.tracker(4, 2)
    y = tracking.spikes_and_jumps(np.random.default_rng(0), RUNS).y[:, :STEPS]
    yield Case("linear, MHE", jaxmhe.StateSpaceMHE(model, 10, 1.0), y, x0=tracking.X0)
    yield Case("linear, Kalman", jaxmhe.KalmanFilter(model, 1.0), y, x0=tracking.X0)

    plant = reactors.DIMER
    model = plant.model(reactors.NU)
    y = np.asarray(plant.runs(RUNS, spikes=True).y[:, :STEPS])
    yield Case("nonlinear, MHE with bounds", plant.mhe(reactors.NU), y, x0=plant.x0)
    for name, estimator in {
        "extended": jaxmhe.KalmanFilter(model, 0.1),
        "unscented": jaxmhe.UnscentedKalmanFilter(model, 0.1),
        "particle": jaxmhe.ParticleFilter(model, 100, 0.1, key),
    }.items():
        yield Case(f"nonlinear, {name}", estimator, y, x0=plant.start)


def results(case: Case, place: Place) -> Results:
    def states(estimator: jaxmhe.Estimator, y: Array, u: Array | None) -> Array:
        return jax.vmap(partial(estimator.filter, x0=case.x0))(y, u).x

    def total(y: Array, estimator: jaxmhe.Estimator, u: Array | None) -> Array:
        return jnp.sin(states(estimator, y, u)).sum()

    with_gaps = np.where(np.random.default_rng(1).random(case.y.shape) < 0.02, np.nan, case.y)
    with jax.default_device(place.device), mock.patch.dict(os.environ, JAXMHE_ENGINE=place.engine):
        estimator, y, with_gaps, u = jax.device_put((case.estimator, case.y, with_gaps, case.u), place.device)
        compiled = eqx.filter_jit(states)
        few_y, few_u = jax.tree.map(lambda series: series[:FEW_RUNS], (y, u))
        gradient = eqx.filter_jit(jax.grad(total))(few_y, estimator, few_u)
        return Results(np.array([compiled(estimator, series, u) for series in (y, with_gaps)]), np.array(gradient))


def differences(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """In units of the expected value, or of the typical one if that is larger. What is not finite is infinitely far."""
    return np.nan_to_num(np.abs(found - expected) / np.maximum(np.abs(expected), np.abs(expected).mean()), nan=np.inf)


def check(all_cases: Iterable[Case], place: Place) -> bool:
    """Write the table of agreement, and tell whether every estimator passed."""
    cpu = Place(jax.devices("cpu")[0], "cpu")
    rows = []
    for case in all_cases:
        errors = list(map(differences, results(case, place), results(case, cpu)))
        share = min(np.mean(error < TOLERANCE) for error in errors)
        worst = (f"{error.max():.0e}" for error in errors)
        rows.append([case.name, *worst, f"{share:.2%}", "passed" if share >= LEAST_SHARE else "FAILED"])
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["estimator", "worst state", "worst gradient", f"within {TOLERANCE:g}", "outcome"]
    report.table("gpu-agreement", f"An accelerator's code on {place.device.device_kind}, against the CPU", header, rows)
    return all(row[-1] == "passed" for row in rows)


def main(arguments: list[str]) -> None:
    if arguments not in ([], ["--rehearse"]):
        sys.exit(__doc__)
    is_rehearsal = bool(arguments)
    device = jax.devices("cpu" if is_rehearsal else None)[0]
    if is_rehearsal:  # a CPU takes minutes to optimise a GPU's unrolled loops
        jax.config.update("jax_disable_most_optimizations", True)
    else:
        if device.platform == "cpu":
            sys.exit('JAX finds no GPU. Install "jax[cuda13]" on a machine that has one, or pass --rehearse.')
        from experiments.benchmark import parts  # now, so that a missing peer is found before the long check
    print(timing.machine())
    if not check(cases(), Place(device, "accelerator")):
        sys.exit("An estimator differs from its result on the CPU, so nothing was timed.")
    if not is_rehearsal:
        parts.run(["peers", "passes", "filters", "state-space"])


if __name__ == "__main__":
    main(sys.argv[1:])
