"""The time to a first answer, as whole processes, in units of a script that reads the same file and runs AutoARIMA.

AUTOARIMA_PYTHON names the Python of an environment that has statsforecast. JAXMHE_DATA names the measured logs.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import report

ROUNDS = 3
_PEER = """
import sys
import pandas as pd
from statsforecast.models import AutoARIMA

path, delimiter, y, *u = sys.argv[1:]
log = pd.read_csv(path, sep=delimiter)
AutoARIMA().fit(log[y].to_numpy(float), log[u].to_numpy(float)).predict_in_sample()
"""


class Job(NamedTuple):
    name: str
    goal: float
    command: list[str]
    log: list[str]  #: for the peer: the file, its delimiter, the output and the inputs
    empty_cache: bool = True
    status: int = 0


def _simulated(path: Path, rows: int) -> list[str]:
    random = np.random.default_rng(rows)
    u = np.repeat(random.normal(size=rows), 5)[:rows]
    a, noise = [1, -1.3, 0.45], 0.2 * random.standard_t(3, rows)
    y = 20 + lfilter([0, 0, 0.5, 0.2], a, u) + lfilter([1, -0.4], a, noise)
    np.savetxt(path, np.c_[u, y], "%.4f", ",", header="valve,level", comments="")
    return [str(path), ",", "level", "valve"]


def _jobs(folder: Path) -> list[Job]:
    def on(command: str, log: list[str]) -> list[str]:
        return [command, log[0], "--y", log[2], *(word for name in log[3:] for word in ("--u", name))]

    first, second = _simulated(folder / "first.csv", 1000), _simulated(folder / "second.csv", 730)
    jobs = [
        Job("`filter`, 1,000 rows, orders chosen, empty cache", 3, on("filter", first), first),
        Job("the same on 730 rows, afterwards", 1.75, on("filter", second), second, empty_cache=False),
        Job("`demo`, empty cache", 3, ["demo"], first),
        Job("refusing a wrong column", 0.5, ["filter", first[0], "--y", "lvl"], first, status=1),
        Job("refusing a wrong flag", 0.5, [*on("filter", first), "--horizon", "0"], first, status=1),
    ]
    if data := os.environ.get("JAXMHE_DATA"):
        gas = [str(Path(data, "gas-furnace.csv").resolve()), ",", "CO2", "InputGasRate"]
        building = [str(Path(data, "building.csv").resolve()), ";", "yTi", "Ps", "Ta", "Thm"]
        jobs.append(Job("`compare`, gas furnace, empty cache", 5, on("compare", gas), gas))
        jobs.append(Job("`fit`, building, three inputs, orders chosen", 6, on("fit", building), building))
    return jobs


def _seconds(command: list[str], folder: Path, cache: str, status: int = 0) -> float:
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=clean | {"XDG_CACHE_HOME": cache}, capture_output=True, text=True)
    if done.returncode != status:
        raise RuntimeError(f"{command} ended with {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - start


def main() -> None:
    if not (peer := os.environ.get("AUTOARIMA_PYTHON")):
        print("First answers are skipped: AUTOARIMA_PYTHON does not name a Python that has statsforecast.\n")
        return
    compileall.compile_dir(Path(jaxmhe.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), name
        jobs, times = _jobs(folder), []
        _seconds([peer, "-c", _PEER, *jobs[0].log], folder, name)  # for any cache of its own
        for job in jobs * ROUNDS:
            cache = tempfile.mkdtemp(dir=name) if job.empty_cache else cache
            ours = _seconds([sys.executable, "-m", "jaxmhe", *job.command], folder, cache, job.status)
            times.append([_seconds([peer, "-c", _PEER, *job.log], folder, name), ours])
    table = np.reshape(times, (ROUNDS, len(jobs), 2))
    rows = [
        [job.name, f"{unit:.1f} s", f"{ours:.1f} s", job.goal, f"{ratio:.2f}"]
        for job, (unit, ours), ratio in zip(
            jobs, np.median(table, 0), np.median(table[..., 1] / table[..., 0], 0), strict=True
        )
    ]
    report.table("first-answer", "Whole processes", ["job", "AutoARIMA", "jaxmhe", "goal", "units"], rows)
