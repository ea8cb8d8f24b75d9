"""All estimators against tuned robust Kalman filters, on simulated faults and on two measured logs."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmhe
from experiments import report, robust_kalman

NOISE = jaxmhe.StudentT(3, 1)
MODELS = {
    "slow ARMAX": jaxmhe.ARMAX([1, -0.95], [0, 1], [1, -0.6], NOISE),
    "ringing ARMAX": jaxmhe.ARMAX([1, -1.5, 0.7], [0, 1, 0.5], [1, -1, 0.2], NOISE),
    "ARX": jaxmhe.ARMAX([1, -1.2, 0.35], [0, 1], [1], NOISE),
}
CASES = {"clean": (0.0, 0.0), "spikes": (0.05, 0.0), "jumps": (0.0, 0.01), "both": (0.05, 0.01)}
HORIZON, START = 12, 20


def _ours(model: jaxmhe.ARMAX, tolerant: jaxmhe.FaultTolerantFilter) -> dict[str, jaxmhe.Estimator]:
    return {
        "fault-tolerant": tolerant,
        "Kalman": jaxmhe.KalmanFilter(model),
        "influence": jaxmhe.InfluenceMHE(model, HORIZON),
        "exact": jaxmhe.ExactMHE(model, HORIZON),
        "least squares": jaxmhe.LeastSquaresMHE(model, HORIZON),
    }


def _scores(
    estimators: dict[str, jaxmhe.Estimator], y: np.ndarray, u: np.ndarray, tuning: np.ndarray, target: np.ndarray
) -> dict[str, float]:
    model = estimators["Kalman"].model
    found = {name: estimator.filter(y, u).prediction for name, estimator in estimators.items()}
    found |= {f"tuned {kind}": robust_kalman.tuned(kind, model, y, u, tuning) for kind in robust_kalman.KINDS}
    return {name: float(np.nanmean(np.abs(prediction - target))) for name, prediction in found.items()}


def simulated(steps: int = 20_000) -> dict[str, dict[str, float]]:
    """The rivals are tuned on the very run and truth that they are scored on."""
    u, scores = np.random.default_rng(0).normal(size=(steps, 1)), {}
    for name, model in MODELS.items():
        for case, (spikes, jumps) in CASES.items():
            run = jaxmhe.simulate(model, u, key=jax.random.key(0), spike_rate=spikes, jump_rate=jumps, fault_scale=20)
            truth = np.where(np.arange(steps) >= START, run.signal, np.nan)
            estimators = _ours(model, jaxmhe.FaultTolerantFilter(model, spikes, jumps, 20))
            scores[f"{name}, {case}"] = _scores(estimators, np.asarray(run.y), u, truth, truth)
    return scores


def measured(folder: Path) -> dict[str, dict[str, float]]:
    """Everything is learned or tuned on the first rows, and scored against the measurements after them."""
    building, ranges = pd.read_csv(folder / "building.csv", sep=";"), pd.read_csv(folder / "uwb-range.csv")
    logs = {
        "building": (building["yTi"], building[["Ps", "Ta", "Thm"]].to_numpy(), 2900, {"nb": 2, "nc": 1}),
        "UWB ranges": (ranges["field.distanceFromTag"], np.zeros((len(ranges), 0)), 1500, {"nc": 2}),
    }
    scores = {}
    for name, (column, u, split, orders) in logs.items():
        y, index = column.to_numpy(), np.arange(len(column))
        model = jaxmhe.fit(y[:split], u[:split], na=2, **orders).model
        tolerant = jaxmhe.fit_faults(model, y[:split], u[:split])
        early, late = np.where((index >= START) & (index < split), y, np.nan), np.where(index >= split, y, np.nan)
        scores[name] = _scores(_ours(model, tolerant), y, u, early, late)
        with report.figure(f"faults-{name.split()[0].lower()}") as figure:
            jaxmhe.plot.estimate(tolerant.filter(y, u), label=name, ax=figure.subplots())
    return scores


def main() -> None:
    scores = simulated()
    if folder := os.environ.get("JAXMHE_DATA"):
        scores |= measured(Path(folder))
    else:
        print("JAXMHE_DATA is not set, so the measured logs are left out.")
    methods = list(next(iter(scores.values())))
    rows = [[case, *(f"{value:.3g}" for value in found.values())] for case, found in scores.items()]
    report.table("faults", "Mean absolute error of the one-step prediction", ["data", *methods], rows)


if __name__ == "__main__":
    main()
