"""How far the IF estimate is from the exact one on Example 1's model, and what closing the distance gains.

One setting varies at a time, from N = 12, ν = 3 and an observer that starts right. Each run is one window long.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.ticker import FormatStrFormatter

import jaxmhe
from experiments import models, report
from experiments.timing import warm_seconds

RUNS = 4000
SWEEPS = {
    "horizon": (6, 9, 12, 20),
    "nu": (1.5, 3, 5, 10, 30, 100),
    "deviation": (0, 1, 3, 10, 30),  # the RMS effect of the initial state on the window's residuals, in σ
    "steps": (1, 2, 3, 5, 8),
}
MEASURES = ("RMS distance of ŷ to exact", "RMS error", "RMS error of exact", "excess window cost", "time / exact's")
AXES = {"horizon": "horizon N", "nu": "degrees of freedom ν", "deviation": "deviation / σ", "steps": "Newton steps"}
CURVES = (  # for each measure: its row of panels, its name in the legend and its style
    (0, "distance from IF to exact", "k.:"),
    (0, "error of IF", "C0o-"),
    (0, "error of exact", "C1s-"),
    (1, None, "C0o-"),
    (2, None, "C0o-"),
)


def measure(horizon: int = 12, nu: float = 3, deviation: float = 0, steps: int = 1) -> list[float]:
    """`MEASURES` for `steps` Newton steps without restarts. One step is the IF estimate."""
    model, u = eqx.tree_at(lambda m: m.noise, models.example1(), jaxmhe.StudentT(nu, 0.5)), np.zeros(horizon)
    reach = np.linalg.norm(models.regressors(model, horizon)[0]) / horizon**0.5
    starts = 0.5 * deviation / reach * np.random.default_rng(0).normal(size=(RUNS, model.order))
    keys = jax.random.split(jax.random.key(0), RUNS)
    runs = jax.vmap(lambda key, x0: jaxmhe.simulate(model, u, key=key, x0=x0))(keys, starts)
    estimators = jaxmhe.ExactMHE(model, horizon, restarts=False, max_steps=steps), jaxmhe.ExactMHE(model, horizon)
    jobs = [partial(jax.vmap(estimator.filter, (0, None)), runs.y, u) for estimator in estimators]
    rough, exact = (job() for job in jobs)
    if steps == 1:
        jobs[0] = partial(jax.vmap(jaxmhe.InfluenceMHE(model, horizon).filter, (0, None)), runs.y, u)
    pairs = (rough.y, exact.y), (rough.y, runs.signal), (exact.y, runs.signal)
    distances = [float(jnp.sqrt(((left - right)[:, -1] ** 2).mean())) for left, right in pairs]
    return [
        *distances,
        float((rough.cost - exact.cost)[:, -1].mean()),
        warm_seconds(jobs[0], 1) / warm_seconds(jobs[1], 1),
    ]


def main() -> None:
    rows = []
    with report.figure("exact-map", 10, 7) as figure:
        grid = figure.subplots(3, 4, sharex="col", sharey="row", height_ratios=(2, 1, 1))
        for column, (name, values) in zip(grid.T, SWEEPS.items(), strict=True):
            found = np.array([measure(**{name: value}) for value in values])
            rows += [[name, value, *(f"{cell:.3g}" for cell in row)] for value, row in zip(values, found, strict=True)]
            for curve, (panel, label, style) in zip(found.T, CURVES, strict=True):
                column[panel].semilogy(list(map(str, values)), curve, style, markersize=5, label=label)
            column[-1].set_xlabel(AXES[name])
        for ax in grid.flat:
            ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
            ax.grid(color="0.92")
        labels = "RMS error or distance of ŷ", "IF's window cost\nminus exact's", "IF's time\nover exact's"
        for ax, label in zip(grid[:, 0], labels, strict=True):
            ax.set_ylabel(label)
        figure.align_ylabels()
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    report.table(
        "exact-map", f"IF, or a few Newton steps, against exact ({RUNS:,} runs)", ["varied", "value", *MEASURES], rows
    )


if __name__ == "__main__":
    main()
