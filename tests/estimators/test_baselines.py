import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmhe
from tests import reference

MODEL = reference.plant(jaxmhe.Gaussian(0.3))
Y, U = reference.record(MODEL)


def statsmodels_filter(y, prior):
    """With e as a further state, statsmodels needs no correlation between its two noises."""
    transition, gamma, omega, feedthrough, _ = reference.matrices(MODEL)
    u = U - np.asarray(MODEL.u_offset)
    kalman = KalmanFilter(1, 3, 1, tolerance=0)
    kalman.bind(y - 20 - u @ feedthrough)
    kalman["design"], kalman["selection"], kalman["state_cov"] = [[1, 0, 1]], [[0], [0], [1]], [[0.09]]
    kalman["transition"] = np.pad(np.c_[transition, omega], ((0, 1), (0, 0)))
    kalman["state_intercept"] = np.asfortranarray(np.pad(gamma @ u.T, ((0, 1), (0, 0))))
    kalman.initialize_known(np.zeros(3), np.diag([prior, prior, 0.09]))
    return kalman.filter()


@pytest.mark.parametrize("y", [Y, reference.with_gaps(Y)], ids=["complete", "gaps"])
def test_kalman_filter_is_statsmodels(y):
    found, expected = jaxmhe.KalmanFilter(MODEL, 2.0).filter(y, U), statsmodels_filter(y, 2.0)
    assert_allclose(found.x, expected.filtered_state[:2].T, atol=1e-10)
    assert_allclose(found.residual, expected.forecasts_error[0], atol=1e-10)
    assert_allclose(
        jaxmhe.KalmanFilter(MODEL).filter(y, U).x[4:], statsmodels_filter(y, 1e7).filtered_state[:2, 4:].T, atol=1e-6
    )


def test_gaps_under_which_the_papers_observer_would_run_away():
    a, c, random = [1, -1.835, 1.377, -0.34], [1, 2.363, 1.797, 0.431], np.random.default_rng(0)
    y = np.where(random.random(1500) < 0.05, np.nan, lfilter(c, a, random.normal(size=1500)))
    model = jaxmhe.ARMAX(a, None, c, jaxmhe.Gaussian(1))
    expected = SARIMAX(y, order=(3, 0, 3), tolerance=0).filter(np.r_[-np.array(a[1:]), c[1:], 1], cov_type="none")
    assert_allclose(jaxmhe.KalmanFilter(model).filter(y).prediction[300:], expected.fittedvalues[300:], atol=1e-6)
    assert_allclose(jaxmhe.observer_residuals(model, y)[300:], (y - expected.fittedvalues)[300:], atol=1e-6)


@pytest.mark.parametrize("prior", [None, 2.0])
def test_kalman_filter_is_growing_least_squares(prior):
    assert_allclose(
        jaxmhe.KalmanFilter(MODEL, prior).filter(Y, U).x, reference.theorem1(MODEL, Y, U, None, prior)[0], atol=1e-10
    )


def test_particle_filter_tends_to_the_kalman_filter():
    y = reference.with_gaps(Y)
    kalman = jaxmhe.KalmanFilter(MODEL, 2.0).filter(y, U).x
    few, many = (
        np.abs(jaxmhe.ParticleFilter(MODEL, count, 2.0, jax.random.key(0)).filter(y, U).x - kalman).mean()
        for count in (100, 40_000)
    )
    assert many < min(0.004, few / 5)


@pytest.mark.parametrize("example", [reference.example1, reference.example2])
def test_skipping_the_faded_gains_changes_nothing(example):
    y, u = reference.record(example(), 1500)
    estimator = jaxmhe.KalmanFilter(example())
    general = estimator.filter(np.append(y[:-1], np.nan), u)  # a gap makes it run the whole recursion
    assert_allclose(estimator.filter(y, u).x[:-1], general.x[:-1], atol=1e-7)
