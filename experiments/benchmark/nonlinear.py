"""`StateSpaceMHE` on the two reactors, with their bounds, against CasADi's IPOPT on the same cost."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import casadi
import jax
import numpy as np

from experiments import report
from experiments.benchmark.contests import Contest, hold
from experiments.nonlinear import ipopt, plants
from experiments.nonlinear.plants import HORIZON, Plant
from experiments.nonlinear.simulated import states
from experiments.timing import seconds, warm_seconds

RUNS = 500


def peer_of(plant: Plant, nu: float) -> ipopt.IpoptMHE:
    rates, dt, gain, sigma = {
        2: (partial(plants.dimer_rates, params={"k": 0.16}), 0.1, 1.0, 0.1),
        3: (partial(plants.reversible_rates, _params=None), 0.25, 32.84, 0.25),
    }[order := len(plant.x0)]
    return ipopt.IpoptMHE(
        ipopt.runge_kutta(lambda x, u: casadi.vertcat(*rates(x, u)), dt, substeps=4),
        lambda x, _u: gain * casadi.sum1(x),
        (order, 0),
        ipopt.independent(math.inf, 0.001, order),
        ipopt.independent(nu, sigma),
        bounds=(0, math.inf),
    )


def contests(name: str, plant: Plant, spikes: bool) -> Iterator[Contest]:
    """IPOPT's time is that of its solves alone, on one run."""
    nu = plants.NU if spikes else math.inf
    name = f"{name}, spikes" if spikes else name
    y = plant.runs(RUNS, spikes).y
    first_run = np.asarray(y[0])
    estimator = plant.mhe(nu)
    peer = peer_of(plant, nu)
    windows = peer.track(first_run, np.zeros((plant.steps, 0)), plant.x0, plant.prior, HORIZON)
    ours = partial(states, estimator, y, plant.x0)
    tolerance = 0.05 if spikes else 1e-4  # with spikes, one start misses the lowest minimum of some early windows
    assert np.abs(ours()[0, -1] - windows[-1].states[-1]).max() < tolerance

    def their_steps(windows: list[ipopt.Window] = windows) -> list[np.ndarray]:
        return [np.array(peer.solver(len(window.states))(**window.problem)["x"]) for window in windows]

    full = windows[HORIZON - 1 :]
    all_full = {key: np.transpose([window.problem[key] for window in full]) for key in full[0].problem}

    def theirs() -> list[np.ndarray]:
        """The loop over the full windows stays inside CasADi."""
        return [*their_steps(windows[: HORIZON - 1]), np.array(peer.solver(HORIZON)(**all_full)["x"])]

    yield Contest(f"{name}, under vmap", "CasADi IPOPT", 30, theirs, ours, len(windows), RUNS * plant.steps)

    def our_steps() -> np.ndarray:
        state = estimator.init(plant.x0)
        for sample in first_run:
            state, estimate = estimator.step(state, sample)
        return estimate.x

    yield Contest(f"{name}, a live step", "CasADi IPOPT", 3, their_steps, our_steps, len(windows), plant.steps)


def calls() -> None:
    rows = []
    for name, plant in plants.REACTORS.items():
        y = plant.runs(1, spikes=True).y[0]
        for call in ("filter", "smooth"):
            jax.clear_caches()
            job = partial(getattr(plant.mhe(plants.NU), call), y, x0=plant.x0)
            first = seconds(job)
            warm = warm_seconds(job)
            rows.append([name, call, f"{first - warm:.1f}", f"{1e6 * warm / len(y):,.0f}"])
    report.table("nonlinear-calls", "One run with spikes", ["reactor", "call", "compiling, s", "a sample, µs"], rows)


def main() -> None:
    calls()
    cases = itertools.product(plants.REACTORS.items(), (False, True))
    hold("nonlinear-benchmark", itertools.chain(*(contests(*reactor, spikes) for reactor, spikes in cases)))
