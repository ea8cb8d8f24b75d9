"""A study by hand: its runs' keys, and a plant, a Kalman filter and a controller in one NumPy loop."""

from typing import NamedTuple

import jax
import numpy as np

import jaxmhe


def keys(runs, seed=0):
    return [jax.random.fold_in(jax.random.key(seed), run) for run in range(runs)]


def random_plant(seed, noise=jaxmhe.Gaussian):
    """Three states, two sensors and one input."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(3, 3))
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max()
    process, sensor = ([noise(sigma) for sigma in random.uniform(0.1, 1, size)] for size in (3, 2))
    return jaxmhe.StateSpace(a, random.normal(size=(3, 1)), random.normal(size=(2, 3)), None, process, sensor)


def sigmas(noises):
    return np.array([float(noise.sigma) for noise in noises])


def standard_noise(model, key, steps):
    """The w and v of a run, in units of σ, taken from what `simulate` makes of them."""
    run = jaxmhe.simulate(model, steps=steps, key=key)
    x = np.asarray(run.x)
    w = np.vstack([x[1:] - x[:-1] @ np.asarray(model.a).T, np.zeros(model.order)])
    return w / sigmas(model.process), np.asarray(run.e) / sigmas(model.sensor)


class Loop(NamedTuple):
    x: np.ndarray
    signal: np.ndarray
    estimate: np.ndarray
    covariance: np.ndarray


def loop(plant_at, assumed, prior, noise, choose_u):
    """`plant_at(k)` is the true model, and `choose_u(k, x̂, ŷ)` gives the input."""
    a, b, c = (np.asarray(matrix) for matrix in (assumed.a, assumed.b, assumed.c))
    x, estimate, p, rows = np.zeros(3), np.zeros(3), prior * np.eye(3), []
    for k, (w, v) in enumerate(zip(*noise, strict=True)):
        plant = plant_at(k)
        signal = np.asarray(plant.c) @ x
        gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + np.diag(sigmas(assumed.sensor) ** 2))
        estimate = estimate + gain @ (signal + v * sigmas(plant.sensor) - c @ estimate)
        p = p - gain @ c @ p
        rows.append((x, signal, estimate, p))
        u = np.atleast_1d(choose_u(k, estimate, c @ estimate))
        x = np.asarray(plant.a) @ x + np.asarray(plant.b) @ u + w * sigmas(plant.process)
        estimate = a @ estimate + b @ u
        p = a @ p @ a.T + np.diag(sigmas(assumed.process) ** 2)
    return Loop(*map(np.array, zip(*rows, strict=True)))


def figures(loops, assumed):
    """Each figure's value in each run."""
    x, signal, estimate, covariance = map(np.array, zip(*loops, strict=True))
    c = np.asarray(assumed.c)
    std = np.sqrt(np.einsum("is,rkst,it->rki", c, covariance, c))
    error = estimate - x
    return {
        "mse": (estimate @ c.T - signal) ** 2,
        "state_mse": error**2,
        "coverage": 1.0 * (np.abs(estimate @ c.T - signal) <= 1.96 * std),
        "nees": np.einsum("rks,rkst,rkt->rk", error, np.linalg.inv(covariance), error),
    }
