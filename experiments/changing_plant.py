"""A plant's gain, poles or offset change in mid-run, and the estimators keep the old model.

The paper gives this as the reason for a moving horizon, and does not test it.
"""

import jax
import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import models, report

RUNS = 2000
STEPS = 160
CHANGE = 80
SETTLED = 60  # the start has died away
RANDOM_MODELS = 30
SWING = 5  # the RMS of the input's effect on the output, and the size of the offset, in σ
CHANGES = {"gain": "gain × 1.5", "poles": "poles × 0.9", "offset": "offset of 5σ"}


def changed(model: jaxmhe.ARMAX, change: str) -> jaxmhe.ARMAX:
    a = model.a * 0.9 ** np.arange(len(model.a)) if change == "poles" else model.a
    b = 1.5 * model.b if change == "gain" else model.b
    return jaxmhe.ARMAX(a, b, model.c, model.noise, SWING if change == "offset" else 0)


def window_errors(run: jaxmhe.Run, estimate: jaxmhe.Estimate, start: int, end: int) -> jax.Array:
    return ((estimate.y - run.signal)[start:end] ** 2).mean()


def build(plant: int, change: str) -> tuple[jaxmhe.ARMAX, dict[str, jaxmhe.Estimator], dict[str, object]]:
    """Plant 0 is the paper's Example 2."""
    model = models.random_model(plant, (0.3, 0.95)) if plant else models.example2()
    estimators = {
        "Kalman": jaxmhe.KalmanFilter(model),
        "IF, growing memory": jaxmhe.InfluenceMHE(model, None),
        "IF, N = 3": jaxmhe.InfluenceMHE(model, 3),
        "exact, N = 3": jaxmhe.ExactMHE(model, 3),
        "exact, N = 10": jaxmhe.ExactMHE(model, 10),
        "least squares, N = 3": jaxmhe.LeastSquaresMHE(model, 3),
    }
    u = models.square_wave(STEPS)
    u *= SWING / np.sqrt(np.mean(lfilter(model.b, model.a, u) ** 2))
    return model, estimators, {"u": u, "changes": {CHANGE: changed(model, change)}}


def draw(cells: jaxmhe.Grid) -> None:
    with report.figure("changing-plant", 11, 3.6) as figure:
        for ax, (change, title) in zip(figure.subplots(1, 3), CHANGES.items(), strict=True):
            cells[0, change].plot("mse", ax, baseline="Kalman")
            ax.set(title=title, xlim=(SETTLED, STEPS), ylabel=None)
            legend = ax.get_legend()
            legend.remove()
        figure.axes[0].set_ylabel("mean squared error minus Kalman's")
        names = [text.get_text() for text in legend.get_texts()]
        figure.legend(legend.legend_handles, names, loc="outside upper center", ncols=5, frameon=False)


def against_kalman(studies: list[jaxmhe.Study], name: str) -> list[str]:
    """Compare the errors after the change. The first study is that of Example 2."""
    mean, se = np.transpose([study.difference(name, "Kalman", "after") for study in studies])
    ratios = 1 + mean / [study["Kalman"].metrics["after"] for study in studies]
    is_clear = (np.abs(mean) > 2 * se) & (np.abs(ratios - 1) > 0.01)
    wins, losses = ((is_clear & side)[1:].sum() for side in (mean < 0, mean > 0))
    figures = ratios[0], np.median(ratios[1:]), ratios[1:].min(), ratios[1:].max()
    return [*(f"{ratio:.2f}" for ratio in figures), f"{wins} : {losses}"]


def main() -> None:
    metrics = {
        "before": lambda run, estimate: window_errors(run, estimate, SETTLED, CHANGE),
        "after": lambda run, estimate: window_errors(run, estimate, CHANGE, STEPS),
    }
    plants = range(1 + RANDOM_MODELS)
    cells = jaxmhe.grid(build, {"plant": plants, "change": list(CHANGES)}, runs=RUNS, metrics=metrics)
    draw(cells)

    names = list(cells[0, "gain"])
    rows = []
    for change, title in CHANGES.items():
        studies = [cells[plant, change] for plant in plants]
        rows += [[title, name, *against_kalman(studies, name)] for name in names[1:]]
    header = ["change", "estimator", "Example 2", "median", "best", "worst", "wins : losses"]
    report.table("changing-plant", "The mean squared error after the change, over Kalman's", header, rows)

    rows = []
    for name in names:
        before = [float(cells[plant, "gain"][name].metrics["before"]) for plant in plants]
        rows.append([name, *(f"{error:.2g}" for error in (before[0], np.median(before[1:]), max(before[1:])))])
    header = ["estimator", "Example 2", "median", "worst"]
    report.table("unchanged-plant", "The mean squared error before the change, in σ²", header, rows)


if __name__ == "__main__":
    main()
