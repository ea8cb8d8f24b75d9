"""`fit_parameters` on the cascaded tanks, and the coverage of its intervals on simulated plants."""

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxmhe
from experiments import report
from jaxmhe import Gaussian, NonlinearStateSpace, StudentT

RUNS = {False: 200, True: 50}  # by `free_run`
SAMPLES = 400
STARTING_SAMPLES = 50  # of the tanks' test record, which may set the state


def _fill(x: Array, u: Array, p: dict) -> Array:
    """One second of two tanks. What spills from the upper one partly lands in the lower."""
    outflows = p["orifice"] * jnp.sqrt(jnp.maximum(x, 1e-3)) + p["friction"] * x
    upper = x[0] + p["pump"] * (u[0] - p["dead band"]) - outflows[0]
    spilt = jnp.maximum(upper - 10, 0)
    lower = x[1] + p["areas"] * outflows[0] - outflows[1] + p["caught"] * spilt
    return jnp.array([upper - spilt, jnp.minimum(lower, p["brim"])])


def _four_seconds(x: Array, u: Array, p: dict) -> Array:
    return jax.lax.fori_loop(0, 4, lambda _, x: _fill(x, u, p), x)


def _level(x: Array, _u: Array, p: dict) -> Array:
    return jnp.minimum(x[1:] + p["offset"], 10)


def tanks() -> NonlinearStateSpace:
    """Of four forms, this one had the best BIC on the first record."""
    params = {"pump": 0.05, "dead band": 0.0, "orifice": np.full(2, 0.05), "friction": np.zeros(2), "areas": 1.0}
    params |= {"caught": 0.5, "brim": 10.5, "offset": 0.0}
    return NonlinearStateSpace(_four_seconds, _level, ["upper", "lower"], 1, params, Gaussian(0.02), StudentT(4, 0.03))


def tank_error(path: Path, free_run: bool) -> float:
    """Fit the first record, and give the free run's RMS error on the second, in volts."""
    log = pd.read_csv(path)
    free = dict.fromkeys(tanks().params, (0, None)) | {"dead band": None, "offset": None}
    fit = jaxmhe.fit_parameters(tanks(), log["yEst"], log["uEst"], x0=[5, 5], free=free, free_run=free_run)
    print(fit.summary(), end="\n\n")
    first = log["yVal"].where(log.index < STARTING_SAMPLES)
    run = jaxmhe.validate(fit.model, first, log["uVal"], x0=[5, 5]).predicted
    return float(np.sqrt(np.mean((run.ravel() - log["yVal"]) ** 2)))


class Case(NamedTuple):
    model: Callable[[dict], NonlinearStateSpace]
    truth: dict
    inputs: Callable[[np.random.Generator], np.ndarray]
    x0: list[float]


def _drain(x: Array, u: Array, p: dict) -> Array:
    return x + p["pump"] * u - p["outlet"] * jnp.sqrt(jnp.maximum(x, 1e-6))


def _swing(x: Array, u: Array, p: dict) -> list:
    return [x[1], p["motor"] * u[0] - p["gravity"] * jnp.sin(x[0]) - p["friction"] * x[1]]


def _first(x: Array, _u: Array, _p: dict) -> Array:
    return x[:1]


CASES = {
    "tank": Case(
        lambda params: NonlinearStateSpace(_drain, _first, 1, 1, params, Gaussian(0.02), StudentT(3, 0.05)),
        {"pump": 0.2, "outlet": 0.15},
        lambda random: random.uniform(0.5, 2.5, SAMPLES // 20).repeat(20),
        [3.0],
    ),
    "pendulum": Case(
        lambda params: NonlinearStateSpace.from_continuous(
            _swing,
            _first,
            dt=0.05,
            states=2,
            inputs=1,
            params=params,
            g=np.array([[0.0], [1.0]]),
            process=Gaussian(0.02),
            sensor=StudentT(3, 0.03),
        ),
        {"motor": 2.0, "gravity": 9.8, "friction": 0.5},
        lambda random: random.uniform(-1.5, 1.5, SAMPLES // 10).repeat(10),
        [1.0, 0.0],
    ),
}


def scores(case: Case, seed: int, free_run: bool = False) -> dict[str, float]:
    """Fit from guesses that are up to 30% off, and give each constant's error in standard errors."""
    random = np.random.default_rng(seed)
    u = case.inputs(random)
    y = jaxmhe.simulate(case.model(case.truth), u, key=jax.random.key(seed), x0=case.x0).y
    guesses = {name: value * random.uniform(0.7, 1.3) for name, value in case.truth.items()}
    fit = jaxmhe.fit_parameters(case.model(guesses), y, u, x0=case.x0, free_run=free_run)
    found, errors = fit.model.params, fit.standard_errors.params
    return {name: float((found[name] - value) / errors[name]) for name, value in case.truth.items()}


def main() -> None:
    rows = []
    for (name, case), free_run in itertools.product(CASES.items(), (False, True)):
        sizes = pd.DataFrame([scores(case, seed, free_run) for seed in range(RUNS[free_run])]).abs()
        rows += [[name, free_run, constant, 100 * (own < 1.96).mean(), own.max()] for constant, own in sizes.items()]
    header = ["plant", "free_run", "constant", "covered, %", "worst error, in standard errors"]
    report.table("constants", f"The 95% intervals of fits to {SAMPLES} samples.", header, rows)
    if os.environ.get("JAXMHE_DATA"):
        path = Path(os.environ["JAXMHE_DATA"]) / "cascaded-tanks.csv"
        rows = [[free_run, tank_error(path, free_run)] for free_run in (False, True)]
        report.table("tanks", "The cascaded tanks' test record, in a free run.", ["free_run", "RMS error, V"], rows)
