"""A sensor that reads the root of the state, so that h is not finite below 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe import Gaussian, KalmanFilter, NonlinearStateSpace, StateSpaceMHE
from tests.nonlinear import plants

slow = pytest.mark.slow


def rooted(process=0.3, sensor=0.1, gain=1.0, fall=0.0):
    noise = {"process": Gaussian(process), "sensor": Gaussian(sensor)}
    return NonlinearStateSpace(
        lambda x, u, p: x - p[1], lambda x, u, p: p[0] * jnp.sqrt(x), 1, 0, (gain, fall), **noise
    )


@pytest.mark.parametrize("kind", [KalmanFilter, pytest.param(jaxmhe.UnscentedKalmanFilter, marks=slow)])
def test_a_kalman_filter_takes_no_update_out_of_the_domain(kind):
    found = kind(rooted(), 1.0).filter([1, 0.5, -0.3, -0.3, -0.3] + [1] * 15, x0=[1.0])
    assert not found.converged[:5].all()
    assert found.converged[8:].all()
    assert_allclose(found.x[-1], 1, atol=0.05)


def test_a_reading_that_cannot_be_predicted_has_no_density():
    found = KalmanFilter(rooted(fall=2.0), 1.0).filter([1, 3, np.nan], x0=[1.0])
    assert_allclose(found.log_density, [-np.log(2 * np.pi * (0.25 + 0.01)) / 2, np.nan, 0])


@slow
def test_fit_noise_gains_nothing_from_the_edge_of_the_domain():
    y = np.sqrt(1 + 0.8 * np.sin(np.arange(200) / 8)) + 0.1 * np.random.default_rng(0).normal(size=200)
    for estimator in KalmanFilter(rooted(0.1), 1.0), StateSpaceMHE(rooted(0.1), 3, 1.0, (0, None)):
        assert 0.07 < jaxmhe.fit_noise(estimator, y, x0=[1.0], noise="gaussian").model.sensor.sigma < 0.12


@slow
@pytest.mark.parametrize(
    "estimator_of",
    [jaxmhe.UnscentedKalmanFilter, lambda model, prior: jaxmhe.ParticleFilter(model, 200, prior, jax.random.key(0))],
)
def test_points_outside_the_domain_leave_the_gradient_of_the_others(estimator_of):
    @jax.jit
    def likelihood(gain):
        return estimator_of(rooted(0.1, 0.3, gain[0]), 0.04).filter([0.3, 0.4], x0=[0.2]).log_density.sum()

    assert_allclose(jax.grad(likelihood)(np.ones(1)), plants.slopes(likelihood, np.ones(1)), rtol=1e-5)


@slow
def test_a_forecast_that_leaves_the_domain_says_so():
    estimator = KalmanFilter(plants.tank(), 1e-4)
    with pytest.warns(RuntimeWarning, match="leave the model's domain"):
        found = jaxmhe.forecast(estimator, estimator.init([0.02]), [0] * 4 + [2] * 6)
    assert np.isnan(found.y[-1]).all()


@slow
def test_one_coarse_sensor_lets_no_other_state_stop_early():
    noise = {"process": Gaussian(1.0), "sensor": Gaussian(0.1)}
    model = NonlinearStateSpace(lambda x, u, p: x, lambda x, u, p: [x[0], jnp.exp(x[1])], 2, **noise)
    y = np.float32(np.c_[np.full(4, 6e4), [1, 20, 0.3, 0.3]])
    assert_allclose(StateSpaceMHE(model, 2, 1.0).filter(y, x0=[6e4, 0]).x[1, 1], np.log(20), atol=0.002)
