"""The moving-horizon estimator of a nonlinear model, against statsmodels, IPOPT and known truths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from experiments.nonlinear.plants import DIMER
from jaxmhe import Gaussian, NonlinearStateSpace, StateSpaceMHE, StudentT
from tests.nonlinear import plants
from tests.nonlinear.plants import PRIOR, X0
from tests.state_space import plants as linear

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "estimator_of",
    [
        pytest.param(lambda model: StateSpaceMHE(model, 4, linear.PRIOR), id="N = 4", marks=slow),
        pytest.param(lambda model: StateSpaceMHE(model, 1, linear.PRIOR), id="N = 1", marks=slow),
        pytest.param(lambda model: StateSpaceMHE(model, 40, linear.PRIOR), id="N = 40", marks=slow),
        pytest.param(lambda model: StateSpaceMHE(model, 3, linear.PRIOR, max_steps=1), id="one step", marks=slow),
        pytest.param(lambda model: jaxmhe.KalmanFilter(model, linear.PRIOR), id="extended"),
        pytest.param(lambda model: jaxmhe.UnscentedKalmanFilter(model, linear.PRIOR), id="unscented", marks=slow),
    ],
)
def test_a_linear_gaussian_model_gives_the_kalman_filter_and_smoother(estimator_of):
    y, u = linear.record(30)
    scale = np.random.default_rng(0).uniform(0.5, 2, y.shape)
    expected = linear.by_statsmodels(y, u, scale)
    estimator = estimator_of(plants.as_nonlinear())
    filtered = estimator.filter(y, u, linear.X0, scale=scale)
    smoothed = estimator.smooth(y, u, linear.X0, scale=scale)
    assert_allclose(filtered.x, expected.filtered_state.T, atol=1e-10)
    assert_allclose(filtered.covariance, expected.filtered_state_cov.T, atol=1e-10)
    assert_allclose(filtered.prediction, expected.forecasts.T, atol=1e-10)
    assert_allclose(filtered.log_density, expected.llf_obs, atol=1e-9)
    assert_allclose(smoothed.x, expected.smoothed_state.T, atol=1e-10)
    assert_allclose(smoothed.covariance, expected.smoothed_state_cov.T, atol=1e-10)


@slow
def test_a_linear_model_with_heavy_tails_gives_the_linear_estimators_results():
    y, u = linear.record(40, spikes=0.05)
    twin = linear.plant(4, 3)
    found = StateSpaceMHE(plants.as_nonlinear(twin.process, twin.sensor), 5, linear.PRIOR).filter(y, u, linear.X0)
    expected = StateSpaceMHE(twin, 5, linear.PRIOR).filter(y, u, linear.X0)
    assert expected.spike.any()
    jax.tree.map(lambda first, second: assert_allclose(first, second, atol=1e-5), found, expected)


@pytest.mark.parametrize(
    ("joint", "bounds"),
    [(False, (-0.8, 0.9)), pytest.param(False, None, marks=slow), pytest.param(True, (-0.8, 0.9), marks=slow)],
)
def test_windows_of_random_models_equal_ipopts(joint, bounds):
    touches = 0
    for seed, nu in enumerate([np.inf, 4.0, 6.0, 4.0]):
        y, u = plants.record(seed, 12)
        found = plants.mhe(plants.curved(seed, nu, joint), bounds=bounds, restarts=False).filter(y, u, X0)
        windows = plants.by_ipopt(seed, nu, joint, bounds or (-np.inf, np.inf)).track(y, u, X0, PRIOR, 4)
        assert found.converged.all()
        assert_allclose(found.x, [window.states[-1] for window in windows], atol=1e-7)
        touches += sum(np.isclose(window.states, -0.8).any() for window in windows)
    assert (touches > 5) == (bounds is not None)


@slow
def test_the_smoother_equals_ipopt_on_the_whole_record():
    y, u = plants.record(1, 15)
    found = plants.mhe(plants.curved(1, 4.0), bounds=(-0.4, 0.5)).smooth(y, u, X0)
    expected = plants.by_ipopt(1, 4.0, bounds=(-0.4, 0.5)).track(y, u, X0, PRIOR, 15)[-1].states
    assert found.converged.all()
    assert np.isclose(expected, -0.4).any() or np.isclose(expected, 0.5).any()
    assert_allclose(found.x, expected, atol=1e-7)


@slow
def test_every_engine_gives_the_same_batch(monkeypatch):
    y, u = map(np.stack, zip(*(plants.record(2, 10, spikes) for spikes in (0, 0.1, 0.3)), strict=True))
    estimator = plants.mhe(plants.curved(2, 4.0), bounds=(-0.8, 0.9))
    states = []
    for engine in ("plain", "cpu", "accelerator"):
        monkeypatch.setenv("JAXMHE_ENGINE", engine)
        states.append(jax.vmap(lambda y, u: estimator.filter(y, u, X0).x)(y, u))
    assert_allclose(states[1], states[0], atol=1e-7)
    assert_allclose(states[2], states[0], atol=1e-7)


@slow
def test_one_step_has_no_loop_and_stays_near_the_exact_estimate():
    y, u = plants.record(0, 40)
    one_step = plants.mhe(plants.curved(0, 6.0), max_steps=1)
    exact = plants.mhe(plants.curved(0, 6.0))

    def program(estimator):
        return str(jax.make_jaxpr(estimator.step)(estimator.init(X0), y[0], u[0]))

    assert "while" not in program(one_step)
    assert "while" in program(exact)
    expected = exact.filter(y, u, X0)
    distances = np.abs(one_step.filter(y, u, X0).y - expected.y) / expected.std
    assert 1e-3 < np.median(distances) < 0.3


@slow
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_step_to_the_root_of_a_negative_level_is_rejected(bounds):
    for seed in range(5):
        levels, y, u = plants.tank_record(seed)
        found = StateSpaceMHE(plants.tank(), 6, 0.1, bounds).filter(y, u, [1.0])
        assert (y[20:40] < 0).any()
        assert (found.x >= 0).all()
        assert np.abs(found.x[15:, 0] - levels[15:]).max() < 0.15
        assert np.isfinite(found.covariance).all()
        assert found.converged[50:].all()


@slow
def test_bounds_that_cannot_be_met_show_and_pass():
    model = NonlinearStateSpace(
        lambda x, u, p: [jnp.tanh(x[0]) / 2 + u[0], x[1]],
        lambda x, u, p: x,
        states=2,
        inputs=1,
        process=Gaussian(0.1),
        sensor=Gaussian(0.1),
        g=[0, 1],
    )
    u = np.where(np.arange(16) == 5, 3.0, 0.0)
    found = StateSpaceMHE(model, 3, 0.01, (-1, 1)).filter(np.zeros((16, 2)), u)
    assert not found.converged[6]
    assert found.converged[:6].all()
    assert found.converged[11:].all()
    assert np.abs(found.x).max() <= 1
    assert_allclose(found.x[-1], 0, atol=0.01)


@slow
def test_an_unstable_chaotic_plant_is_tracked_and_smoothed_in_float32():
    def lorenz(x, u, p):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    noise = {"process": Gaussian(0.05), "sensor": StudentT(3, 1.0)}
    model = NonlinearStateSpace.from_continuous(lorenz, lambda x, u, p: x[:1], 0.1, states=3, **noise)
    run = jaxmhe.simulate(model, key=jax.random.key(0), steps=300, x0=[-5, -8, 25])
    found = StateSpaceMHE(model, 15, 25.0).smooth(np.float32(run.y), x0=[-3, -3, 20])
    assert found.x.dtype == np.float32
    assert found.converged.all()
    assert np.sqrt(np.mean((found.x - run.x) ** 2)) < 0.5


@slow
def test_a_target_that_is_carried_off_is_found_again():
    """At the start, the first sensor has almost no slope in the first state."""

    def ranges(x, u, p):
        return [jnp.hypot(x[0], x[1] - 10), jnp.hypot(1e-12 * x[0] + x[0] ** 2 / 10, x[1] + 10)]

    model = NonlinearStateSpace(lambda x, u, p: x, ranges, 2, process=Gaussian(0.01), sensor=StudentT(4, 0.05))
    places = np.where(np.arange(60)[:, None] < 20, [2.0, 0.0], [6.0, -3.0])
    y = np.array([ranges(place, None, None) for place in places]) + 0.05 * np.random.default_rng(0).normal(size=(60, 2))
    found = StateSpaceMHE(model, 5, 4.0, ([0, None], None)).filter(y, x0=[1e-9, 0])
    assert_allclose(found.x[35:], places[35:], atol=0.3)


@slow
def test_an_unknown_rate_is_found_within_its_error_bar():
    truth = DIMER.model(np.inf)
    model = jax.tree.map(lambda leaf: 0.3 if leaf is truth.params["k"] else leaf, truth).augment(k=None)
    estimator = StateSpaceMHE(model, 10, [0.01, 0.01, 0.04], (0, None))
    found = jax.vmap(lambda y: estimator.filter(y, x0=DIMER.start))(DIMER.runs(100, spikes=False).y)
    errors = found.x[:, -1, 2] - 0.16
    std = np.sqrt(found.covariance[:, -1, 2, 2])
    assert std.max() < 0.2 / 5
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.9


@slow
@pytest.mark.parametrize("estimator_of", [jaxmhe.KalmanFilter, lambda model, prior: StateSpaceMHE(model, 5, prior)])
def test_a_parameter_that_the_data_cannot_reveal_keeps_a_wide_error_bar(estimator_of):
    """The data show k·exp(−e/T) alone, until the temperature changes. They never show `unused`, nor k's sensor."""
    model = NonlinearStateSpace(
        lambda x, u, p: 0.8 * x + p["k"] * jnp.exp(-p["e"] / u[1]) * u[:1],
        lambda x, u, p: [x[0], p["k"]],
        states=1,
        inputs=2,
        params={"k": 2.0, "e": 1.0, "unused": 1.0},
        process=Gaussian(0.02),
        sensor=Gaussian(0.05),
    )
    u = np.c_[np.sin(np.arange(400) / 3), np.where(np.arange(400) < 300, 1.0, 2.0)]
    y = np.where([True, False], jaxmhe.simulate(model, u, key=jax.random.key(0)).y, np.nan)
    estimator = estimator_of(model.augment(k=None, e=None, unused=None), [1, 0.5**2, 0.25**2, 4])
    found = estimator.filter(y, u, [0, 2.5, 0.8, 1])
    std = np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2))

    # The prior, along the curve on which k·exp(−e) is constant.
    k = found.x[299, 1]
    along = 1 / np.hypot(k / 0.5, 1 / 0.25)
    assert_allclose(std[299, 1:3], [k * along, along], rtol=0.05)
    assert_allclose(std[:, 3], 2)
    assert (std[-1, 1:3] < 0.05).all()
    assert (np.sqrt(np.diag(estimator.smooth(y[:300], u[:300], [0, 2.5, 0.8, 1]).covariance[0]))[1:3] > 0.1).all()
