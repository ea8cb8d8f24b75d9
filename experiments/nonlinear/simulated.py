"""The estimators side by side on the reactors and on the coordinated turn."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmhe
from experiments import report
from experiments.nonlinear import plants
from experiments.nonlinear.plants import Plant

RUNS = 500
FAR_OFF = 0.2  # in any concentration, at the last sample


@jax.jit
def states(estimator: jaxmhe.Estimator, y: Array, x0: Array) -> Array:
    """Filter many runs."""
    return jax.vmap(lambda y: estimator.filter(y, x0=x0).x)(y)


def clipped_kalman(plant: Plant, y: Array) -> Array:
    """The extended Kalman filter whose estimate is set to 0 wherever it is negative, as practitioners mend it."""
    model = plant.model(math.inf)

    def f(x: Array) -> Array:
        return model.f(x, jnp.zeros(0), model.params)

    def h(x: Array) -> Array:
        return jnp.asarray(model.h(x, jnp.zeros(0), model.params))

    def step(belief: tuple[Array, Array], reading: Array) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = belief
        c = jax.jacfwd(h)(mean)
        gain = covariance @ c.T / (c @ covariance @ c.T + model.sensor.sigma**2)
        mean = jnp.maximum(mean + gain @ (reading - h(mean)), 0)
        a = jax.jacfwd(f)(mean)
        covariance = a @ (covariance - gain @ c @ covariance) @ a.T + model.process.sigma**2 * jnp.eye(len(mean))
        return (f(mean), covariance), mean

    return jax.lax.scan(step, (jnp.asarray(plant.x0), jnp.asarray(plant.prior)), y)[1]


def final_errors(estimator: jaxmhe.Estimator | None, plant: Plant, runs: jaxmhe.Run) -> np.ndarray:
    """Give each run's largest error at its last sample. None stands for the clipped filter."""
    x = jax.vmap(partial(clipped_kalman, plant))(runs.y) if estimator is None else states(estimator, runs.y, plant.x0)
    errors = np.abs(x[:, -1] - runs.x[:, -1]).max(1)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def reactors() -> None:
    rows = []
    for name, plant in plants.REACTORS.items():
        gaussian = plant.model(math.inf)
        for spikes in False, True:
            runs = plant.runs(RUNS, spikes)
            estimators = {
                "extended": jaxmhe.KalmanFilter(gaussian, plant.prior),
                "extended, clipped": None,
                "unscented": jaxmhe.UnscentedKalmanFilter(gaussian, plant.prior),
                "StateSpaceMHE": plant.mhe(plants.NU if spikes else math.inf),
            }
            for method, estimator in estimators.items():
                errors = final_errors(estimator, plant, runs)
                figures = f"{np.mean(errors > FAR_OFF):.1%}", f"{np.median(errors):.2g}", f"{errors.max():.2g}"
                rows.append([name, "5%" if spikes else "none", method, *figures])
    header = ["reactor", "spikes", "method", f"over {FAR_OFF} off", "median", "worst run"]
    report.table("reactors", f"The largest error of a concentration at the last sample, in {RUNS} runs", header, rows)


def position_errors(x: Array, runs: jaxmhe.Run) -> np.ndarray:
    """Give each run's root mean square error in m."""
    squares = ((np.asarray(x) - runs.x)[..., [0, 2]] ** 2).sum(-1)
    return np.nan_to_num(np.sqrt(squares.mean(1)), nan=np.inf, posinf=np.inf)


def turn() -> None:
    plant = plants.TURN
    gaussian = plant.model(math.inf)
    rows = []
    for glint in False, True:
        runs = plants.turns(RUNS, glint)
        model = plant.model(plants.NU) if glint else gaussian
        estimators = {
            "extended": jaxmhe.KalmanFilter(gaussian, plant.prior),
            "extended, gate of 3": jaxmhe.KalmanFilter(gaussian, plant.prior, gate=3),
            "unscented": jaxmhe.UnscentedKalmanFilter(gaussian, plant.prior),
            "2,000 particles": jaxmhe.ParticleFilter(model, 2000, plant.prior, jax.random.key(0)),
            "StateSpaceMHE": jaxmhe.StateSpaceMHE(model, plants.HORIZON, plant.prior),
        }
        for method, estimator in estimators.items():
            errors = position_errors(states(estimator, runs.y, plant.x0), runs)
            figures = (f"{figure:,.1f}" for figure in (np.median(errors), errors.mean(), errors.max()))
            rows.append(["10%" if glint else "none", method, *figures])
    header = ["glint", "method", "median", "mean", "worst run"]
    report.table("turn", f"The position's root mean square error in m, in {RUNS} runs", header, rows)
