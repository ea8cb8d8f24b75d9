"""The plants and their noises, simulated in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxmhe

STEPS, DT = 1000, 0.1
A = np.eye(4) + DT * np.eye(4, k=2)
C = np.eye(2, 4)
Q, R = 0.1, 10.0
X0 = np.array([0.0, 0.0, 1.0, 1.0])


class Runs(NamedTuple):
    x: np.ndarray  #: (run, time, state)
    y: np.ndarray  #: (run, time, sensor)


Simulator = Callable[[np.random.Generator, int], Runs]


def trajectories(a: np.ndarray, x0: np.ndarray, w: np.ndarray) -> np.ndarray:
    """`w` is (run, time, state)."""
    x = np.empty_like(w)
    x[:, 0] = x0
    for k in range(1, w.shape[1]):
        x[:, k] = x[:, k - 1] @ a.T + w[:, k - 1]
    return x


def faults(random: np.random.Generator, rate: float, size: float, shape: tuple[int, ...]) -> np.ndarray:
    return (random.random(shape) < rate) * size * random.standard_normal(shape)


def _flight(random: np.random.Generator, runs: int, jump_rate: float = 0) -> tuple[np.ndarray, np.ndarray]:
    w = Q**0.5 * random.standard_normal((runs, STEPS, 4))
    w[..., 2:] += faults(random, jump_rate, 20, (runs, STEPS, 2))
    return trajectories(A, X0, w), R**0.5 * random.standard_normal((runs, STEPS, 2))


def shared_t(random: np.random.Generator, runs: int) -> Runs:
    x, v = _flight(random, runs)
    return Runs(x, x @ C.T + v / np.sqrt(random.chisquare(2.01, (runs, STEPS, 1)) / 2.01))


def doubled(random: np.random.Generator, runs: int) -> Runs:
    x, v = _flight(random, runs)
    return Runs(x, x @ C.T * (1 + (random.random((runs, STEPS, 1)) < 0.05)) + v)


def spikes_and_jumps(random: np.random.Generator, runs: int) -> Runs:
    x, v = _flight(random, runs, 0.005)
    return Runs(x, x @ C.T + v + faults(random, 0.05, 100, v.shape))


def tracker(sensor_nu: float, velocity_nu: float | None = None) -> jaxmhe.StateSpace:
    """Every σ is the test's own everyday one."""
    usual = jaxmhe.Gaussian(Q**0.5)
    velocity = usual if velocity_nu is None else jaxmhe.StudentT(velocity_nu, Q**0.5)
    sensor = jaxmhe.StudentT(sensor_nu, R**0.5)
    return jaxmhe.StateSpace(A, None, C, process=[usual, usual, velocity, velocity], sensor=sensor)


NOISES: dict[str, tuple[Simulator, tuple[float, float | None]]] = {
    "both sensors share a t scale, ν = 2.01": (shared_t, (2, None)),
    "5% of samples have twice the position": (doubled, (4, None)),
    "5% spikes a sensor, 0.5% jumps a velocity": (spikes_and_jumps, (4, 2)),
}


# A tank whose load, the second state, jumps. The one sensor sees the load only through a lag of ten samples.
LAG, LAG_C, LAG_PROCESS, LAG_SENSOR = np.array([[0.9, 0.1], [0, 1]]), np.eye(1, 2), np.array([0.02, 0.05]), 0.5


def gradual(random: np.random.Generator, runs: int) -> Runs:
    w = LAG_PROCESS * random.standard_normal((runs, STEPS, 2))
    w[..., 1] += faults(random, 0.01, 5, (runs, STEPS))
    x, shape = trajectories(LAG, np.zeros(2), w), (runs, STEPS, 1)
    return Runs(x, x @ LAG_C.T + LAG_SENSOR * random.standard_normal(shape) + faults(random, 0.05, 15, shape))


def tank(load_sigma: float = LAG_PROCESS[1]) -> jaxmhe.StateSpace:
    process = [jaxmhe.Gaussian(LAG_PROCESS[0]), jaxmhe.StudentT(2, load_sigma)]
    return jaxmhe.StateSpace(LAG, None, LAG_C, process=process, sensor=jaxmhe.StudentT(4, LAG_SENSOR))
