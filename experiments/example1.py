"""The paper's Example 1: its table of variances beside ours, and its figure of estimation errors."""

import jax
import numpy as np

import jaxmhe
from experiments import models, report

TIMES = (6, 9, 12, 40, 60)  # the paper's k, which is index k − 1
PAPER_VARIANCE = 0.7414  # its ρ₃; the exact value is 0.75
PANELS = {"IF": ("IF", "C0"), "MWLSE": ("Least squares (MWLSE)", "C2")}  # a title and a colour

# Table 2 of Zhou, Ling, Ho and Maciejowski (arXiv:1706.06509), by method and horizon.
PAPER = {
    ("IF theory", 6): (0.6124, 0.7055, 0.7675, 0.8617, 0.8620),
    ("IF theory", 9): (None, 0.6879, 0.7499, 0.8441, 0.8444),
    ("IF theory", 12): (None, None, 0.7237, 0.8180, 0.8183),
    ("IF simulation", 6): (0.5946, 0.6834, 0.7416, 0.8486, 0.8729),
    ("IF simulation", 9): (None, 0.6723, 0.7543, 0.8338, 0.8546),
    ("IF simulation", 12): (None, None, 0.7065, 0.7881, 0.8343),
    ("MWLSE", 6): (0.9773, 1.0705, 1.1320, 1.2270, 1.2270),
    ("MWLSE", 9): (None, 1.0360, 1.0980, 1.1920, 1.1920),
    ("MWLSE", 12): (None, None, 1.0460, 1.1400, 1.1400),
    ("ARMAX filter", None): (0.5946, 0.6723, 0.7065, 0.4883, 0.4889),
    ("Kalman", None): (0.9773, 1.0360, 1.0460, 0.4881, 0.4889),
}


def estimator(method: str, horizon: int | None) -> jaxmhe.Estimator:
    model = models.example1()
    if method == "Kalman":
        return jaxmhe.KalmanFilter(model)
    return (jaxmhe.LeastSquaresMHE if method == "MWLSE" else jaxmhe.InfluenceMHE)(model, horizon)


def main(runs: int = 200_000) -> None:
    model = models.example1()
    estimators = {str(row): estimator(*row) for row in PAPER if row[0] != "IF theory"}
    study, rows = jaxmhe.monte_carlo(model, estimators, runs=runs, steps=60), []
    for (method, horizon), printed in PAPER.items():
        chosen, found = estimator(method, horizon), study[str((method.replace("theory", "simulation"), horizon))]
        theirs, exact = (
            jaxmhe.theory.covariance(chosen, 60, noise_variance=v)[:, 0, 0] for v in (PAPER_VARIANCE, None)
        )
        for k, value in zip(TIMES, printed, strict=True):
            if value is not None:
                simulated = f"{found.variance[k - 1]:.4f} ± {found.variance_se[k - 1]:.4f}"
                figures = (f"{figure:.4f}" for figure in (value, theirs[k - 1], exact[k - 1]))
                rows.append([method, horizon or "all", k, *figures, simulated, f"{found.mse[k - 1]:.4f}"])
    header = ["method", "N", "k", "paper", "theory, ρ₃ = 0.7414", "theory", "simulated", "squared error"]
    report.table(
        "example1", f"Variance of ŷ in Example 1, and its error against the truth ({runs:,} runs)", header, rows
    )

    keys, u = jax.random.split(jax.random.key(0), 1000), np.zeros(60)
    data = jax.vmap(lambda key: jaxmhe.simulate(model, u, key=key))(keys)
    with report.figure("example1", 9, 5.5) as figure:
        for ax, (method, (title, colour)) in zip(figure.subplots(2, sharex=True), PANELS.items(), strict=True):
            errors = jax.vmap(estimator(method, 6).filter, (0, None))(data.y, u).y - data.signal
            ax.plot(np.arange(1, 61), errors.T, color=colour, linewidth=0.4, alpha=0.5)
            ax.set(title=f"{title}, N = 6, 1,000 runs", ylabel="estimation error", xlim=(1, 60), ylim=(-15, 15))
        ax.set_xlabel("sample k")


if __name__ == "__main__":
    main()
