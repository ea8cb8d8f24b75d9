"""How far a wrong start takes IF from the exact estimate, and how much of the distance further Newton steps close.

The model is Example 1's, and each run is one window long.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments import models, report

RUNS = 4000
HORIZON = 12
SIGMA = 0.5
SETTINGS = {
    "deviation": (0, 1, 3, 10, 30),  # the RMS effect of the initial state on the window's residuals, in σ
    "steps": (2, 3, 5, 8),
}
MEASURES = ("RMS distance of ŷ to exact", "RMS error", "RMS error of exact")


def _last_distance(first: jax.Array, second: jax.Array) -> float:
    """The RMS distance at the last sample, over the runs."""
    return float(jnp.sqrt(((first - second)[:, -1] ** 2).mean()))


def measure(deviation: float = 0, steps: int = 1) -> list[float]:
    """Give the `MEASURES` for `steps` Newton steps without restarts. One step is the IF estimate."""
    model = eqx.tree_at(lambda model: model.noise, models.example1(), jaxmhe.StudentT(3, SIGMA))
    u = np.zeros(HORIZON)
    regressors, _ = models.regressors(model, HORIZON)
    effect_of_unit_start = np.linalg.norm(regressors) / HORIZON**0.5
    starts = SIGMA * deviation / effect_of_unit_start * np.random.default_rng(0).normal(size=(RUNS, model.order))
    keys = jax.random.split(jax.random.key(0), RUNS)
    runs = jax.vmap(lambda key, x0: jaxmhe.simulate(model, u, key=key, x0=x0))(keys, starts)

    def outputs(estimator: jaxmhe.Estimator) -> jax.Array:
        return jax.vmap(estimator.filter, (0, None))(runs.y, u).y

    approximate = outputs(jaxmhe.ExactMHE(model, HORIZON, restarts=False, max_steps=steps))
    exact = outputs(jaxmhe.ExactMHE(model, HORIZON))
    return [
        _last_distance(approximate, exact),
        _last_distance(approximate, runs.signal),
        _last_distance(exact, runs.signal),
    ]


def main() -> None:
    rows = [
        [name, value, *(f"{figure:.2g}" for figure in measure(**{name: value}))]
        for name, values in SETTINGS.items()
        for value in values
    ]
    title = f"IF, or a few Newton steps, against exact ({RUNS:,} runs)"
    report.table("newton-steps", title, ["varied", "value", *MEASURES], rows)


if __name__ == "__main__":
    main()
