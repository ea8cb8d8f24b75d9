"""Derivatives through the estimators of a nonlinear model, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe import Gaussian, MultivariateT, NonlinearStateSpace, StudentT
from tests.nonlinear import plants
from tests.nonlinear.plants import PRIOR, X0, slopes

slow = pytest.mark.slow
POINT = np.array([0.05, -0.1, 0.1, 0.2, -0.05, 0.1])


def curved_loss(estimator_of, call="filter", joint=False):
    """Of a parameter of f and one of h, the noises, the data and the inputs."""
    y, u = plants.record(3, 7, spikes=0.1)
    y[2, 0] = np.nan

    def loss(point):
        params = plants.coefficients(3)
        params = params | {"k": params["k"] + point[0], "c": params["c"] * (1 + point[1])}
        if joint:
            process = MultivariateT(9, plants.PROCESS_SCALE + 0.02 * point[2])
            sensor = MultivariateT(4 + point[3], plants.SENSOR_SCALE)
        else:
            process = StudentT(9, 0.2 * (1 + point[2]))
            sensor = StudentT(4 + point[3], 0.2)
        model = NonlinearStateSpace(plants.f, plants.h, 3, 1, params, process, sensor, plants.g)
        estimate = getattr(estimator_of(model), call)(y + point[4], u * (1 + point[5]), X0)
        return (estimate.x**2).sum() + estimate.std.sum() + estimate.log_density.sum()

    return loss


def assert_gradient_matches(loss, point):
    assert_allclose(jax.jit(jax.grad(loss))(point), slopes(jax.jit(loss), point, 1e-4), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize(
    ("estimator_of", "call", "joint"),
    [
        pytest.param(lambda m: plants.mhe(m, 3, bounds=(-0.6, 0.5)), "filter", True, id="bounded", marks=slow),
        pytest.param(lambda m: plants.mhe(m, 2, restarts=False), "smooth", False, id="smooth", marks=slow),
        pytest.param(lambda m: plants.mhe(m, 3, max_steps=1), "filter", False, id="one step", marks=slow),
        pytest.param(lambda m: jaxmhe.KalmanFilter(m, PRIOR), "filter", True, id="extended", marks=slow),
        pytest.param(lambda m: jaxmhe.UnscentedKalmanFilter(m, PRIOR), "filter", False, id="unscented", marks=slow),
    ],
)
def test_gradients_in_the_params_the_noise_and_the_data(estimator_of, call, joint):
    assert_gradient_matches(curved_loss(estimator_of, call, joint), POINT)


def swing(point):
    """One state, with a network in `params`, a closure over a traced value, and a time step that is once 0."""
    network = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    network = eqx.tree_at(lambda network: network.layers[0].weight, network, replace_fn=lambda old: old + point[0])
    model = NonlinearStateSpace(
        lambda x, u, network: x + u * (network(x) - point[1] * jnp.sin(x)),
        lambda x, u, network: x + 0.3 * x**3,
        states=1,
        inputs=1,
        params=network,
        process=Gaussian(1.0),
        g=lambda x, u, network: jnp.sqrt(u)[None],
        sensor=StudentT(4, point[2]),
    )
    y = jnp.array([0.9, 1.4, 0.2, 3.0, 0.5]) * point[3]
    estimate = jaxmhe.StateSpaceMHE(model, 2, 1.0, restarts=False).filter(y, [0.3, 0.0, 0.5, 0.2, 0.1], [0.5])
    return (estimate.x**2).sum()


SWING_POINT = np.array([0.2, 0.8, 0.4, 1.0])


@slow
def test_gradients_reach_a_network_and_what_a_function_closes_over():
    assert_gradient_matches(swing, SWING_POINT)


@slow
def test_hessians_in_a_network_a_closure_the_noise_and_the_data():
    expected = slopes(jax.jit(jax.grad(swing)), SWING_POINT, 1e-4)
    assert_allclose(jax.jit(jax.hessian(swing))(SWING_POINT), expected, rtol=1e-4, atol=1e-5)


@slow
def test_forward_mode_ignores_an_infinite_slope_in_what_does_not_change():
    assert_allclose(jax.jit(jax.jacfwd(swing))(SWING_POINT), slopes(jax.jit(swing), SWING_POINT, 1e-4), rtol=1e-5)


@slow
@pytest.mark.parametrize(
    "estimator_of",
    [lambda m: jaxmhe.StateSpaceMHE(m, 3, 0.1, restarts=False), lambda m: jaxmhe.KalmanFilter(m, 0.1)],
    ids=["moving horizon", "extended"],
)
def test_a_run_outside_the_domain_leaves_the_gradient_of_the_others_alone(estimator_of):
    y = np.stack([np.linspace(1, 0.5, 8), np.linspace(0.2, -1, 8)])
    starts = np.array([[1.0], [-0.5]])

    @jax.jit
    def first_run(k, y, starts):
        model = eqx.tree_at(lambda model: model.params["k"], plants.tank(), k)
        return jax.vmap(lambda y, x0: estimator_of(model).filter(y, np.zeros(8), x0).x)(y, starts)[0].sum()

    expected = slopes(lambda k: first_run(k[0], y, starts), np.array([0.1]), 1e-4)
    assert_allclose(jax.grad(first_run)(0.1, y, starts), expected[0], rtol=1e-5)
