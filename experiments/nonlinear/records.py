"""Three public records, from the folder that JAXMHE_DATA names. `docs/architecture.md` gives their credits."""

import math
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxmhe
from jaxmhe import Gaussian, MultivariateT, NonlinearStateSpace, StudentT


class Record(NamedTuple):
    y: np.ndarray
    u: np.ndarray | None
    x0: np.ndarray
    prior: np.ndarray
    truth: np.ndarray  #: of the first states; NaN where a row is not scored

    def error(self, estimate: jaxmhe.Estimate) -> float:
        """Give the root mean square distance from the truth."""
        distances = np.linalg.norm(np.asarray(estimate.x)[:, : self.truth.shape[1]] - self.truth, axis=1)
        return float(np.sqrt(np.mean(distances[np.isfinite(self.truth[:, 0])] ** 2)))

    def filtered(self, estimator: jaxmhe.Estimator) -> float:
        return self.error(estimator.filter(self.y, self.u, self.x0))

    def smoothed(self, estimator: jaxmhe.StateSpaceMHE | jaxmhe.KalmanFilter) -> float:
        return self.error(estimator.smooth(self.y, self.u, self.x0))


# A tag at a height of 1 m, with its range to one of four anchors in each row.

_ACCELERATION_DENSITY = 0.3


def _walk(x: Array, u: Array, _params: None) -> Array:
    return x.at[:2].add(u[0] * x[2:])


def _swerve(_x: Array, u: Array, _params: None) -> Array:
    """The Cholesky factor of the covariance that white acceleration leaves after the time u[0]."""
    dt = u[0]
    return jnp.sqrt(_ACCELERATION_DENSITY * dt) * jnp.kron(jnp.array([[dt / 3**0.5, 0], [3**0.5 / 2, 0.5]]), jnp.eye(2))


def _range(x: Array, u: Array, _params: None) -> list:
    return [jnp.linalg.norm(jnp.append(x[:2], 1.0) - u[1:])]


def walker(sensor: StudentT | Gaussian) -> NonlinearStateSpace:
    names = ["x", "y", "x speed", "y speed"]
    return NonlinearStateSpace(_walk, _range, names, inputs=4, g=_swerve, process=Gaussian(1.0), sensor=sensor)


def walk(path: Path) -> Record:
    log = pd.read_csv(path)
    u = np.c_[np.diff(log["t"], append=log["t"].iloc[-1]), log[["anchor_x", "anchor_y", "anchor_z"]]]
    positions = log[["true_x", "true_y"]]
    x0 = np.r_[positions.dropna().iloc[0], 0, 0]
    return Record(log[["range"]].to_numpy(), u, x0, np.ones(4), positions.where(log["scored"] == 1).to_numpy())


# A robot on two wheels, with its range to one of four anchors in each row.

_WHEEL_BASE = 0.157


def _drive(x: Array, u: Array, _params: dict) -> list:
    dt, left, right = u[:3]
    distance = dt * (left + right) / 2
    turn = dt * (right - left) / _WHEEL_BASE
    course = x[2] + turn / 2
    return [x[0] + distance * jnp.cos(course), x[1] + distance * jnp.sin(course), x[2] + turn]


def _slip(x: Array, u: Array, _params: dict) -> Array:
    """How an error of each wheel's speed moves the robot."""
    along = jnp.array([jnp.cos(x[2]), jnp.sin(x[2]), 0]) / 2
    around = jnp.array([0, 0, 1 / _WHEEL_BASE])
    return u[0] * jnp.stack([along - around, along + around], 1)


def _biased_range(x: Array, u: Array, params: dict) -> list:
    return [jnp.linalg.norm(x[:2] - u[3:]) + params["bias"]]


def robot(sensor: StudentT | Gaussian) -> NonlinearStateSpace:
    model = NonlinearStateSpace(
        _drive, _biased_range, ["x", "y", "heading"], 5, {"bias": 0.0}, Gaussian(0.01), sensor, _slip
    )
    return model.augment(bias=None)


def labyrinth(path: Path) -> Record:
    """A row's speeds hold up to its time, so they drive the transition out of the row before."""
    log = pd.read_csv(path)
    speeds = log[["v_left", "v_right"]].shift(-1, fill_value=0.0)
    u = np.c_[np.diff(log["t"], append=log["t"].iloc[-1]), speeds, log[["anchor_x", "anchor_y"]]]
    prior = np.array([0.1, 0.1, math.pi, 0.3]) ** 2
    return Record(
        log[["range"]].to_numpy(), u, np.array([1.65, 2.22, 0, 0]), prior, log[["true_x", "true_y"]].to_numpy()
    )


# A simulated pendulum, whose sensor gives the sine of its angle.

_STEP = 0.01


def swinger() -> NonlinearStateSpace:
    return NonlinearStateSpace(
        lambda x, _u, _params: [x[0] + _STEP * x[1], x[1] - 9.81 * _STEP * jnp.sin(x[0])],
        lambda x, _u, _params: jnp.sin(x[:1]),
        states=["angle", "rate"],
        process=MultivariateT(math.inf, 0.01 * np.array([[_STEP**3 / 3, _STEP**2 / 2], [_STEP**2 / 2, _STEP]])),
        sensor=Gaussian(0.1**0.5),
    )


def pendulum(path: Path) -> Record:
    """The published prior is for one step before the first row, so a gap goes first."""
    log = pd.read_csv(path)
    y, truth = (np.r_[np.nan, log[name]][:, None] for name in ("y", "true_angle"))
    return Record(y, None, np.zeros(2), np.ones(2), truth)
