"""The time to a first answer, as whole processes, in units of a script that reads the same file and runs AutoARIMA.

AUTOARIMA_PYTHON names the Python of an environment that has statsforecast. JAXMHE_DATA names the measured logs.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import report
from experiments.benchmark.contests import verdict

ROUNDS = 3
_PEER = """
import sys
import pandas as pd
from statsforecast.models import AutoARIMA

path, delimiter, y, *u = sys.argv[1:]
log = pd.read_csv(path, sep=delimiter)
AutoARIMA().fit(log[y].to_numpy(float), log[u].to_numpy(float)).predict_in_sample()
"""


class Log(NamedTuple):
    path: Path
    delimiter: str
    output: str
    inputs: list[str]

    def command(self, name: str) -> list[str]:
        """The arguments of a jaxmhe command on this log."""
        words = [name, str(self.path), "--y", self.output]
        for column in self.inputs:
            words += ["--u", column]
        return words

    def peer_command(self) -> list[str]:
        """The arguments of the peer's Python."""
        return ["-c", _PEER, str(self.path), self.delimiter, self.output, *self.inputs]


class Task(NamedTuple):
    name: str
    goal: float  #: the most that it should take, in the peer's times
    command: list[str]
    log: Log  #: for the peer
    empty_cache: bool = True
    status: int = 0  #: with which the command should end


def _simulated(path: Path, rows: int) -> Log:
    random = np.random.default_rng(rows)
    u = np.repeat(random.normal(size=rows), 5)[:rows]
    noise = 0.2 * random.standard_t(3, rows)
    a = [1, -1.3, 0.45]
    y = 20 + lfilter([0, 0, 0.5, 0.2], a, u) + lfilter([1, -0.4], a, noise)
    np.savetxt(path, np.c_[u, y], "%.4f", ",", header="valve,level", comments="")
    return Log(path, ",", "level", ["valve"])


def _tasks(folder: Path) -> list[Task]:
    first = _simulated(folder / "first.csv", 1000)
    second = _simulated(folder / "second.csv", 730)
    tasks = [
        Task("`filter`, 1,000 rows, orders chosen, empty cache", 2.5, first.command("filter"), first),
        Task("the same on 730 rows, afterwards", 1.5, second.command("filter"), second, empty_cache=False),
        Task("`demo`, empty cache", 3, ["demo"], first),
        Task("refusing a wrong column", 0.5, ["filter", str(first.path), "--y", "lvl"], first, status=1),
        Task("refusing a wrong flag", 0.5, [*first.command("filter"), "--horizon", "0"], first, status=1),
    ]
    data = os.environ.get("JAXMHE_DATA")
    if data:
        gas = Log(Path(data, "gas-furnace.csv").resolve(), ",", "CO2", ["InputGasRate"])
        building = Log(Path(data, "building.csv").resolve(), ";", "yTi", ["Ps", "Ta", "Thm"])
        tasks.append(Task("`compare`, gas furnace, empty cache", 5, gas.command("compare"), gas))
        tasks.append(Task("`fit`, building, three inputs, orders chosen", 6, building.command("fit"), building))
    return tasks


def _seconds(command: list[str], folder: Path, cache: str, status: int = 0) -> float:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment["XDG_CACHE_HOME"] = cache
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode != status:
        raise RuntimeError(f"{command} ended with {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - start


def main() -> None:
    peer = os.environ.get("AUTOARIMA_PYTHON")
    if not peer:
        print("First answers are skipped: AUTOARIMA_PYTHON does not name a Python that has statsforecast.\n")
        return
    compileall.compile_dir(Path(jaxmhe.__file__).parent, quiet=1)
    our_times = defaultdict(list)
    peer_times = defaultdict(list)
    with tempfile.TemporaryDirectory() as peer_cache:
        folder = Path(peer_cache)
        tasks = _tasks(folder)
        _seconds([peer, *tasks[0].log.peer_command()], folder, peer_cache)  # to fill any cache of its own
        our_cache = peer_cache
        for task in tasks * ROUNDS:
            if task.empty_cache:
                our_cache = tempfile.mkdtemp(dir=folder)
            command = [sys.executable, "-m", "jaxmhe", *task.command]
            our_times[task.name].append(_seconds(command, folder, our_cache, task.status))
            peer_times[task.name].append(_seconds([peer, *task.log.peer_command()], folder, peer_cache))
    rows = []
    for task in tasks:
        ours = np.array(our_times[task.name])
        theirs = np.array(peer_times[task.name])
        ratio = np.median(ours / theirs)
        times = f"{np.median(theirs):.1f} s", f"{np.median(ours):.1f} s"
        rows.append([task.name, *times, f"{ratio:.2f}", verdict(task.goal, ratio <= task.goal)])
    report.table("first-answer", "Whole processes", ["job", "AutoARIMA", "jaxmhe", "units", "target"], rows)
