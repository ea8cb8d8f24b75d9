"""ARMAX estimators and their error bars, whatever is missing."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_less
from scipy.signal import lfilter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxmhe
from experiments import coverage, gaps
from jaxmhe import ARMAX, Gaussian, StudentT
from tests import reference

RINGING = ARMAX([1, -1.6, 0.8], None, [1, 1.2, 0.5], StudentT(4, 1))
QUICK_ORDERS = [order if order == 2 else pytest.param(order, marks=pytest.mark.slow) for order in range(1, 6)]


def each_kind(model, horizon=10):
    return {
        "IF": jaxmhe.InfluenceMHE(model, horizon),
        "growing IF": jaxmhe.InfluenceMHE(model, None),
        "least squares": jaxmhe.LeastSquaresMHE(model, horizon),
        "exact": jaxmhe.ExactMHE(model, horizon),
        "growing exact": jaxmhe.ExactMHE(model, None),
        "fault-tolerant": jaxmhe.FaultTolerantFilter(model, 1e-4, 1e-4, 20.0),
        "particle": jaxmhe.ParticleFilter(model, 100, 1.0, jax.random.key(0)),
    }


KINDS = [name if "IF" in name else pytest.param(name, marks=pytest.mark.slow) for name in each_kind(RINGING)]


def by_statsmodels(model, y, prior):
    """ŷ and its standard deviation. With e as a further state, statsmodels needs no correlation between its noises."""
    transition, _, omega, *_ = reference.matrices(model)
    first, last = np.eye(model.order + 1)[[0, -1]]
    kalman = KalmanFilter(1, model.order + 1, 1, tolerance=0)
    kalman.bind(y)
    kalman["design"], kalman["selection"], kalman["state_cov"] = [first + last], last[:, None], [[1.0]]
    kalman["transition"] = np.pad(np.c_[transition, omega], ((0, 1), (0, 0)))
    kalman.initialize_known(0 * first, np.diag([prior] * model.order + [1.0]))
    filtered = kalman.filter()
    return filtered.filtered_state[0], np.sqrt(np.abs(filtered.filtered_state_cov[0, 0]))


@pytest.mark.parametrize("order", QUICK_ORDERS)
def test_growing_memory_is_statsmodels_kalman_filter_on_random_models(order):
    random = np.random.default_rng(order)
    for _ in range(6):
        model = gaps.random_model(order, StudentT(np.inf, 1), random)
        y, _ = gaps.simulated(model, random, (300,))
        for is_missing in gaps.PATTERNS.values():
            record = np.where(is_missing(random, 300) | (np.arange(300) < 2), np.nan, y)
            estimate = jaxmhe.InfluenceMHE(model, None, 2.0).filter(record)
            assert_allclose([estimate.y, estimate.std], by_statsmodels(model, record, 2.0), 1e-6, 1e-5)


def test_a_window_that_holds_the_whole_record_is_the_kalman_filter():
    model = ARMAX(RINGING.a, None, RINGING.c, Gaussian(1))
    y = reference.with_gaps(gaps.simulated(model, np.random.default_rng(0), (40,))[0])
    estimate = jaxmhe.LeastSquaresMHE(model, 40, 2.0).filter(y)
    assert_allclose([estimate.y, estimate.std], by_statsmodels(model, y, 2.0), atol=1e-7)


@pytest.mark.parametrize("order", QUICK_ORDERS)
@pytest.mark.parametrize("kind", [jaxmhe.InfluenceMHE, pytest.param(jaxmhe.ExactMHE, marks=pytest.mark.slow)])
def test_gaps_cost_a_horizon_little_more_than_they_cost_the_kalman_filter(kind, order):
    random = np.random.default_rng(10 + order)
    models = [gaps.random_model(order, StudentT(nu, 1), random) for nu in [np.inf, 4] * 4]
    ratios = np.array([gaps.ratios(kind(model, 10), random, 1200) for model in models])
    assert np.median(ratios) < 1.25
    assert ratios.max() < 1.75


@pytest.mark.parametrize("name", KINDS)
def test_every_second_sample_of_an_autoregression_missing(name):
    model = ARMAX(np.poly([0.9, 0.8, 0.7]), None, [1], StudentT(4, 1))
    y, _ = gaps.simulated(model, np.random.default_rng(0), (100,))
    y[1::2] = np.nan
    estimate = each_kind(model)[name].filter(y)
    kalman = jaxmhe.KalmanFilter(model).filter(y)
    assert estimate.converged[40:].all()
    assert_array_less(np.abs(estimate.y - kalman.y)[20:], 2 * kalman.std[20:])


@pytest.mark.parametrize("name", KINDS)
def test_std_after_one_gap_is_kalmans(name):
    model = ARMAX([1, -0.9, 0], None, [1, 0, 0], StudentT(4, 1))
    y = np.zeros(30)
    y[20:22] = np.nan, 2  # a residual of the usual size, since the fault-tolerant filter's std depends on it
    expected = np.sqrt(2 * 0.81 / 1.81)  # the noise has a variance of 2
    assert_allclose(each_kind(model)[name].filter(y).std[21], expected, 0.15)


@pytest.mark.parametrize("length", [10, 12])
def test_a_window_that_a_gap_has_nearly_emptied_does_not_extrapolate(length):
    model = reference.example1()
    run = jaxmhe.simulate(model, np.zeros(100), key=jax.random.key(0))
    y = np.array(run.y)
    y[50 : 50 + length] = np.nan
    estimate = jaxmhe.InfluenceMHE(model, 15).filter(y, np.zeros(100))
    assert np.abs(estimate.y - run.signal)[50:].max() < 4 * 0.5
    assert np.abs(estimate.prediction - run.signal)[50:].max() < 8 * 0.5


@pytest.mark.parametrize("kind", [jaxmhe.LeastSquaresMHE, pytest.param(jaxmhe.ExactMHE, marks=pytest.mark.slow)])
def test_stand_ins_give_way_when_the_observer_is_far_off(kind):
    model = ARMAX([1, -0.995, 0], None, [1, -0.99, 0], StudentT(30, 1))
    run = jaxmhe.simulate(model, steps=100, key=jax.random.key(0), x0=[1e4, 0])
    y = np.where(np.arange(100) % 3 == 2, np.nan, run.y)
    y[70:95] = np.nan
    estimate = kind(model, 10).filter(y)
    error = np.abs(estimate.y - run.signal)
    assert error[:70].max() < 4
    assert_array_less(error[1:], 5 * estimate.std[1:])  # also once the window is empty, and only the observer is left


@pytest.mark.parametrize("name", KINDS)
def test_live_steps_and_a_state_saved_in_a_gap_give_the_records_numbers(name, tmp_path):
    estimator = each_kind(RINGING)[name]
    y, _ = gaps.simulated(RINGING, np.random.default_rng(1), (160,))
    y[[3, 14, 15, *range(22, 40), 43]] = np.nan  # after which P dies out, and IF's shortcut serves again
    expected = estimator.filter(y)

    jaxmhe.save_state(tmp_path / "state", estimator, estimator.catch_up(y[:36]))
    state = jaxmhe.load_state(tmp_path / "state", estimator)
    for k in range(36, 160):
        state, estimate = estimator.step(state, y[k])
        assert_allclose([*estimate.x, estimate.std], [*expected.x[k], expected.std[k]], 1e-7, 1e-7)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("end", [60, 61], ids=["in the gap", "just after"])
def test_a_forecast_after_a_long_gap_is_as_wide_as_kalmans(name, end):
    model = ARMAX(RINGING.a, None, RINGING.c, StudentT(np.inf, 1))
    y, _ = gaps.simulated(model, np.random.default_rng(2), (end,))
    y[40:60] = np.nan

    def width(estimator):
        forecast = jaxmhe.forecast(estimator, estimator.catch_up(y), steps=3)
        return forecast.upper - forecast.lower

    assert_allclose(width(each_kind(model)[name]), width(jaxmhe.KalmanFilter(model)), 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS[:2])
def test_gradients_pass_through_the_observers_gain(name):
    y = reference.with_gaps(gaps.simulated(RINGING, np.random.default_rng(3), (40,))[0])

    def loss(a, c):
        estimate = each_kind(ARMAX(jax.numpy.append(1, a), None, jax.numpy.append(1, c), RINGING.noise))[name].filter(y)
        return (estimate.y**2 + estimate.std**2).sum()

    check_grads(jax.jit(loss), (RINGING.a[1:], RINGING.c[1:]), 1, ["rev"], eps=1e-6)


@pytest.mark.filterwarnings("ignore:float32 is too coarse")
@pytest.mark.parametrize(
    ("a", "dtype", "length"), [([1, -2, 1], np.float32, 1500), ([1, -1.6, 0.55], np.float64, 1500)], ids=str
)
def test_a_huge_covariance_does_not_outlast_its_gap(a, dtype, length):
    model = ARMAX(a, None, [1, -0.5, 0.1], StudentT(4, 1))
    y = lfilter([1], [1, -0.5], np.random.default_rng(4).normal(size=1790)).astype(dtype)
    estimator = jaxmhe.InfluenceMHE(model, 10)
    expected = estimator.filter(y)
    y[20 : 20 + length] = np.nan
    assert_allclose(estimator.filter(y).y[-50:], expected.y[-50:], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", coverage.ARMAX_ESTIMATORS)
def test_intervals_cover_the_truth(name, optimised):
    shares = coverage.armax_shares(name, 4 * coverage.RUNS)
    assert shares.min() > 0.88
    assert shares.max() < 0.98
