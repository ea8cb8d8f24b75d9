"""The extended, unscented and particle filters, against textbook loops and exact answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmhe
from jaxmhe import Gaussian, MultivariateT, NonlinearStateSpace, StudentT
from tests.nonlinear import plants
from tests.nonlinear.plants import PRIOR, PROCESS_SCALE, SENSOR_SCALE, X0, slopes
from tests.state_space import plants as linear

slow = pytest.mark.slow


def tangent(function, mean, covariance):
    """Give the mean and the covariance of a function of a Gaussian, and its covariance with the argument."""
    slope = slopes(function, mean)
    return function(mean), slope @ covariance @ slope.T, covariance @ slope.T


def sigma_points(alpha, beta, kappa):
    def moments(function, mean, covariance):
        spread = alpha**2 * (3 + kappa)
        steps = np.linalg.cholesky(spread * covariance).T
        steps = np.vstack([0 * mean, steps, -steps])
        weights = np.r_[1 - 3 / spread, np.full(6, 1 / (2 * spread))]
        values = np.array([function(mean + step) for step in steps])
        deviations = values - weights @ values
        weighted = deviations * (weights + np.eye(7)[0] * (1 - alpha**2 + beta))[:, None]
        return weights @ values, deviations.T @ weighted, steps.T @ weighted

    return moments


def textbook(moments, y, u, gate=np.inf):
    """A Gaussian filter and its Rauch–Tung–Striebel smoother, for `curved(0, joint=True)`."""
    p = plants.coefficients(0)
    mean, covariance = X0, PRIOR
    filtered, skipped, passes = [], [], []
    for reading, inputs in zip(y, u, strict=True):
        output, spread, cross = moments(lambda x, u=inputs: np.array(plants.h(x, u, p, np)), mean, covariance)
        spread = spread + SENSOR_SCALE
        skipped.append(np.abs(reading - output) > gate * np.sqrt(np.diag(spread)))
        used = np.isfinite(reading) & ~skipped[-1]
        gain = cross[:, used] @ np.linalg.inv(spread[np.ix_(used, used)])
        mean, covariance = mean + gain @ (reading - output)[used], covariance - gain @ cross[:, used].T
        filtered.append((mean, covariance))
        g = np.array(plants.g(mean, inputs, p, np))
        mean, covariance, cross = moments(lambda x, u=inputs: np.array(plants.f(x, u, p, np)), mean, covariance)
        covariance = covariance + g @ PROCESS_SCALE @ g.T
        passes.append((mean, covariance, cross @ np.linalg.inv(covariance)))

    smoothed = [filtered[-1]]
    for (mean, covariance), (ahead, spread, gain) in zip(filtered[-2::-1], passes[-2::-1], strict=True):
        later, later_covariance = smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - ahead), covariance + gain @ (later_covariance - spread) @ gain.T))
    return filtered, smoothed, np.array(skipped)


@slow
@pytest.mark.parametrize(
    ("estimator_of", "moments"),
    [
        pytest.param(lambda model: jaxmhe.KalmanFilter(model, PRIOR, gate=3), tangent, id="extended"),
        pytest.param(
            lambda model: jaxmhe.UnscentedKalmanFilter(model, PRIOR, 0.9, 2, 1, gate=3),
            sigma_points(0.9, 2, 1),
            id="unscented",
        ),
    ],
)
def test_gaussian_filters_and_smoothers_equal_the_textbooks(estimator_of, moments):
    y, u = plants.record(0, 25, spikes=0.1)
    y[3, 0] = y[7, 1] = y[9, 0] = y[9, 1] = np.nan
    filtered, smoothed, skipped = textbook(moments, y, u, gate=3)
    estimator = estimator_of(plants.curved(0, joint=True))
    assert skipped.any()
    for found, expected in (estimator.filter(y, u, X0), filtered), (estimator.smooth(y, u, X0), smoothed):
        assert_allclose(found.x, [mean for mean, _ in expected], atol=1e-7)
        assert_allclose(found.covariance, [covariance for _, covariance in expected], atol=1e-7)
        assert_array_equal(found.spike, skipped)


def test_a_gate_on_a_linear_model_makes_gaps_of_spikes():
    y, u = linear.record(30, gaps=0.1)
    dirty = y.copy()
    dirty[12, 0] = 40
    y[12, 0] = np.nan
    found = jaxmhe.KalmanFilter(linear.plant(), linear.PRIOR, gate=5).filter(dirty, u, linear.X0)
    assert_allclose(found.x, linear.by_statsmodels(y, u).filtered_state.T, atol=1e-10)
    assert found.residual[12, 0] > 30


def test_particles_approach_the_kalman_filter_of_a_linear_model():
    y, u = linear.record(15)
    scale = np.random.default_rng(0).uniform(1, 2, y.shape)
    expected = linear.by_statsmodels(y, u, scale)
    estimator = jaxmhe.ParticleFilter(linear.plant(), 20_000, linear.PRIOR, jax.random.key(0))
    found = estimator.filter(y, u, linear.X0, scale=scale)
    assert_allclose(found.x, expected.filtered_state.T, atol=0.06)
    assert_allclose(found.covariance, expected.filtered_state_cov.T, rtol=0.15, atol=0.03)
    assert_allclose(found.log_density, expected.llf_obs, atol=0.08)


@slow
@pytest.mark.parametrize("joint", [False, True])
def test_particles_approach_the_exact_filter_of_a_plant_with_two_modes(joint):
    sensor = MultivariateT(3, np.diag([0.09, 4.0])) if joint else [StudentT(3, 0.3), StudentT(3, 2.0)]
    model = NonlinearStateSpace(
        lambda x, u, p: 0.9 * x, lambda x, u, p: [x[0] ** 2, x[0]], 1, process=Gaussian(0.3), sensor=sensor
    )
    y = np.array([[1.0, 0.5], [1.4, np.nan], [9.0, -1.0], [0.7, 2.0], [np.nan, np.nan], [0.5, 0.3]])
    found = jaxmhe.ParticleFilter(model, 50_000, 1.0, jax.random.key(1)).filter(y)

    grid = np.linspace(-5, 5, 801)
    belief = stats.norm.pdf(grid)
    for k, reading in enumerate(y):
        errors = (reading - np.c_[grid**2, grid]) / [0.3, 2.0]
        if joint and np.isfinite(reading).all():
            likelihood = stats.multivariate_t(np.zeros(2), df=3).pdf(errors) / 0.6
        else:
            likelihood = np.nanprod(stats.t.pdf(errors, 3) / [0.3, 2.0], 1)
        density = belief @ likelihood / belief.sum()
        belief = belief * likelihood
        mean = np.average(grid, weights=belief)
        assert_allclose(found.log_density[k], np.log(density), atol=0.03)
        assert_allclose(found.x[k], mean, atol=0.04)
        assert_allclose(found.covariance[k], np.average((grid - mean) ** 2, weights=belief), rtol=0.08)
        belief = stats.norm.pdf(grid[:, None], 0.9 * grid, 0.3) @ belief


@slow
@pytest.mark.parametrize(
    "estimator_of",
    [
        jaxmhe.KalmanFilter,
        jaxmhe.UnscentedKalmanFilter,
        lambda model, prior: jaxmhe.ParticleFilter(model, 500, prior, jax.random.key(0)),
        lambda model, prior: jaxmhe.StateSpaceMHE(model, 6, prior, max_steps=1),
    ],
)
def test_each_comes_back_from_the_edge_of_the_models_domain(estimator_of):
    levels, y, u = plants.tank_record()
    found = estimator_of(plants.tank(), 0.1).filter(y, u, [1.0])
    assert np.isfinite(found.x).all()
    assert np.abs(found.x[50:, 0] - levels[50:]).max() < 0.1
