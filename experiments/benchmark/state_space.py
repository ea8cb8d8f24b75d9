"""`StateSpaceMHE` under `vmap` and live, on the tracking model and on the two reactors with their bounds."""

import math
from collections.abc import Iterator
from functools import partial

import casadi
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments.benchmark.contests import hold
from experiments.benchmark.solver_contests import HORIZON, Case, contests
from experiments.casadi_mhe import CasadiMHE, independent, runge_kutta
from experiments.nonlinear import plants as reactors
from experiments.tracking import plants as tracking

RUNS = 500
STEPS = 200  # of the tracking model


def tracker(name: str, scenario: tracking.Scenario) -> Case:
    process_sigma = tracking.Q**0.5
    peer = partial(
        CasadiMHE,
        lambda x, _u: tracking.A @ x,
        lambda x, _u: tracking.C @ x,
        (4, 0),
        independent(math.inf, process_sigma, 2) + independent(scenario.velocity_nu or math.inf, process_sigma, 2),
        independent(scenario.sensor_nu, tracking.R**0.5, 2),
    )
    y = jnp.asarray(scenario.simulate(np.random.default_rng(0), RUNS).y[:, :STEPS])
    estimator = jaxmhe.StateSpaceMHE(scenario.model(), HORIZON, 1.0)
    return Case(name, estimator, peer, y, tracking.X0, np.eye(4), ipopt_goal=100)


def reactor(name: str, plant: reactors.Plant, spikes: bool) -> Case:
    order = len(plant.x0)
    nu = reactors.NU if spikes else math.inf
    rates, dt, gain, sigma = {
        2: (partial(reactors.dimer_rates, params={"k": 0.16}), 0.1, 1.0, 0.1),
        3: (partial(reactors.reversible_rates, _params=None), 0.25, 32.84, 0.25),
    }[order]
    peer = partial(
        CasadiMHE,
        runge_kutta(lambda x, u: casadi.vertcat(*rates(x, u)), dt, substeps=4),
        lambda x, _u: gain * casadi.sum1(x),
        (order, 0),
        independent(math.inf, 0.001, order),
        independent(nu, sigma),
        bounds=(0, math.inf),
    )
    y = plant.runs(RUNS, spikes).y
    return Case(f"{name}, spikes" if spikes else name, plant.mhe(nu), peer, y, plant.x0, plant.prior, ipopt_goal=50)


def cases() -> Iterator[Case]:
    yield tracker("tracking, t noise", tracking.Scenario(tracking.shared_t, 2))
    yield tracker("tracking, spikes and jumps", tracking.Scenario(tracking.spikes_and_jumps, 4, 2))
    for name, plant in reactors.REACTORS.items():
        yield reactor(name, plant, spikes=False)
        yield reactor(name, plant, spikes=True)


def main() -> None:
    hold("state-space-benchmark", (contest for case in cases() for contest in contests(case)))
