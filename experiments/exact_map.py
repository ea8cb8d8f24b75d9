"""IF against the exact estimator over ν, the horizon and the model's error, from one grid.

The plant's gain differs from the model's. The error is the RMS of what that adds to the one-step errors, in σ.
"""

import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import models, report

RUNS = 1000
STEPS = 100
SETTINGS = {"ν": (1.5, 3, 5, 10, 30), "model error": (0, 0.5, 1, 2, 4, 8), "N": (4, 8, 16), "plant": range(8)}


def build(nu: float, error: float, horizon: int, plant: int) -> tuple[jaxmhe.ARMAX, dict[str, jaxmhe.Estimator]]:
    """C's roots are slow. With fast ones a window hardly changes the estimate, so all estimators are level."""
    drawn = models.random_model(plant, (0.85, 0.97))
    noise = jaxmhe.StudentT(nu, 1)
    effect_of_gain = np.sqrt(np.mean(lfilter(drawn.b, drawn.c, models.square_wave(STEPS)) ** 2))
    model = jaxmhe.ARMAX(drawn.a, drawn.b, drawn.c, noise)
    truth = jaxmhe.ARMAX(drawn.a, drawn.b * (1 + error / effect_of_gain), drawn.c, noise)
    return truth, {"IF": jaxmhe.InfluenceMHE(model, horizon), "exact": jaxmhe.ExactMHE(model, horizon)}


def main() -> None:
    cells = jaxmhe.grid(build, SETTINGS, runs=RUNS, u=models.square_wave(STEPS), timed=True, outputs_only=True)
    with report.figure("exact-map", 11, 6) as figure:
        for axes, quantity in zip(figure.subplots(2, 3), ("mse", "seconds"), strict=True):
            cells.select(plant=0).plot(quantity, axes, baseline="exact", relative=True)

    table = cells.to_frame().pivot(index=list(SETTINGS), columns="estimator")
    rows = []
    for quantity, groups in (("mse", ["model error"]), ("mse", ["ν", "model error"]), ("seconds", ["N"])):
        ratios = table[quantity, "IF"] / table[quantity, "exact"]
        for values, own in ratios.groupby(groups):
            setting = ", ".join(f"{name} = {value:g}" for name, value in zip(groups, values, strict=True))
            rows.append([quantity, setting, *(f"{ratio:.3g}" for ratio in own.quantile([0, 0.5, 1]))])
    report.table("exact-map", "IF over exact, on all plants", ["figure", "at", "least", "median", "most"], rows)


if __name__ == "__main__":
    main()
