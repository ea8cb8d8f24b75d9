"""The tables on cleaning, and the README's picture: `python -m experiments.cleaning`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import jaxmhe
from experiments import report
from experiments.cleaning import gallery, plants, trial
from jaxmhe import logs

MEASURED = {
    "gas furnace": ("gas-furnace.csv", "CO2", ["InputGasRate"]),
    "Series A": ("series-a.csv", "Concentration", []),
    "heater": ("tclab.txt", "Temperature 1 (degC)", ["2", "3"]),
    "electric drive": ("drive.mat", "z1", ["u1"]),
    "cascaded tanks": ("cascaded-tanks.csv", "yEst", ["uEst"]),
}


def measured(folder: Path, name: str) -> plants.Log:
    file, y, u = MEASURED[name]
    log = logs.read_log(folder / file, y, u)
    return log.y, log.u


def _cells(summary: trial.Summary) -> list[str]:
    coverage = summary.covered / summary.hidden
    return [f"{summary.over_hampel_for_log:.2f}", f"{summary.over_hampel_for_run:.2f}", f"{coverage:.0%}"]


def _faults(name: str, sources: dict[str, Callable[[int], plants.Log]], seeds: int) -> None:
    rows = []
    summaries = []
    for label, source in sources.items():
        summary = trial.summed([trial.score(*source(seed), seed) for seed in range(seeds)])
        lost_without_faults = jaxmhe.clean(*source(0)).spike.mean()
        rows.append([label, *_cells(summary), f"{lost_without_faults:.1%}"])
        summaries.append(summary)
    overall = trial.Summary(
        stats.gmean([summary.over_hampel_for_log for summary in summaries]),
        stats.gmean([summary.over_hampel_for_run for summary in summaries]),
        sum(summary.covered for summary in summaries),
        sum(summary.hidden for summary in summaries),
    )
    rows.append(["all", *_cells(overall), ""])
    header = [
        "log",
        "over Hampel tuned for the log",
        "tuned for each run",
        "in the 90% interval",
        "lost without faults",
    ]
    report.table(name, f"Spikes and gaps put in, over {seeds} seeds", header, rows)


def _gallery(seeds: range = range(100, 106)) -> None:
    """No constant was chosen on these seeds."""
    rows = []
    for name in gallery.SIGNALS:
        signals = {seed: gallery.signal(name, seed) for seed in seeds}
        lost = [jaxmhe.clean(y).spike.mean() for y in signals.values()]
        summary = trial.summed([trial.score(y, None, seed) for seed, y in signals.items()])
        rows.append([name, f"{np.mean(lost):.2%}", f"{max(lost):.1%}", *_cells(summary)])
    header = ["signal", "lost", "in the worst run", "over Hampel tuned for it", "for each run", "in the 90% interval"]
    report.table("cleaning-gallery", f"Logs with habits, over {len(seeds)} seeds", header, rows)


def _smoothing(seeds: int = 10) -> None:
    rows = []
    for name, signal in plants.SIGNALS.items():
        ratios = [trial.smoothing_ratio(signal(np.random.default_rng(seed)), seed) for seed in range(seeds)]
        rows.append([name, f"{np.mean(ratios):.2f}", f"{max(ratios):.2f}"])
    report.table("smoothing", "Error of `smoothed` over Savitzky–Golay's", ["signal", "mean", "worst run"], rows)


def _picture() -> None:
    random = np.random.default_rng(1)
    level, valve = plants.PLANTS["tank"](random)
    y = trial.with_faults(level + 0.03 * random.normal(size=len(level)), 3)[:500]
    y[300:335] = np.nan
    with report.figure("clean", 10, 4.8) as figure:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        jaxmhe.plot.cleaned(jaxmhe.clean(y, np.asarray(valve)[:500]), label="level", ax=top, residual_ax=bottom)


def main() -> None:
    _picture()
    folder = os.environ.get("JAXMHE_DATA")
    if folder:
        _faults("cleaning", {name: lambda _, name=name: measured(Path(folder), name) for name in MEASURED}, 10)
    else:
        print("JAXMHE_DATA is not set, so the measured logs are left out.")
    _smoothing()
    _gallery()
    _faults("cleaning-simulated", {name: partial(plants.simulated, name) for name in plants.PLANTS}, 6)


if __name__ == "__main__":
    main()
