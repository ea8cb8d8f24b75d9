"""Two batch reactors (Haseltine and Rawlings) and a coordinated turn (Arasaratnam and Haykin)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

import jaxmhe
from jaxmhe import Gaussian, MultivariateT, NonlinearStateSpace, StudentT

HORIZON = 10
NU = 4.0  # of the sensors, where there are spikes
SPIKE_RATE = 0.05
SPIKE_SIZE = 30.0  # in σ


class Plant(NamedTuple):
    model: Callable[[float], NonlinearStateSpace]  #: for the sensors' ν
    start: np.ndarray  #: the true one
    x0: np.ndarray  #: what the estimators are told
    prior: np.ndarray
    steps: int
    bounds: tuple[float, None] | None = None

    def runs(self, count: int, spikes: bool, seed: int = 0) -> jaxmhe.Run:
        model = self.model(math.inf)
        faults = {"spike_rate": SPIKE_RATE, "fault_scale": SPIKE_SIZE * model.sensor.sigma} if spikes else {}

        def simulate(key: Array) -> jaxmhe.Run:
            return jaxmhe.simulate(model, key=key, steps=self.steps, x0=self.start, **faults)

        return jax.vmap(simulate)(jax.random.split(jax.random.key(seed), count))

    def mhe(self, nu: float, horizon: int = HORIZON, **settings: int | bool) -> jaxmhe.StateSpaceMHE:
        return jaxmhe.StateSpaceMHE(self.model(nu), horizon, self.prior, self.bounds, **settings)


def _noise(nu: float, sigma: float) -> Gaussian | StudentT:
    return Gaussian(sigma) if math.isinf(nu) else StudentT(nu, sigma)


def dimer_rates(x: Array, _u: Array, params: dict) -> list:
    """2A → B."""
    rate = params["k"] * x[0] ** 2
    return [-2 * rate, rate]


def reversible_rates(x: Array, _u: Array, _params: None) -> list:
    """A ⇌ B + C and 2B ⇌ C."""
    first = 0.5 * x[0] - 0.05 * x[1] * x[2]
    second = 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-first, first - 2 * second, first + second]


def _dimer(nu: float) -> NonlinearStateSpace:
    return NonlinearStateSpace.from_continuous(
        dimer_rates,
        lambda x, _u, _params: [x[0] + x[1]],
        dt=0.1,
        states=["A", "B"],
        params={"k": 0.16},
        process=Gaussian(0.001),
        sensor=_noise(nu, 0.1),
    )


def _reversible(nu: float) -> NonlinearStateSpace:
    return NonlinearStateSpace.from_continuous(
        reversible_rates,
        lambda x, _u, _params: [32.84 * (x[0] + x[1] + x[2])],
        dt=0.25,
        states=["A", "B", "C"],
        process=Gaussian(0.001),
        sensor=_noise(nu, 0.25),
    )


DIMER = Plant(_dimer, np.array([3.0, 1.0]), np.array([0.1, 4.5]), 36 * np.eye(2), 100, (0, None))
REVERSIBLE = Plant(_reversible, np.array([0.5, 0.05, 0]), np.array([1.0, 0, 4]), 0.25 * np.eye(3), 80, (0, None))
REACTORS = {"2A → B": DIMER, "A ⇌ B + C, 2B ⇌ C": REVERSIBLE}

_ONE_AXIS = 0.1 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
TURN_NOISE = block_diag(_ONE_AXIS, _ONE_AXIS, 1.75e-4)  # the covariance of w
RADAR_SIGMA = np.array([10.0, math.sqrt(10) * 1e-3])  # in m and rad
GLINT_RATE = 0.1
GLINT_SIZE = 10.0  # in σ


def turn(x: Array, _u: Array, _params: None) -> list:
    """One second at a steady rate of turn. `sinc` keeps it finite on a straight course."""
    east, east_speed, north, north_speed, rate = x
    along = jnp.sinc(rate / jnp.pi)
    across = rate / 2 * jnp.sinc(rate / (2 * jnp.pi)) ** 2
    return [
        east + along * east_speed - across * north_speed,
        jnp.cos(rate) * east_speed - jnp.sin(rate) * north_speed,
        north + across * east_speed + along * north_speed,
        jnp.sin(rate) * east_speed + jnp.cos(rate) * north_speed,
        rate,
    ]


def radar(x: Array, _u: Array, _params: None) -> list:
    return [jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])]


def _target(nu: float) -> NonlinearStateSpace:
    return NonlinearStateSpace(
        turn,
        radar,
        states=["east", "east speed", "north", "north speed", "turn rate"],
        process=Gaussian(1.0),
        g=np.linalg.cholesky(TURN_NOISE),
        sensor=MultivariateT(nu, np.diag(RADAR_SIGMA**2)),
        wrap=[None, 2 * math.pi],
    )


_TURN_START = np.array([1000, 300, 1000, 0, math.radians(-3)])
TURN = Plant(_target, _TURN_START, _TURN_START, np.diag([100, 10, 100, 10, 1e-4]), 100)


def turns(count: int, glint: bool, seed: int = 0) -> jaxmhe.Run:
    """Each run starts from a draw of the prior. Glint makes both errors of a sample ten times as large."""

    def errors(key: Array, shape: tuple[int, int]) -> Array:
        size_key, glint_key = jax.random.split(key)
        glints = jax.random.bernoulli(glint_key, GLINT_RATE if glint else 0.0, (shape[0], 1))
        return jnp.where(glints, GLINT_SIZE, 1) * RADAR_SIGMA[None] * jax.random.normal(size_key, shape)

    model = _target(math.inf)

    def simulate(key: Array) -> jaxmhe.Run:
        start_key, run_key = jax.random.split(key)
        start = jax.random.multivariate_normal(start_key, TURN.start, TURN.prior)
        return jaxmhe.simulate(model, key=run_key, steps=TURN.steps, x0=start, noise=errors)

    return jax.vmap(simulate)(jax.random.split(jax.random.key(seed), count))
