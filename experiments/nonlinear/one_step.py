"""One Newton step a sample against the converged estimator, in error and in time."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxmhe
from experiments import report
from experiments.nonlinear import plants
from experiments.nonlinear.plants import Plant
from experiments.nonlinear.simulated import states
from experiments.timing import warm_seconds

RUNS = 200
HORIZONS = (3, 10, 30)


class Case(NamedTuple):
    name: str
    plant: Plant
    runs: jaxmhe.Run


def cases() -> Iterator[Case]:
    """All have spikes or glint."""
    for name, plant in plants.REACTORS.items():
        runs = plant.runs(RUNS, spikes=True)
        near = plant._replace(x0=1.1 * plant.start, prior=np.diag((0.1 * plant.start + 0.01) ** 2))
        yield Case(f"{name}, started 10% off", near, runs)
        yield Case(f"{name}, started far off", plant, runs)
    yield Case("coordinated turn", plants.TURN, plants.turns(RUNS, glint=True))


def measure(case: Case, horizon: int, **settings: int | bool) -> tuple[np.ndarray, float]:
    """Give each run's root mean square error of the first state over its second half, and the seconds for all."""
    job = partial(states, case.plant.mhe(plants.NU, horizon, **settings), case.runs.y, case.plant.x0)
    errors = np.asarray(job() - case.runs.x)[:, case.plant.steps // 2 :, 0]
    return np.nan_to_num(np.sqrt((errors**2).mean(1)), nan=np.inf), warm_seconds(job, 1)


def main() -> None:
    rows = []
    with report.figure("one-step", 9, 4) as figure:
        ax = figure.subplots()
        for case in cases():
            points = []
            for horizon in HORIZONS:
                exact, exact_time = measure(case, horizon)
                approximate, time = measure(case, horizon, max_steps=1, restarts=False)
                ratio = np.median(approximate) / np.median(exact)
                far_worse = np.mean(approximate > 3 * np.quantile(exact, 0.99))
                rows.append([case.name, horizon, f"{ratio:.2f}", f"{far_worse:.1%}", f"{time / exact_time:.0%}"])
                points.append((100 * time / exact_time, ratio))
            (line,) = ax.plot(*np.transpose(points), "-", label=case.name)
            ax.scatter(*np.transpose(points), s=8 * np.sqrt(HORIZONS) * 2, color=line.get_color())
        ax.axhline(1, color="0.3", linewidth=0.8)
        ax.set(xlabel="one step's time, in % of the exact estimator's", ylabel="its median error over the exact one's")
        ax.set(yscale="log", xlim=(0, None), title=f"N = {', '.join(map(str, HORIZONS))}, from the smallest dot")
        ax.yaxis.set_major_formatter("{x:g}")
        figure.legend(loc="outside right center", frameon=False)
    header = ["plant", "N", "median error over exact's", "runs far worse", "share of the time"]
    report.table("one-step", f"max_steps=1 and restarts=False, in {RUNS} runs", header, rows)
