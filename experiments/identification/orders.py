"""How often `fit_state_space` finds the order of a random plant, and how well its model runs on new inputs."""

import time
from typing import NamedTuple

import numpy as np

import jaxmhe
from experiments import report
from experiments.identification.plants import Plant, dirtied, measured, random_plant

SEEDS = 20
SAMPLES = 2000


class Trial(NamedTuple):
    order: int
    error: float  #: of the noise-free response to new inputs, in percent of its size; the worst output's
    seconds: float


def trial(seed: int, order: int = 4, dirty: bool = False, direct: bool = False) -> Trial:
    random = np.random.default_rng(seed)
    plant = random_plant(random, order, 2, 2, direct)
    u, new_u = random.normal(size=(2, SAMPLES, 2))
    y = measured(random, plant, u)
    start = time.perf_counter()
    model = jaxmhe.fit_state_space(dirtied(random, y) if dirty else y, u).model
    seconds = time.perf_counter() - start
    fitted = Plant(*map(np.asarray, (model.a, model.b, model.c, model.d)))
    truth = plant.run(new_u)
    return Trial(model.order, 100 * ((fitted.run(new_u) - truth).std(0) / truth.std(0)).max(), seconds)


def main() -> None:
    rows = []
    for name, settings in {"clean": {}, "dirty": {"dirty": True}, "with feedthrough": {"direct": True}}.items():
        orders, errors, seconds = np.transpose([trial(seed, **settings) for seed in range(SEEDS)])
        rows.append([name, (orders == 4).sum(), errors.mean(), errors.max(), np.median(seconds), seconds.max()])
    header = ["data", "right orders", "mean error, %", "worst", "median seconds", "longest"]
    report.table("orders", f"{SEEDS} plants of order 4 with two inputs and outputs, {SAMPLES:,} samples.", header, rows)
