"""`MultivariateT` and angles, on linear models."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxmhe
from jaxmhe import Gaussian, MultivariateT, StateSpace, StateSpaceMHE, StudentT

slow = pytest.mark.slow
A = np.array([[0.9, 0.2], [-0.1, 0.8]])
C = np.array([[1.0, 0.0], [0.5, 1.0], [0.0, 1.0]])
SCALE = np.array([[0.5, 0.2, -0.1], [0.2, 0.4, 0.1], [-0.1, 0.1, 0.3]])
PROCESS = np.array([[0.2, 0.1], [0.1, 0.3]])
RANK_ONE = np.outer([0.25, 0.5], [0.25, 0.5])


def record(steps, seed=0):
    random = np.random.default_rng(seed)
    y = random.normal(size=(steps, 3))
    return np.where(random.random(y.shape) < 0.25, np.nan, y)


@pytest.mark.parametrize("nu", [0.7, 4, 40, 1e5, np.inf])
def test_the_density_is_scipys_with_any_entries_missing(nu):
    def expected(row):
        kept = np.isfinite(row)
        shape = SCALE[np.ix_(kept, kept)]
        return stats.multivariate_t(shape=shape, df=nu).logpdf(row[kept]) if kept.any() else 0.0

    rows = 2 * record(30)
    assert_allclose(
        jax.jit(MultivariateT.log_prob)(MultivariateT(nu, SCALE), rows), list(map(expected, rows)), atol=1e-8
    )


def test_draws_have_the_right_law():
    draws = np.asarray(MultivariateT(5, SCALE).sample(jax.random.key(0), (20_000,)))
    squares = np.einsum("ki,ij,kj->k", draws, np.linalg.inv(SCALE), draws)
    assert stats.kstest(squares / 3, stats.f(3, 5).cdf).pvalue > 0.01
    assert_allclose(np.cov(draws.T), SCALE * 5 / 3, atol=0.04)


def test_a_simulated_process_has_its_scale_matrix():
    model = StateSpace(
        0 * A, None, C, None, MultivariateT(np.inf, PROCESS), [MultivariateT(np.inf, PROCESS), Gaussian(2)]
    )
    run = jaxmhe.simulate(model, key=jax.random.key(0), steps=20_000)
    assert_allclose(np.cov(run.x.T), PROCESS, atol=0.01)
    assert_allclose(np.cov(run.e.T), [[0.2, 0.1, 0], [0.1, 0.3, 0], [0, 0, 4]], rtol=0.04, atol=0.02)
    other = jaxmhe.simulate(model, key=jax.random.key(0), steps=20_000, noise=MultivariateT(np.inf, SCALE))
    assert_allclose(np.cov(other.e.T), SCALE, atol=0.02)


@slow
@pytest.mark.parametrize("estimator_of", [jaxmhe.KalmanFilter, lambda model, prior: StateSpaceMHE(model, 3, prior)])
def test_correlated_gaussians_give_the_kalman_smoother(estimator_of):
    y = record(25)
    scale = np.random.default_rng(1).uniform(0.5, 2, y.shape)
    for process in PROCESS, RANK_ONE:
        peer = KalmanSmoother(3, 2, 2)
        peer.bind(y)
        peer["design"], peer["transition"], peer["selection"], peer["state_cov"] = C, A, np.eye(2), process
        peer["obs_cov"] = (scale[:, :, None] * SCALE * scale[:, None]).T.copy()
        peer.initialize_known(np.zeros(2), 2 * np.eye(2))
        expected = peer.smooth()

        model = StateSpace(A, None, C, None, MultivariateT(np.inf, process), MultivariateT(np.inf, SCALE))
        found = estimator_of(model, 2.0).smooth(y, scale=scale)
        assert_allclose(found.x, expected.smoothed_state.T, atol=1e-9)
        assert_allclose(found.covariance, expected.smoothed_state_cov.T, atol=1e-9)
        assert_allclose(found.log_density, expected.llf_obs, atol=1e-8)


@slow
def test_a_window_with_partly_missing_rows_is_scipys_minimum():
    y = record(6, seed=2)
    y[2] += 6
    model = StateSpace(A, None, C, None, MultivariateT(5, PROCESS), [MultivariateT(3, SCALE[:2, :2]), StudentT(4, 0.5)])

    def cost(flat):
        x = flat.reshape(6, 2)
        total = x[0] @ x[0] / 4 - stats.multivariate_t(shape=PROCESS, df=5).logpdf(x[1:] - x[:-1] @ A.T).sum()
        for error in y - x @ C.T:
            kept = np.isfinite(error[:2])
            if kept.any():
                total -= stats.multivariate_t(shape=SCALE[:2, :2][np.ix_(kept, kept)], df=3).logpdf(error[:2][kept])
            total -= np.nansum(stats.t.logpdf(error[2] / 0.5, 4))
        return total

    found = StateSpaceMHE(model, 6, 2.0).filter(y)
    expected = optimize.minimize(cost, np.zeros(12), method="BFGS", options={"gtol": 1e-7}).x.reshape(6, 2)
    assert found.converged.all()
    assert_allclose(found.x[-1], expected[-1], atol=1e-5)


@slow
def test_a_samples_density_is_that_of_a_gaussian_plus_a_joint_t():
    model = StateSpace(A, None, C, None, Gaussian(1.0), MultivariateT(3, SCALE))
    for prior, tolerance in (0.0, 0.003), (0.05, 0.05), (1.0, 0.35):
        for y in [0.3, -0.2, 0.5], [2.0, 1.0, -1.0], [9.0, -7.0, 12.0]:

            def given(precision, y=y, prior=prior):
                normal = stats.multivariate_normal(cov=prior * C @ C.T + SCALE / precision)
                return normal.pdf(y) * stats.gamma.pdf(precision, 1.5, scale=1 / 1.5)

            expected = np.log(integrate.quad(given, 0, 30, points=[1e-3, 0.01, 0.1, 1], epsabs=0)[0])
            assert_allclose(StateSpaceMHE(model, 2, prior).filter([y]).log_density[0], expected, atol=tolerance)


@slow
def test_fit_noise_finds_a_scale_matrix_and_its_tails():
    truth = StateSpace(0.9, None, [1, 1], None, Gaussian(0.2), MultivariateT(4, PROCESS))
    y = jaxmhe.simulate(truth, key=jax.random.key(0), steps=1500).y
    start = StateSpace(0.9, None, [1, 1], None, Gaussian(0.3), MultivariateT(10, np.eye(2)))
    fit = jaxmhe.fit_noise(StateSpaceMHE(start, 2, 1.0, restarts=False), y)
    assert 3.2 < fit.model.sensor.nu < 5
    assert (np.abs(fit.model.sensor.scale - PROCESS) < 3 * fit.standard_errors.sensor.scale).all()
    assert fit.standard_errors.sensor.scale.max() < 0.03
    assert "sensor.scale[1, 0]" in fit.summary()


def compass(wrap):
    """A heading and its rate, with a compass and a gyroscope."""
    return StateSpace([[1, 1], [0, 1]], None, np.eye(2), None, Gaussian(0.2), StudentT(4, 2.0), wrap=wrap)


@pytest.mark.parametrize(
    "estimator_of",
    [
        jaxmhe.KalmanFilter,
        pytest.param(lambda model, prior: StateSpaceMHE(model, 4, prior), marks=slow),
        pytest.param(jaxmhe.UnscentedKalmanFilter, marks=slow),
        pytest.param(lambda model, prior: jaxmhe.ParticleFilter(model, 300, prior, jax.random.key(0)), marks=slow),
    ],
)
def test_an_angle_that_wraps_gives_the_estimates_of_the_unwrapped_one(estimator_of):
    y = np.array(jaxmhe.simulate(compass(None), key=jax.random.key(0), steps=60, x0=[340, 25]).y)
    y[20:24] = np.nan
    wrapped = np.c_[y[:, 0] % 360, y[:, 1]]
    expected = estimator_of(compass(None), 25.0).filter(y, x0=[340, 25])
    found = estimator_of(compass([360, None]), 25.0).filter(wrapped, x0=[340, 25])
    assert np.nanmax(y) > 1000
    for field in "x", "residual", "covariance", "log_density":
        assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-5)


def test_a_model_file_keeps_joint_noise_and_periods(tmp_path):
    sensor = [MultivariateT(np.inf, SCALE[:2, :2]), Gaussian(1)]
    model = StateSpace(A, None, C, None, MultivariateT(5, RANK_ONE), sensor, wrap=[None, 360, None])
    jaxmhe.save(tmp_path / "model.json", model)
    loaded = jaxmhe.load(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["format"] == 4
    assert loaded.wrap == (None, 360, None)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, model))
    assert loaded.with_offset(sensor=0, drift=Gaussian(1)).wrap == model.wrap


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MultivariateT(4, [1.0, 2.0]), "square matrix"),
        (lambda: MultivariateT(4, [[1, 2], [2, 1]]), "no negative variance"),
        (lambda: MultivariateT(0, SCALE), "nu must be"),
        (lambda: MultivariateT(4, SCALE).log_prob([1, 2]), "3 entries"),
        (lambda: StateSpace(A, None, C, None, MultivariateT(4, SCALE), Gaussian(1)), "process lists 3"),
        (lambda: StateSpace(A, None, A, None, Gaussian(1), MultivariateT(4, RANK_ONE)), "singular"),
        (lambda: compass([360]), "each of 2 sensors"),
        (lambda: compass([0, None]), "positive number"),
        (lambda: jaxmhe.ARMAX([1], noise=MultivariateT(4, [[1]])), "StudentT"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
