"""The estimators on the public records."""

import os
from pathlib import Path

import jaxmhe
from experiments import report
from experiments.nonlinear import records
from experiments.nonlinear.plants import HORIZON, NU
from jaxmhe import Gaussian, KalmanFilter, StateSpaceMHE, StudentT

RANGE_SIGMA = 0.1
LEARNING_ROWS = 1500  # of the labyrinth's 7,273


def walk_errors(path: Path) -> dict[str, float]:
    walk = records.walk(path)
    gaussian = records.walker(Gaussian(RANGE_SIGMA))
    estimator = StateSpaceMHE(records.walker(StudentT(NU, RANGE_SIGMA)), HORIZON, walk.prior)
    return {
        "extended": walk.filtered(KalmanFilter(gaussian, walk.prior)),
        "extended, gate of 3": walk.filtered(KalmanFilter(gaussian, walk.prior, gate=3)),
        "StateSpaceMHE": walk.filtered(estimator),
        "its smooth": walk.smoothed(estimator),
    }


def labyrinth_errors(path: Path) -> dict[str, float]:
    """The noise is learned from the first rows' ranges, and never sees the truth."""
    run = records.labyrinth(path)
    guessed = StateSpaceMHE(records.robot(StudentT(NU, RANGE_SIGMA)), HORIZON, run.prior)
    fit = jaxmhe.fit_noise(guessed, run.y[:LEARNING_ROWS], run.u[:LEARNING_ROWS], x0=run.x0)
    print(fit.summary())
    return {
        "extended": run.filtered(KalmanFilter(guessed.model, run.prior)),
        "StateSpaceMHE, guessed noise": run.filtered(guessed),
        "StateSpaceMHE, learned noise": run.filtered(StateSpaceMHE(fit.model, HORIZON, run.prior)),
    }


def pendulum_errors(path: Path) -> dict[str, float]:
    swing = records.pendulum(path)
    model = records.swinger()
    estimator = StateSpaceMHE(model, HORIZON, swing.prior)
    return {
        "extended": swing.filtered(KalmanFilter(model, swing.prior)),
        "unscented": swing.filtered(jaxmhe.UnscentedKalmanFilter(model, swing.prior)),
        "StateSpaceMHE": swing.filtered(estimator),
        "its smooth": swing.smoothed(estimator),
    }


def main() -> None:
    if not os.environ.get("JAXMHE_DATA"):
        print("JAXMHE_DATA does not name the folder of measured data, so the records are skipped.")
        return
    folder = Path(os.environ["JAXMHE_DATA"])
    results = {
        "UWB walk 1": walk_errors(folder / "uwb-walk-1.csv"),
        "UWB walk 2": walk_errors(folder / "uwb-walk-2.csv"),
        "labyrinth": labyrinth_errors(folder / "labyrinth.csv"),
        "pendulum": pendulum_errors(folder / "pendulum.csv"),
    }
    rows = [[record, method, error] for record, errors in results.items() for method, error in errors.items()]
    report.table("nonlinear-records", "Root mean square errors, in m or rad", ["record", "method", "error"], rows)
