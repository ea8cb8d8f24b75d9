"""The paper's Example 3: distance to the maximum-likelihood estimate, and time, against particle filters."""

from functools import partial

import jax
import numpy as np

import jaxmhe
from experiments import models, report
from experiments.timing import warm_seconds

STEPS, RUNS, PRIOR = 50, 1000, 1.0
PAPER = {"IF": 0.0082, "100 particles": 0.0142, "1,000 particles": 0.0016}


def main() -> None:
    model, u = models.example2(), np.zeros(STEPS)
    estimators = {
        "IF": jaxmhe.InfluenceMHE(model, 3),
        "100 particles": jaxmhe.ParticleFilter(model, 100, PRIOR, jax.random.key(1)),
        "1,000 particles": jaxmhe.ParticleFilter(model, 1000, PRIOR, jax.random.key(2)),
    }
    studies = [
        jaxmhe.monte_carlo(
            model, estimators | {"MLE": jaxmhe.ExactMHE(model, horizon)}, runs=RUNS, u=u, reference="MLE"
        )
        for horizon in (3, None)
    ]
    y = jax.vmap(lambda key: jaxmhe.simulate(model, u, key=key).y)(jax.random.split(jax.random.key(0), RUNS))
    rows = []
    for name, estimator in estimators.items():
        job = partial(jax.jit(jax.vmap(estimator.filter, (0, None))), y, u)
        indices = [f"{study[name].distance[-1]:.3g} ± {study[name].distance_se[-1]:.1g}" for study in studies]
        rows.append([name, PAPER[name], *indices, 1e6 * warm_seconds(job) / RUNS])
    header = ["method", "paper's index", "to the window's MLE", "to the whole record's MLE", "µs per run"]
    report.table("example3", f"Example 3 at k = {STEPS}, {RUNS:,} runs", header, rows)
    with report.figure("example3", 7, 4) as figure:
        ax = studies[1].plot("distance", figure.subplots())
        ax.set(yscale="log", title="Distance to the whole record's MLE")


if __name__ == "__main__":
    main()
