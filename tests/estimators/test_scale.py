"""A scale for each sample, and the standard error of an estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxmhe
from tests import reference
from tests.estimators.test_interface import assert_same, stacked
from tests.estimators.test_protocol import OWN

MODEL, NORMAL = reference.plant(), reference.plant(jaxmhe.Gaussian(0.3))
Y, U = reference.record(MODEL)
GAPPY, SCALE = reference.with_gaps(Y), np.exp(np.random.default_rng(1).normal(size=len(Y)) / 2)
NU, SIGMA = 4, 0.3


def each_kind(model):
    return {
        "IF": jaxmhe.InfluenceMHE(model, 6),
        "Kalman": jaxmhe.KalmanFilter(model, 2.0),
        "growing IF": jaxmhe.InfluenceMHE(model, None, 2.0),
        "exact": jaxmhe.ExactMHE(model, 6, 2.0, restarts=False),
        "growing exact": jaxmhe.ExactMHE(model, None, 2.0, restarts=False),
        "fault-tolerant": jaxmhe.FaultTolerantFilter(model, 0.05, 0.01, 6.0),
        "particle": jaxmhe.ParticleFilter(model, 50, 1.0, jax.random.key(0)),
    }


KINDS = [name if name in ("IF", "Kalman") else pytest.param(name, marks=pytest.mark.slow) for name in each_kind(MODEL)]


def test_ifs_std_is_the_weighted_formula():
    expected = []
    for one in reference.regressions(MODEL, Y, U, 6, 2.0, scale=SCALE):
        covariance = np.linalg.inv(one.rows.T @ one.rows * (NU + 1) / (NU + 3) / SIGMA**2 + np.eye(2) / 2)
        expected.append(np.sqrt(last_row(one) @ covariance @ last_row(one)))
    assert_allclose(jaxmhe.InfluenceMHE(MODEL, 6, 2.0).filter(Y, U, scale=SCALE).std, expected, atol=1e-9)


def last_row(window):
    """It gives ŷ from d."""
    return window.rows[-1] * window.spreads[-1]


@pytest.mark.parametrize("horizon", [6, None])
def test_if_is_the_weighted_formula(horizon):
    expected, *_ = reference.theorem1(MODEL, GAPPY, U, horizon, 2.0, scale=SCALE)
    assert_allclose(jaxmhe.InfluenceMHE(MODEL, horizon, 2.0).filter(GAPPY, U, scale=SCALE).x, expected, atol=1e-9)


@pytest.mark.parametrize("horizon", [6, pytest.param(None, marks=pytest.mark.slow)])
def test_exact_is_scipys_minimum_and_its_curvature(horizon):
    found = jaxmhe.ExactMHE(MODEL, horizon, 2.0, restarts=False).filter(Y, U, scale=SCALE)
    for k, one in list(enumerate(reference.regressions(MODEL, Y, U, horizon, 2.0, scale=SCALE)))[2:30:4]:

        def cost(d, one=one):
            log_densities = stats.t.logpdf(one.residuals - one.rows @ d, NU, scale=SIGMA) - np.log(one.spreads)
            return d @ d / 4 - log_densities.sum()

        best = optimize.minimize(cost, np.zeros(2), jac="3-point", tol=1e-10)
        square = (one.residuals - one.rows @ best.x) ** 2
        curvature = (NU + 1) * (NU * SIGMA**2 - square) / (NU * SIGMA**2 + square) ** 2
        hessian = one.rows.T * curvature @ one.rows + np.eye(2) / 2
        expected = one.state(best.x)[0], best.fun, np.sqrt(last_row(one) @ np.linalg.solve(hessian, last_row(one)))
        assert_allclose([found.x[k, 0], found.cost[k], found.std[k]], expected, 1e-5, 1e-7)


def textbook_kalman(prior):
    """ŷ, its standard deviation, and each sample's log-density."""
    transition, gamma, omega, feedthrough, _ = reference.matrices(NORMAL)
    x, p, found = np.zeros(2), prior * np.eye(2), []
    for y, u, noise in zip(GAPPY - 20, U - [1, -2], (SIGMA * SCALE) ** 2, strict=True):
        error, spread, seen = np.nan_to_num(y - x[0] - feedthrough @ u), p[0, 0] + noise, ~np.isnan(y)
        density, gain = (
            seen * stats.norm.logpdf(error, 0, spread**0.5),
            seen * (transition @ p[0] + omega * noise) / spread,
        )
        variance = p[0, 0] - seen * p[0, 0] ** 2 / spread
        found.append([x[0] + p[0, 0] / spread * error + feedthrough @ u + 20, variance**0.5, density])
        x = transition @ x + gamma @ u + gain * error
        p = transition @ p @ transition.T + noise * np.outer(omega, omega) - spread * np.outer(gain, gain)
    return np.array(found).T


def test_kalman_and_the_likelihood_are_the_textbook_filter():
    found = jaxmhe.KalmanFilter(NORMAL, 2.0).filter(GAPPY, U, scale=SCALE)
    assert_allclose([found.y, found.std], textbook_kalman(2.0)[:2], atol=1e-7)
    likelihood = jaxmhe.log_likelihood(NORMAL, GAPPY, U, scale=SCALE)
    assert_allclose(likelihood, textbook_kalman(1e8)[2, 4:].sum(), 1e-5)  # samples 2 and 3 fix the state


@pytest.mark.slow
def test_the_mixture_filters_have_kalmans_error_on_gaussian_data():
    expected = textbook_kalman(2.0)[:2]
    found = jaxmhe.FaultTolerantFilter(NORMAL, 0, 0, 5.0, 2.0).filter(GAPPY, U, scale=SCALE)
    assert_allclose([found.y, found.std], expected, atol=1e-6)
    found = jaxmhe.ParticleFilter(NORMAL, 200_000, 2.0, jax.random.key(0)).filter(GAPPY, U, scale=SCALE)
    assert_allclose([found.y, found.std], expected, atol=0.05)


@pytest.mark.parametrize("kind", [jaxmhe.InfluenceMHE, jaxmhe.LeastSquaresMHE])
@pytest.mark.parametrize("horizon", [6, None])
def test_std_is_the_theorys_error_without_a_prior(kind, horizon):
    estimator = kind(MODEL, horizon)
    assert_allclose(
        estimator.filter(Y, U).std ** 2, jaxmhe.theory.error_covariance(estimator, 40)[:, 0, 0], 1e-7, 1e-14
    )


def test_std_grows_in_a_gap_by_the_noise_that_went_unseen():
    model = jaxmhe.ARMAX([1, -0.5], None, [1], jaxmhe.Gaussian(2))  # one sample fixes the state that follows it
    found = jaxmhe.InfluenceMHE(model, 6).filter([1, 2, np.nan, np.nan, np.nan])
    assert_allclose(found.std[2:] ** 2, [0, 4 / 4, 4 / 4 + 4 / 16], atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_scale_is_another_sigma_and_live_steps_follow(kind, tmp_path):
    estimator, wider = each_kind(MODEL)[kind], each_kind(reference.plant(jaxmhe.StudentT(NU, 2 * SIGMA)))[kind]
    assert_allclose(estimator.filter(GAPPY, U, scale=2).y, wider.filter(GAPPY, U).y, 1e-8)
    assert_array_equal(estimator.filter(GAPPY, U, scale=np.ones(40)).y, estimator.filter(GAPPY, U).y)
    scale = np.where(np.arange(40) > 30, 1, SCALE)
    state, found = estimator.catch_up(Y[:10], U[:10], scale=scale[:10]), []
    for k in range(10, 40):
        jaxmhe.save_state(tmp_path / "state", estimator, state)
        state, now = estimator.step(jaxmhe.load_state(tmp_path / "state", estimator), Y[k], U[k], scale=scale[k])
        found.append(now)
    assert_same(stacked(found), jax.tree.map(lambda part: part[10:], estimator.filter(Y, U, scale=scale)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS[:-1], "likelihood"])
def test_the_gradient_in_scale_matches_finite_differences(kind):
    def loss(scale):
        if kind == "likelihood":
            return jaxmhe.log_likelihood(MODEL, GAPPY, U, scale=scale)
        found = each_kind(MODEL)[kind].filter(GAPPY, U, scale=scale)
        return jnp.sin(found.y).sum() + found.std.sum()

    way = np.random.default_rng(2).normal(size=40)
    assert_allclose(jax.grad(loss)(SCALE) @ way, (loss(SCALE + 1e-6 * way) - loss(SCALE - 1e-6 * way)) / 2e-6, 1e-4)


@pytest.mark.slow
def test_scales_reach_a_scanned_step_a_long_delay_and_a_forecast():
    estimator = jaxmhe.InfluenceMHE(MODEL, 6)
    steps = jax.lax.scan(lambda state, k: estimator.step(state, *k[:2], scale=k[2]), estimator.init(), (Y, U, SCALE))
    assert_same(steps[1], estimator.filter(Y, U, scale=SCALE))
    late = [jaxmhe.ARMAX([1, -0.8], [0] * 50 + [1], [1, -0.7], jaxmhe.StudentT(3, sigma)) for sigma in (1, 3)]
    y, u = reference.record(late[1], 80)
    assert_same(jaxmhe.ExactMHE(late[0], 58).filter(y, u, scale=3), jaxmhe.ExactMHE(late[1], 58).filter(y, u))
    linear = jaxmhe.LeastSquaresMHE(jaxmhe.ARMAX([1, -0.99], None, [1, -0.99], jaxmhe.Gaussian(1)), 1)
    ahead = jaxmhe.forecast(linear, linear.catch_up([0.0], scale=5), steps=1)
    assert_allclose(ahead.upper, stats.norm.ppf(0.95) * np.hypot(1, 0.99 * 5), 0.03)


@pytest.mark.slow
def test_a_live_step_has_its_gradient_at_scales_of_one():
    estimator = jaxmhe.InfluenceMHE(MODEL, 4)

    def live(scale):
        return estimator.step(estimator.catch_up(Y[:7], U[:7], scale=scale[:7]), Y[7], U[7], scale=scale[7])[1].y

    way = np.arange(8.0)
    assert_allclose(jax.grad(live)(np.ones(8)) @ way, (live(1 + 1e-6 * way) - live(1 - 1e-6 * way)) / 2e-6, 1e-5)


def test_a_traced_bad_scale_is_a_flagged_gap_in_its_own_run():
    estimator, bad, gap = jaxmhe.KalmanFilter(MODEL, 2.0), np.where(np.arange(40) == 7, -1, SCALE), np.arange(40) == 7
    found = jax.vmap(lambda scale: estimator.filter(Y, U, scale=scale))(np.array([SCALE, bad]))
    assert_array_equal(~found.converged, [0 * gap, gap])
    assert_allclose(found.y[1], estimator.filter(np.where(gap, np.nan, Y), U, scale=np.where(gap, np.nan, SCALE)).y)


@pytest.mark.parametrize("value", [0.0, -1.0, np.inf, np.nan])
def test_a_bad_scale_is_named(value):
    estimator, scale = jaxmhe.KalmanFilter(MODEL), np.where(np.arange(40) == 7, value, 1)
    for use in (estimator.filter, estimator.catch_up, lambda *a, **k: jaxmhe.log_likelihood(MODEL, *a, **k)):
        with pytest.raises(ValueError, match=r"scale must be positive.*sample 7"):
            use(Y, U, scale=scale)
    with pytest.raises(ValueError, match="scale must be positive"):
        estimator.step(estimator.init(), Y[0], U[0], scale=value)
    with pytest.raises(ValueError, match="scale has shape"):
        estimator.filter(Y, U, scale=SCALE[:5])


def test_an_estimator_of_ones_own_says_whether_it_takes_a_scale():
    class Echo(jaxmhe.Estimator):
        model: jaxmhe.ARMAX
        takes_scale = True

        def start(self, x0):
            return x0

        def take(self, memory, sample):
            return memory, jaxmhe.Estimate(memory, sample.y * sample.scale, sample.y, sample.y, True)

    echo = Echo(MODEL)
    assert_allclose(echo.filter(Y, U, scale=SCALE).y, Y * SCALE)
    assert_allclose(echo.step(echo.init(), 3.0, U[0], scale=2)[1].y, 6)
    with pytest.raises(ValueError, match="Average takes no scale"):
        OWN.filter(Y, U, scale=SCALE)


def test_a_series_keeps_its_index():
    index = pd.date_range("2024-03-01", periods=40, freq="h", name="when")
    table = jaxmhe.KalmanFilter(MODEL).filter(pd.Series(Y, index), U).to_frame()
    pd.testing.assert_index_equal(table.index, index)
    assert table.columns[-1] == "std"
