import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxmhe
from tests.state_space.plants import PRIOR, X0, C, by_statsmodels, plant, record

slow = pytest.mark.slow


def estimator(horizon, prior=PRIOR):
    return jaxmhe.KalmanFilter(plant(), prior) if horizon is None else jaxmhe.StateSpaceMHE(plant(), horizon, prior)


@pytest.mark.parametrize("horizon", [None, 4, pytest.param(1, marks=slow), pytest.param(90, marks=slow)])
def test_filter_and_smoother_equal_statsmodels(horizon):
    y, u = record(70)
    y[:2], y[30:42], y[1::3, 1] = np.nan, np.nan, np.nan
    expected = by_statsmodels(y, u)
    filtered, smoothed = estimator(horizon).filter(y, u, X0), estimator(horizon).smooth(y, u, X0)
    assert_allclose(filtered.x, expected.filtered_state.T, atol=1e-10)
    assert_allclose(filtered.covariance, expected.filtered_state_cov.T, atol=1e-10)
    assert_allclose(filtered.prediction, expected.forecasts.T, atol=1e-10)
    assert_allclose(filtered.log_density, expected.llf_obs, atol=1e-10)
    assert_allclose(smoothed.x, expected.smoothed_state.T, atol=1e-10)
    assert_allclose(smoothed.covariance, expected.smoothed_state_cov.T, atol=1e-10)
    assert_allclose(smoothed.std**2, np.einsum("ij,jkt,ik->ti", C, expected.smoothed_state_cov, C), atol=1e-10)
    assert_allclose(smoothed.measured, y)
    assert_allclose(smoothed.sensor_weight, y * 0 + 1)
    assert filtered.converged.all()
    assert smoothed.converged.all()


@pytest.mark.parametrize("horizon", [None, pytest.param(4, marks=slow)])
def test_a_scale_for_each_sensor_and_a_singular_prior(horizon):
    (y, u), scale, prior = record(30), np.random.default_rng(1).uniform(0.5, 3, (30, 2)), np.diag([0.0, 1.0, 0.0])
    found = estimator(horizon, prior).smooth(y, u, X0, scale=scale)
    assert_allclose(found.x, by_statsmodels(y, u, scale, prior=prior).smoothed_state.T, atol=1e-10)


def test_the_likelihood_is_exact():
    y, u = record(70)
    assert_allclose(jaxmhe.log_likelihood(estimator(None), y, u, x0=X0), by_statsmodels(y, u).llf, rtol=1e-12)


@slow
def test_without_a_prior_the_first_samples_fix_the_state_however_far_it_is():
    y, u = record(70, gaps=0)
    diffuse = by_statsmodels(y, u, prior=1e7 * np.eye(3))
    assert_allclose(jaxmhe.log_likelihood(plant(), y, u), diffuse.llf_obs[3:].sum(), atol=1e-3)
    assert_allclose(estimator(None, None).filter(y, u).x[3:], diffuse.filtered_state.T[3:], atol=1e-3)
    model = jaxmhe.StateSpace(1, None, 1, process=jaxmhe.StudentT(3, 0.1), sensor=jaxmhe.StudentT(3, 1))
    assert_allclose(jaxmhe.log_likelihood(model, y[:, 0] + 1e8), jaxmhe.log_likelihood(model, y[:, 0]), rtol=1e-6)


@slow
def test_a_long_record_of_an_unstable_plant_is_smoothed():
    y, u = np.random.default_rng(0).normal(size=(6000, 2)), np.zeros((6000, 1))
    found = estimator(4).smooth(y, u, X0)
    assert_allclose(found.x, by_statsmodels(y, u).smoothed_state.T, atol=1e-8)
    assert found.converged.all()


@pytest.mark.parametrize("prior", [None, pytest.param(2.0, marks=slow)])
def test_an_armax_model_is_smoothed_too(prior):
    model = jaxmhe.ARMAX([1, -1.2, 0.5], [0.2, 1], [1, 0.4, 0.2], jaxmhe.Gaussian(0.7), y_offset=3)
    u = np.sin(np.arange(60.0))
    y = np.array(jaxmhe.simulate(model, u, key=jax.random.key(0), gap_rate=0.2, x0=[1, -1]).y)
    transition = np.block([[np.asarray(model.transition), np.asarray(model.noise_gain)[:, None]], [np.zeros(3)]])
    smoother = KalmanSmoother(1, 3, 1, design=[[1, 0, 1]], transition=transition, selection=[[0], [0], [1]])
    smoother.bind(y - 3 - 0.2 * u)
    smoother["state_cov"], smoother["state_intercept"] = [[0.49]], np.r_[model.input_gain, [[0]]] * u
    smoother.initialize_known(np.zeros(3), np.diag([prior or 1e6, prior or 1e6, 0.49]))
    expected, found = smoother.smooth(), jaxmhe.KalmanFilter(model, prior).smooth(y, u)
    assert_allclose(found.x, expected.smoothed_state.T[:, :2], atol=1e-9 if prior else 1e-4)
    assert_allclose(found.covariance, expected.smoothed_state_cov.T[:, :2, :2], atol=1e-9 if prior else 1e-3)
    assert_allclose(found.y, found.x[:, 0] + 3 + 0.2 * u)


@slow
@pytest.mark.parametrize("growth", [1.0, 1.5])
def test_a_hidden_state_warns_and_its_covariance_grows(growth):
    model = jaxmhe.StateSpace(np.diag([0.9, growth]), None, [1, 0], None, *[jaxmhe.StudentT(3, 1)] * 2)
    with pytest.warns(RuntimeWarning, match="not observable.*entries 1 .*grows"):
        hidden = jaxmhe.StateSpaceMHE(model, 4, 1.0)
    y = np.random.default_rng(0).normal(size=1500)
    found = hidden.filter(y, x0=[0, 1])
    assert np.isfinite(found.x).all()
    assert np.isfinite(found.covariance).all()
    assert (np.diff(found.covariance[:30, 1, 1]) > 0).all()
    alone = jaxmhe.StateSpaceMHE(jaxmhe.StateSpace(0.9, None, 1, None, model.process, model.sensor), 4, 1.0).filter(y)
    assert_allclose(found.y, alone.y, atol=1e-6)
    smoothed = hidden.smooth(y, x0=[0, 1])
    assert np.isfinite(smoothed.x).all()
    assert np.isfinite(smoothed.covariance).all()


def cart(a=((1, 0.1), (0, 1)), process=0.1, sensor=1.0):
    return jaxmhe.StateSpace(a, None, [1, 0], None, jaxmhe.Gaussian(process), jaxmhe.Gaussian(sensor))


@slow
@pytest.mark.parametrize(("prior", "dtype"), [(None, np.float64), (1e10, np.float64), (1e3, np.float32)])
def test_a_wide_prior_leaves_the_smoothed_covariance_sound(prior, dtype):
    """The reference inverts the Hessian of the whole record."""
    moves = np.kron(np.eye(59, 60, 1), np.eye(2)) - np.kron(np.eye(59, 60), cart().a)
    expected = np.linalg.inv(100 * moves.T @ moves + np.diag([1, 0] * 60))[:2, :2]
    found = jaxmhe.KalmanFilter(cart(), prior).smooth(np.zeros(60, dtype))
    assert_allclose(found.covariance[0], expected, rtol=1e-4 if dtype == np.float64 else 1e-2)


@slow
def test_the_default_prior_suits_a_fine_sensor_and_a_long_rod():
    y = 100 + 5.0 * np.arange(20)
    assert_allclose(jaxmhe.KalmanFilter(cart(process=1, sensor=1e-5)).filter(y).x[1:, 1], 50, rtol=1e-3)
    a = np.eye(20) + 0.05 * (np.eye(20, k=1) - 2 * np.eye(20) + np.eye(20, k=-1))
    rod = jaxmhe.StateSpace(a, None, np.eye(1, 20), None, jaxmhe.Gaussian(0.1), jaxmhe.Gaussian(0.1))
    run = jaxmhe.simulate(rod, steps=200, key=jax.random.key(0))
    found = jaxmhe.KalmanFilter(rod).filter(run.y)
    assert (np.abs(found.x - run.x) < 5 * np.sqrt(np.diagonal(found.covariance, 0, 1, 2))).all()


@slow
def test_an_unstable_plant_is_found_again_after_a_long_gap():
    model, y = cart([[1.1, 0.1], [0, 1.05]], 0.1, 0.1), np.random.default_rng(0).normal(size=1200) / 10
    y[50:1050] = np.nan
    for estimator in jaxmhe.KalmanFilter(model, 1.0), jaxmhe.StateSpaceMHE(model, 5, 1.0):
        assert np.abs(estimator.filter(y).x[1070:]).max() < 1
        assert not estimator.smooth(y).converged.any()
