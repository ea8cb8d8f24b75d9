"""Error bars, the likelihood, recovery, units, and a model that changes between steps."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxmhe
from experiments import coverage
from jaxmhe import Gaussian, StateSpace, StudentT
from jaxmhe.models.convolved import Term, convolved
from tests.state_space import plants


@pytest.mark.parametrize("nu", [2, 3, 4, 10])
def test_the_interval_variance_gives_the_t_quantile(nu):
    assert_allclose(1.96 * StudentT(nu, 2).interval_variance ** 0.5, stats.t.ppf(0.975, nu, scale=2), 0.03)


def test_the_kalman_filters_covariance_is_that_of_its_errors_under_the_wider_noise():
    """The estimate is linear in the noises, so its error's covariance is a sum over their effects."""
    model, steps = plants.plant(3, 5), 6
    estimator = jaxmhe.KalmanFilter(model, plants.PRIOR)
    process = plants.PROCESS * float(StudentT(3, 1).summed_variance) ** 0.5
    sensor = plants.SENSOR * float(StudentT(5, 1).summed_variance) ** 0.5
    filtered, smoothed = np.zeros((2, steps, 3, 3))
    for draw in np.eye(3 + 4 * steps):
        x, (w, v) = [np.linalg.cholesky(plants.PRIOR) @ draw[:3]], draw[3:].reshape(2, steps, 2)
        for noise in w[:-1]:
            x.append(plants.A @ x[-1] + plants.G @ (process * noise))
        y, u = np.array(x) @ plants.C.T + sensor * v + [1, -2], np.full((steps, 1), 0.5)
        y[2, 0] = np.nan
        for total, estimate in ((filtered, estimator.filter(y, u)), (smoothed, estimator.smooth(y, u))):
            error = np.array(estimate.x) - x
            total += error[:, :, None] * error[:, None]
    assert_allclose(estimator.filter(y, u).covariance, filtered, atol=1e-10)
    assert_allclose(estimator.smooth(y, u).covariance, smoothed, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", coverage.STATE_SPACE_ESTIMATORS)
def test_intervals_cover_each_state(name, optimised):
    shares = coverage.state_space_shares(name, 60)[:, 0]
    assert shares.min() > 0.9
    assert shares.max() < 0.98


@pytest.mark.parametrize("nu", [1, 3, 30])
def test_the_quadrature_is_the_convolution(nu):
    density = jax.jit(
        lambda error, variance: convolved(error, variance, Term(0.0, None), Term(1.0, 1 / nu * variance**0))
    )
    for variance, size in itertools.product([0.1, 1.0, 30.0], [0.0, 1.0, 4.0, 20.0]):
        error = size * np.sqrt(1 + variance)
        signal = np.linspace(-12 * variance**0.5, 12 * variance**0.5 + error, 20_001)
        joint = stats.norm.pdf(signal, scale=variance**0.5) * stats.t.pdf(error - signal, nu)
        total, mean, square = (integrate.trapezoid(joint * signal**power, signal) for power in range(3))
        found = density(error, variance)
        assert_allclose(found.log_density, np.log(total), atol=0.01)
        expected = mean / total, square / total - (mean / total) ** 2
        assert_allclose([found.signal_mean, found.signal_variance], expected, 0.03, 1e-3)


def by_grid_filter(y, process_sigma, nu, sigma):
    x = np.linspace(-12, 12, 97)
    transition = stats.norm.pdf(x[:, None], 0.9 * x, process_sigma) * (x[1] - x[0])
    belief, total = np.ones_like(x), 0
    for k, likelihood in enumerate(stats.t.pdf(y[:, None], nu, x, sigma)):
        belief = belief * likelihood
        total += np.log(belief.sum()) * (k > 0)
        belief = transition @ belief / belief.sum()
    return total


@pytest.mark.slow
@pytest.mark.parametrize("process_sigma", [0.3, 1.0])
def test_fit_noise_finds_the_nu_of_an_exact_filter(process_sigma, optimised):
    truth = np.array([process_sigma, 3, 1])
    model = StateSpace(0.9, None, 1, process=Gaussian(process_sigma), sensor=StudentT(3, 1))
    y = np.array(jaxmhe.simulate(model, steps=3000, key=jax.random.key(5)).y)
    exact = optimize.minimize(lambda point: -by_grid_filter(y[:, 0], *np.exp(point)), np.log(truth), tol=1e-2)

    fit = jaxmhe.fit_noise(StateSpace(0.9, None, 1, process=Gaussian(0.5), sensor=StudentT(8, 2)), y)
    found = np.array(jax.tree.leaves((fit.model.process, fit.model.sensor)))
    assert_allclose(found, np.exp(exact.x), 0.08)
    assert (np.abs(found - truth) < 3 * np.array(jax.tree.leaves(fit.standard_errors))).all()
    assert_allclose(fit.log_likelihood, -exact.fun, atol=5)


def tracker(sensors):
    rows = [[1, 0]] * sensors
    return StateSpace([[1, 1], [0, 1]], None, rows, g=[[0], [1]], process=Gaussian(0.05), sensor=StudentT(4, 2))


def tracked(sensors, steps):
    run = jaxmhe.simulate(tracker(sensors), steps=steps, key=jax.random.key(0))
    return jaxmhe.StateSpaceMHE(tracker(sensors), 10, 100.0), np.array(run.y), np.array(run.x[:, 0])


@pytest.mark.slow
def test_after_false_fixes_it_finds_the_plant_again_and_says_when_it_is_lost():
    estimator, y, position = tracked(2, 500)
    y[100:400] = np.nan
    y[400:420] += 600
    estimate = estimator.filter(y)
    error = np.abs(estimate.x[:, 0] - position)
    assert error[419] > 500
    assert error[432:].max() < 5
    assert (error[426:] < 4 * estimate.std[426:, 0]).all()
    assert estimate.converged.all()


@pytest.mark.parametrize(("value", "length"), [(9999, 10), (1e20, 30)])
def test_a_burst_within_the_horizon_or_beyond_all_reach_is_ignored(value, length):
    estimator, y, position = tracked(2, 500)
    y[100 : 100 + length] = value
    assert np.abs(estimator.filter(y).x[:, 0] - position).max() < 12


@pytest.mark.slow
def test_the_smoother_sets_aside_a_long_burst_that_the_filter_followed():
    estimator, y, position = tracked(2, 500)
    y[100:130] = 9999
    assert estimator.filter(y).x[129, 0] > 9000
    assert np.abs(estimator.smooth(y).x[:, 0] - position).max() < 5


@pytest.mark.parametrize("interval", [1, 25])
def test_a_failed_sensor_is_ignored_for_as_long_as_a_sound_one_vouches(interval):
    estimator, y, position = tracked(2, 500)
    y[100:, 0] += 1000
    y[np.arange(500) % interval > 0, 1] = np.nan
    assert np.abs(estimator.filter(y).x[:, 0] - position).max() < 30


def test_a_sensor_that_has_fallen_silent_vouches_for_nothing():
    estimator, y, position = tracked(2, 500)
    y[150:, 1] = np.nan
    y[200:, 0] += 1000
    assert np.abs(estimator.filter(y).x[215:, 0] - position[215:] - 1000).max() < 8


@pytest.mark.slow
def test_no_state_stays_far_off_once_both_sensors_are_sound_again():
    noises = {"process": [StudentT(4, 0.02), StudentT(4, 0.1)], "sensor": [StudentT(4, 0.5), StudentT(4, 0.2)]}
    tank = StateSpace([[0.9, 0.1], [0, 1]], None, [[1, 0], [1, 0]], **noises).with_offset(sensor=1)
    estimator = jaxmhe.StateSpaceMHE(tank, 10, 4.0)
    for seed, start in itertools.product(range(10), (3, 100)):
        run = jaxmhe.simulate(tank, steps=400, key=jax.random.key(seed), x0=[5, 5, 1])
        y = np.array(run.y)
        y[start : start + 30] = 9999
        assert np.abs(estimator.filter(y, x0=[5, 5, 0]).x - run.x)[start + 40 :].max() < 5


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_default_prior_of_a_state_does_not_depend_on_another(unit):
    c = np.diag([1, 1 / unit])
    model = StateSpace(np.eye(2), None, c, g=[1, 0], process=Gaussian(1e-6), sensor=[Gaussian(1e-6), Gaussian(1)])
    y = np.random.default_rng(0).normal(size=(100, 2)) * [1e-6, 1] + [0, 50]
    estimate = jaxmhe.KalmanFilter(model).filter(y)
    assert_allclose([estimate.x[-1, 1] / unit, estimate.std[-1, 1]], [y[:, 1].mean(), 0.1], 1e-6)


@pytest.mark.filterwarnings("error")
def test_no_default_depends_on_the_units_of_the_states():
    y, u = plants.record(30)
    results = []
    for units in (np.ones(3), np.array([1e-7, 1e8, 1e-2])):
        a, b, c, g = (
            units[:, None] * plants.A / units,
            units[:, None] * plants.B,
            plants.C / units,
            units[:, None] * plants.G,
        )
        model = StateSpace(a, b, c, plants.D, Gaussian(0.2), Gaussian(0.4), g)
        x = jaxmhe.KalmanFilter(model).filter(y, u).x
        results.append(
            [*np.ravel(x / units[None]), *model.settled_state([1, 2], 0) / units, jaxmhe.log_likelihood(model, y, u)]
        )
    assert_allclose(*results, 1e-5, 1e-6)


def test_each_live_sample_keeps_the_model_that_it_came_with(tmp_path):
    random = np.random.default_rng(0)
    state, mean, variance = None, 0.0, 1.0
    for a, c, process, sensor in random.uniform(0.3, 1.2, (12, 4)):
        estimator = jaxmhe.StateSpaceMHE(StateSpace(a, None, c, None, Gaussian(process), Gaussian(sensor)), 4, 1.0)
        y = random.normal()
        state, estimate = estimator.step(estimator.init() if state is None else state, [y])
        jaxmhe.save_state(tmp_path / "state", estimator, state)
        state = jaxmhe.load_state(tmp_path / "state", estimator)

        gain = variance * c / (c * c * variance + sensor**2)
        mean, variance = mean + gain * (y - c * mean), (1 - gain * c) * variance
        assert_allclose([estimate.x[0], estimate.covariance[0, 0]], [mean, variance], 1e-8)
        mean, variance = a * mean, a * a * variance + process**2
