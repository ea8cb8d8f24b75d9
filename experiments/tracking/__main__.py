"""`python -m experiments.tracking`: `StateSpaceMHE` against tuned robust Kalman filters, and with learned noise."""

import numpy as np

import jaxmhe
from experiments import report
from experiments.tracking import plants, scores

RUNS = 500


def tracking() -> None:
    rows = []
    for name, (simulate, nus) in plants.NOISES.items():
        runs = simulate(np.random.default_rng(2024), RUNS)
        setting, wolf = scores.best_wolf(runs)
        errors = {"Kalman": scores.squared(scores.TRACKER.filter(runs.y), runs), f"WoLF-{setting}": wolf}
        for horizon in (10, 20):
            errors[f"StateSpaceMHE, N = {horizon}"] = scores.squared(
                scores.ours(plants.tracker(*nus), runs, horizon), runs
            )
        for method, found in errors.items():
            figures = (f"{value:,.0f}" for value in (found.mean(), np.median(found), found.max()))
            rows.append([name, method, *figures, f"{found.mean() / wolf.mean():.2f}"])
    header = ["noise", "method", "mean", "median", "worst run", "mean over WoLF's"]
    report.table("tracking", f"The first state's summed squared error in {RUNS} runs of 1,000 steps", header, rows)


def learned(name: str, model: jaxmhe.StateSpace, simulate: plants.Simulator) -> tuple[list[object], jaxmhe.StateSpace]:
    """The grid is tuned against the truth of 40 runs. The fit sees 5 runs' measurements. Both are scored on others."""
    random = np.random.default_rng(2025)
    seen, tuning, test = (simulate(random, runs) for runs in (5, 40, 200))
    fitted = jaxmhe.fit_noise(model, seen.y).model
    tuned = min(scores.noise_grid(model), key=lambda model: scores.squared(scores.ours(model, tuning), tuning).mean())
    given, best, found = (scores.squared(scores.ours(choice, test), test).mean() for choice in (model, tuned, fitted))
    print(f"{name}, learned: {fitted}\n", flush=True)
    return [name, *(f"{value:,.0f}" for value in (given, best, found)), f"{found / best:.2f}"], fitted


def gradual(fitted: jaxmhe.StateSpace) -> None:
    runs = plants.gradual(np.random.default_rng(2026), RUNS)

    def losses(estimates: np.ndarray) -> np.ndarray:
        errors = estimates - runs.x
        return np.r_[np.abs(errors).mean((0, 1)), (errors**2).mean((0, 1))]

    rival = np.min([losses(estimates) for estimates in scores.gated_filters(runs)], 0)
    models = {"the everyday σ": plants.tank(), "5 times the load's σ": plants.tank(0.25), "learned": fitted}
    rows = [
        [name, *(f"{ratio:.2f}" for ratio in losses(scores.ours(model, runs)) / rival)]
        for name, model in models.items()
    ]
    header = ["noise", "level, absolute", "load, absolute", "level, squared", "load, squared"]
    report.table(
        "gradual", f"Mean errors over those of a gated Kalman filter tuned for each, {RUNS} runs", header, rows
    )


def main() -> None:
    tracking()
    first, _ = learned("tracking, spikes and jumps", plants.tracker(4, 2), plants.spikes_and_jumps)
    second, fitted = learned("the tank", plants.tank(), plants.gradual)
    header = ["plant", "everyday noise", "best of the grid", "learned", "learned over best"]
    report.table("learned-noise", "The first state's summed squared error, mean of 200 runs", header, [first, second])
    gradual(fitted)


if __name__ == "__main__":
    main()
