"""Small nonlinear plants, written so that JAX, NumPy and CasADi can each evaluate them."""

import casadi
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments import casadi_mhe
from jaxmhe import Gaussian, MultivariateT, NonlinearStateSpace, StudentT
from tests.state_space import plants as linear

SENSOR_SCALE = np.array([[0.04, 0.02], [0.02, 0.09]])
PROCESS_SCALE = np.array([[0.04, -0.01], [-0.01, 0.02]])
X0 = np.array([0.4, -0.3, 0.2])
PRIOR = np.array([[0.5, 0.1, 0.0], [0.1, 0.3, 0.0], [0.0, 0.0, 0.2]])


def as_nonlinear(process=None, sensor=None):
    """The linear plant of the state-space tests."""
    return NonlinearStateSpace(
        lambda x, u, p: p["a"] @ x + linear.B @ (u - 0.5),
        lambda x, u, p: linear.C @ x + linear.D @ (u - 0.5) + np.array([1, -2]),
        states=3,
        inputs=1,
        params={"a": linear.A},
        process=process or [Gaussian(sigma) for sigma in linear.PROCESS],
        sensor=sensor or [Gaussian(sigma) for sigma in linear.SENSOR],
        g=linear.G,
    )


# A family with three states, of which two noises drive only some. The noise's gain and a sensor depend on the state.


def coefficients(seed):
    random = np.random.default_rng(seed)
    a = random.normal(size=(3, 3))
    return {
        "a": 0.8 * a / np.abs(np.linalg.eigvals(a)).max(),
        "k": random.uniform(0.1, 0.4, 3),
        "c": np.eye(2, 3) + 0.4 * random.normal(size=(2, 3)),
    }


def times(matrix, x):
    return [sum(x[column] * row[column] for column in range(3)) for row in matrix]


def f(x, u, p, xp=jnp):
    moved = times(p["a"], x)
    return [
        moved[0] + p["k"][0] * xp.sin(2 * x[1]) + 0.5 * u[0],
        moved[1] + p["k"][1] * xp.tanh(x[0] * x[2]),
        moved[2] + p["k"][2] * xp.cos(x[0] + u[0]),
    ]


def h(x, u, p, xp=jnp):
    seen = times(p["c"], x)
    return [seen[0] + 0.3 * xp.sin(x[2]) * u[0], seen[1] + 0.1 * x[0] * x[1]]


def g(x, u, p, xp=jnp):
    return [[xp.cos(x[2]), 0.2], [xp.sin(x[2]), 0.0], [0.0, 1 + 0.3 * xp.tanh(x[0] + u[0])]]


def curved(seed=0, nu=np.inf, joint=False):
    """Always with t noise, so that the tests share their programs."""
    process = MultivariateT(3 * nu, PROCESS_SCALE) if joint else StudentT(3 * nu, 0.2)
    sensor = MultivariateT(nu, SENSOR_SCALE) if joint else StudentT(nu, 0.2)
    return NonlinearStateSpace(f, h, 3, 1, coefficients(seed), process, sensor, g)


def record(seed, steps, spikes=0.0):
    """y and u of `curved(seed)`."""
    random = np.random.default_rng(seed)
    p = coefficients(seed)
    x = X0 + random.multivariate_normal(np.zeros(3), PRIOR)
    u = random.normal(size=(steps, 1))
    y = np.empty((steps, 2))
    for k in range(steps):
        y[k] = h(x, u[k], p, np) + 0.2 * random.normal(size=2)
        x = f(x, u[k], p, np) + np.array(g(x, u[k], p, np)) @ (0.2 * random.normal(size=2))
    return y + 4 * (random.random(y.shape) < spikes), u


def by_ipopt(seed, nu=np.inf, joint=False, bounds=(-np.inf, np.inf)):
    p = {name: value.tolist() for name, value in coefficients(seed).items()}
    return casadi_mhe.CasadiMHE(
        lambda x, u: casadi.vertcat(*f(x, u, p, casadi)),
        lambda x, u: casadi.vertcat(*h(x, u, p, casadi)),
        (3, 1),
        [casadi_mhe.Noise(3 * nu, PROCESS_SCALE)] if joint else casadi_mhe.independent(3 * nu, 0.2, 2),
        [casadi_mhe.Noise(nu, SENSOR_SCALE)] if joint else casadi_mhe.independent(nu, 0.2, 2),
        lambda x, u: casadi.blockcat(g(x, u, p, casadi)),
        bounds,
        tolerance=1e-11,
    )


def slopes(function, point, step=1e-6):
    """Central differences, with the derivative's axis last."""
    shifts = step * np.eye(len(point))
    return np.stack(
        [np.subtract(function(point + shift), function(point - shift)) / (2 * step) for shift in shifts], -1
    )


def draining(x, u, p):
    return x + 0.5 * u - p["k"] * jnp.sqrt(x)


def tank(process=0.02):
    """Its level has a root, so the model is not finite below 0."""
    return NonlinearStateSpace(
        draining, lambda x, u, p: x, ["level"], 1, {"k": 0.1}, Gaussian(process), StudentT(4, 0.1)
    )


def tank_record(seed=0):
    """The tank runs dry, so half of the readings there are negative. Then it fills again."""
    random = np.random.default_rng(seed)
    u = np.r_[np.zeros(40), np.full(40, 0.25)][:, None]
    levels = [1.0]
    for inflow in u[:-1, 0]:
        levels.append(max(levels[-1] + 0.5 * inflow - 0.1 * np.sqrt(levels[-1]), 0))
    return np.array(levels), (levels + 0.1 * random.normal(size=80))[:, None], u


def mhe(model, horizon=4, **settings):
    return jaxmhe.StateSpaceMHE(model, horizon, PRIOR, **settings)
