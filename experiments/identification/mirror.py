"""A steering mirror with three inputs and three outputs, clean and dirty. `docs/architecture.md` gives its credit."""

import importlib.util
import itertools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

import jaxmhe
from experiments import report
from jaxmhe.screening.marks import interpolated

ORDER = 28
_PERIOD = 8192  # samples
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Records(NamedTuple):
    """Of the shape (record, time, channel). Each holds two periods of its input."""

    y: np.ndarray
    u: np.ndarray


def records(folder: Path, part: str) -> Records:
    """The outputs are in micrometres."""
    y, u = (np.load(folder / "mirror" / f"{name}_100mV_{part}.npy").transpose(2, 3, 0, 1) for name in "yu")
    return Records(1e6 * y.reshape(len(y), -1, 3), u.reshape(len(u), -1, 3))


def dirty(clean: Records) -> Records:
    """Spike 2% of the readings by 10 standard deviations, and lose another 2%."""
    random = np.random.default_rng(0)
    draws = random.random(clean.y.shape)
    spikes = 10 * clean.y.std((0, 1)) * random.choice([-1, 1], clean.y.shape)
    return clean._replace(y=np.where(draws < 0.02, np.nan, clean.y + spikes * (draws > 0.98)))


def score(matrices: Matrices, test: Records) -> float:
    """Give the free run's RMS error in percent of the output's standard deviation, after one pass to settle."""
    errors = []
    for y, u in zip(*test, strict=True):
        with np.errstate(all="ignore"):
            run = signal.dlsim((*matrices, 1), np.vstack([u, u]))[1][len(u) :]
            errors.append(np.sqrt(((y - y.mean(0) - run + run.mean(0)) ** 2).mean(0)) / y.std(0))
    return 100 * float(np.mean(errors))


def ours(train: Records) -> Matrices:
    model = jaxmhe.fit_state_space(list(train.y), list(train.u), ORDER).model
    return tuple(np.asarray(matrix, float) for matrix in (model.a, model.b, model.c, model.d))


def sippy(train: Records, count: int, block_rows: int) -> Matrices:
    """N4SID takes one record without gaps, so it gets one period of `count` records in a row, with the gaps bridged."""
    from sippy_unipi import system_identification

    y, u = (np.vstack(signals[:count, _PERIOD:]).T for signals in train)
    y = np.array([interpolated(own) for own in y])
    settings = {"SS_f": block_rows, "SS_p": block_rows, "SS_fixed_order": ORDER, "SS_D_required": True}
    model = system_identification(y, u.copy(), "N4SID", centering="MeanVal", **settings)
    return model.A, model.B, model.C, model.D


def _timed(method: Callable[..., Matrices], *arguments: object) -> tuple[Matrices, float]:
    start = time.perf_counter()
    return method(*arguments), time.perf_counter() - start


def main() -> None:
    if not os.environ.get("JAXMHE_DATA"):
        print("JAXMHE_DATA does not name the folder of measured data, so the mirror is skipped.")
        return
    train, test = (records(Path(os.environ["JAXMHE_DATA"]), part) for part in ("train", "test"))
    rows = []
    for name, data in {"clean": train, "dirty": dirty(train)}.items():
        matrices, seconds = _timed(ours, data)
        rows.append([name, "fit_state_space", score(matrices, test), seconds])
        if importlib.util.find_spec("sippy_unipi"):
            fits = [_timed(sippy, data, *settings) for settings in itertools.product((1, 3, 6), (30, 40, 50))]
            matrices, seconds = min(fits, key=lambda fit: np.nan_to_num(score(fit[0], train), nan=np.inf))
            rows.append([name, "SIPPY, the best of 9 settings", score(matrices, test), seconds])
    title = f"The mirror at order {ORDER}: the free run's error on the test records. The published one is 8.38%."
    report.table("mirror", title, ["data", "method", "error, %", "seconds"], rows)
