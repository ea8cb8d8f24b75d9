"""`jaxmhe demo`."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import jaxmhe
from jaxmhe.cli import shared
from jaxmhe.cli.runtime import print_table, side_by_side, working


def run(plot: Path) -> None:
    shared.check_outputs({"--plot": plot})
    import jax

    model = jaxmhe.ARMAX([1, -0.9], [0, 1], [1, -0.85], jaxmhe.StudentT(3, 1))
    estimators = {
        "influence": jaxmhe.InfluenceMHE(model, 3),
        "exact": jaxmhe.ExactMHE(model, 3),
        "least-squares": jaxmhe.LeastSquaresMHE(model, 3),
    }
    u, outliers, runs = np.ones(60), {29: -10.0}, 2000

    def one_run() -> tuple[jaxmhe.Run, dict[str, Any]]:
        import_module("matplotlib.figure")  # while the study compiles
        run = jaxmhe.simulate(model, u, key=jax.random.key(1), outliers=outliers)
        return run, {name: estimators[name].filter(run.y, u).y for name in ("influence", "least-squares")}

    many_runs = partial(jaxmhe.monte_carlo, model, estimators, runs=runs, u=u, outliers=outliers, progress=False)
    with working("Simulating"):
        study, (example, estimates) = side_by_side([many_runs, one_run])
    rows = [[name, f"{found.mse[5:29].mean():.3f}", f"{found.mse[29:32].mean():.3f}"] for name, found in study.items()]
    print(f"The paper's Example 2:  {model}")
    title = f"Mean squared error of the estimate, horizon 3, {runs:,} runs, with an outlier of -10 at step 29"
    print_table(title, ["method", "before the outlier", "with it in the window"], rows)

    with shared.picture(plot, 11, 4) as figure:
        left, right = figure.subplots(1, 2)
        for name, estimate in estimates.items():
            colour = f"C{list(estimators).index(name)}"
            left.plot(estimate, color=colour, linewidth=1.2, label=name)
        left.plot(example.y, ".", color="0.55", label="measured")
        left.plot(example.signal, "k--", linewidth=1, label="truth")
        left.set(title="One run", xlabel="step", ylabel="y")
        left.legend(frameon=False)
        study.plot("mse", right).set_title(f"{runs:,} runs")
