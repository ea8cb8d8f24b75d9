"""The command's time for ten columns over its time for one: `python -m experiments.cleaning.export`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from experiments import report
from experiments.cleaning import gallery, trial

_NAMES = list(gallery.SIGNALS)[::4][:10]
_REPEATS = 5


def _seconds(folder: Path, flags: list[str], cache: Path) -> float:
    command = [sys.executable, "-m", "jaxmhe", "clean", folder / "export.csv", *flags, "--out", folder / "clean.csv"]
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"XDG_CACHE_HOME": str(cache)})
    return time.perf_counter() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = {name: trial.with_faults(gallery.signal(name, seed), seed) for seed, name in enumerate(_NAMES)}
        pd.DataFrame(columns).to_csv(folder / "export.csv", index=False)
        jobs = {"one": ["--y", _NAMES[0]], "ten": ["--all"]}
        rows = []
        for label in ("empty", "warm"):
            times = {job: [] for job in jobs}
            for repeat in range(_REPEATS):
                for job, flags in jobs.items():  # a warm run finds the cache that an empty one left
                    times[job].append(_seconds(folder, flags, folder / f"{job}-{repeat}"))
            one, ten = map(min, times.values())
            rows.append([label, f"{one:.1f} s", f"{ten:.1f} s", f"{ten / one:.2f}"])
    header = ["cache", "one column", "ten columns", "ratio"]
    report.table("cleaning-export", f"Columns of 1,000 rows, the best of {_REPEATS} runs", header, rows)


if __name__ == "__main__":
    main()
