"""Live steps, saved states, forecasts, studies, learning and plots of a nonlinear model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import jaxmhe
from jaxmhe import Gaussian, KalmanFilter, MultivariateT, NonlinearStateSpace, StateSpaceMHE, StudentT
from tests.nonlinear import plants
from tests.nonlinear.plants import PRIOR, X0
from tests.state_space import plants as linear

slow = pytest.mark.slow
KEY = jax.random.key(0)


def logistic(rate=0.3, sensor=None, capacity=5.0):
    return NonlinearStateSpace(
        lambda x, u, p: x + p["rate"] * x * (1 - x / p["capacity"]) - 0.1 * u * x,
        lambda x, u, p: x,
        ["fish"],
        inputs=1,
        params={"rate": rate, "capacity": capacity},
        process=Gaussian(0.1),
        sensor=sensor or Gaussian(0.3),
    )


def harvest(steps=60, seed=0, model=None):
    u = 1 + np.sin(np.arange(steps) / 4)
    return jaxmhe.simulate(model or logistic(), u, key=jax.random.key(seed), x0=[2.0]), u


@pytest.mark.parametrize(
    "estimator_of",
    [
        pytest.param(lambda model: KalmanFilter(model, 1.0, gate=4), id="extended"),
        pytest.param(lambda model: StateSpaceMHE(model, 3, 1.0, (0, None)), id="moving horizon", marks=slow),
        pytest.param(lambda model: jaxmhe.UnscentedKalmanFilter(model, 1.0), id="unscented", marks=slow),
        pytest.param(lambda model: jaxmhe.ParticleFilter(model, 50, 1.0, KEY), id="particles", marks=slow),
    ],
)
def test_live_steps_and_a_saved_state_give_the_records_estimates(estimator_of, tmp_path):
    """The controller's input comes after the measurement, and changes the transition's slope."""

    def build(rate=0.3):
        return estimator_of(logistic(rate, StudentT(4, 0.3)).augment(rate=Gaussian(0.01), capacity=None))

    run, u = harvest(12)
    y = np.array(run.y)
    y[4], y[8] = np.nan, 9
    estimator = build()
    expected = estimator.filter(y, u, [2.0])
    state = estimator.init([2.0])
    for k in range(12):
        if k == 6:
            jaxmhe.save_state(tmp_path / "state", estimator, state)
            estimator = build()
            state = jaxmhe.load_state(tmp_path / "state", estimator)
        state, estimate = estimator.update(state, y[k])
        state = estimator.advance(state, u[k])
        for field in "x", "covariance", "prediction", "log_density":
            assert_allclose(getattr(estimate, field), getattr(expected, field)[k], atol=1e-6)
    with pytest.raises(ValueError, match="another model"):
        jaxmhe.load_state(tmp_path / "state", build(0.31))


def test_a_state_is_refused_by_a_model_with_other_code(tmp_path):
    def build(energy):
        noise = {"process": Gaussian(1), "sensor": Gaussian(1)}
        return KalmanFilter(
            NonlinearStateSpace(lambda x, u, p: x + 1e9 * jnp.exp(-energy / x), lambda x, u, p: x, 1, **noise)
        )

    jaxmhe.save_state(tmp_path / "state", build(8000), build(8000).init([350]))
    with pytest.raises(ValueError, match="other results"):
        jaxmhe.load_state(tmp_path / "state", build(8001))


def test_a_forecast_has_the_quantiles_of_a_skewed_future():
    model = NonlinearStateSpace(
        lambda x, u, p: x + u, lambda x, u, p: jnp.exp(x), 1, 1, process=Gaussian(0.3), sensor=Gaussian(1e-6)
    )
    estimator = KalmanFilter(model, 0.04)
    found = jaxmhe.forecast(estimator, estimator.init([1.0]), np.full(4, 0.5), level=0.8)
    future = stats.lognorm(np.sqrt(0.04 + 0.09 * np.arange(4)), scale=np.exp(1 + 0.5 * np.arange(4)))
    assert_allclose(found.y[:, 0], future.median())
    assert_allclose([found.lower[:, 0], found.upper[:, 0]], future.interval(0.8), rtol=0.02)


@slow
def test_a_study_gives_the_figures_of_the_same_linear_model():
    twin = linear.plant(4, 3)
    model = plants.as_nonlinear(twin.process, twin.sensor)
    options = {"runs": 40, "u": linear.record(10)[1], "x0": linear.X0, "x0_covariance": linear.PRIOR, "gap_rate": 0.1}
    estimators = {
        "MHE": StateSpaceMHE(model, 3, linear.PRIOR),
        "UKF": jaxmhe.UnscentedKalmanFilter(model, linear.PRIOR),
    }
    twins = {"MHE": StateSpaceMHE(twin, 3, linear.PRIOR), "UKF": KalmanFilter(twin, linear.PRIOR)}
    found = jaxmhe.monte_carlo(model, estimators, **options)
    expected = jaxmhe.monte_carlo(twin, twins, **options)
    for name in estimators:
        assert_allclose(found[name].mse, expected[name].mse, rtol=1e-5)


@slow
def test_a_study_measures_angles_the_short_way_and_its_checkpoint_knows_the_code(tmp_path):
    def study(step):
        model = NonlinearStateSpace(
            lambda x, u, p: x + step,
            lambda x, u, p: jnp.arctan2(jnp.sin(x), jnp.cos(x)) + p["bias"],
            states=1,
            params={"bias": 0.5},
            process=Gaussian(0.05),
            sensor=Gaussian(0.05),
            wrap=2 * np.pi,
        )
        estimators = {"EKF": KalmanFilter(model.augment(bias=None), [0.01, 1e-12])}
        return jaxmhe.monte_carlo(model, estimators, runs=200, steps=9, x0=[np.pi], checkpoint=tmp_path / "study")

    assert study(0.0)["EKF"].mse.max() < 0.05**2
    assert study(0.0).runs == 200
    with pytest.raises(ValueError, match="another study"):
        study(0.1)


@slow
def test_the_likelihood_of_a_bare_model_is_that_of_the_same_linear_one():
    y, u = linear.record(30)
    expected = jaxmhe.log_likelihood(linear.plant(), y, u, x0=linear.X0)
    assert_allclose(jaxmhe.log_likelihood(plants.as_nonlinear(), y, u, x0=linear.X0), expected, atol=1e-5)


@slow
def test_fit_noise_finds_the_tails_of_a_nonlinear_plants_sensor(optimised):
    run, u = harvest(800, model=logistic(sensor=StudentT(3, 0.2)))
    fit = jaxmhe.fit_noise(StateSpaceMHE(logistic(sensor=StudentT(10, 0.5)), 3, 1.0, restarts=False), run.y, u, x0=[2])
    assert fit.converged
    assert abs(fit.model.sensor.nu - 3) < 3 * fit.standard_errors.sensor.nu < 2
    assert_allclose([fit.model.sensor.sigma, fit.model.process.sigma], [0.2, 0.1], rtol=0.15)
    assert "NonlinearStateSpace of states fish" in fit.summary()


@slow
def test_train_moves_the_params_that_are_named_and_they_can_be_saved(tmp_path):
    run, u = harvest(400)
    start = KalmanFilter(logistic(0.5), 1.0)
    result = jaxmhe.train(
        start,
        lambda estimator, y: -jaxmhe.log_likelihood(estimator, y, u, x0=[2]),
        run.y,
        optax.adam(0.01),
        learn="rate",
    )
    assert_allclose(result.model.params["rate"], 0.3, atol=0.01)
    assert result.model.params["capacity"] == 5
    jaxmhe.save_trained(tmp_path / "fit", result.model)
    assert jaxmhe.load_trained(tmp_path / "fit", logistic(0.9)).params == result.model.params


def test_what_each_name_lets_train_move():
    network = eqx.nn.Linear(1, 1, use_bias=False, key=KEY)
    params = {"k": 1.0, "network": network, "count": 3}
    model = NonlinearStateSpace.from_continuous(
        lambda x, u, p: x,
        lambda x, u, p: x,
        0.1,
        states=1,
        params=params,
        process=Gaussian(1),
        sensor=MultivariateT(4, [[1]]),
    )

    def moved(learn):
        def loss(model, _):
            return sum(leaf.sum() for leaf in jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array)))

        after = jaxmhe.train(model, loss, 0.0, learn=learn, steps=1).module
        parts = {
            "k": lambda model: model.params["k"],
            "network": lambda model: model.params["network"].weight,
            "scale": lambda model: model.sensor.scale,
            "dt": lambda model: model.f.dt,
            "g": lambda model: model.g,
        }
        return {name for name, part in parts.items() if (part(after) != part(model)).any()}

    assert moved(None) == {"k", "network", "scale"}
    assert moved("params") == {"k", "network"}
    assert moved(["network", "g"]) == {"network", "g"}
    with pytest.raises(ValueError, match=r"Cannot learn 'rate'.* k, network"):
        moved("rate")


def test_states_are_named_in_tables_and_plotted_with_their_intervals():
    run, u = harvest(30)
    estimate = KalmanFilter(logistic().augment(rate=None), 0.1).filter(run.y, u, [2.0])
    assert list(estimate.to_frame()[["fish", "rate"]].iloc[-1]) == estimate.x[-1].tolist()

    fish, rate = jaxmhe.plot.states(estimate, truth=run.x, level=0.9)
    assert [fish.get_ylabel(), rate.get_ylabel()] == ["fish", "rate"]
    assert [len(fish.lines), len(rate.lines)] == [2, 1]
    highest = (estimate.x[:, 1] + stats.norm.ppf(0.95) * np.sqrt(estimate.covariance[:, 1, 1])).max()
    assert_allclose(rate.collections[0].get_paths()[0].vertices[:, 1].max(), highest)
    assert jaxmhe.plot.states(estimate, names=["$a", "b"])[0].get_ylabel() == "$a"
    pyplot.gcf().canvas.draw()
    for options, words in (
        ({"names": ["a"]}, "one name"),
        ({"truth": np.ones(3)}, "truth has"),
        ({"level": 95}, "level"),
    ):
        with pytest.raises(ValueError, match=words):
            jaxmhe.plot.states(estimate, **options)
    pyplot.close("all")


@slow
def test_each_live_sample_keeps_the_params_that_it_came_with():
    """With the rate as an input, the same change is part of one model."""
    run, u = harvest(8)
    rates = np.where(np.arange(8) < 4, 0.3, 0.1)
    varying = NonlinearStateSpace(
        lambda x, u, p: logistic().f(x, u[:1], {"rate": u[1], "capacity": 5.0}),
        lambda x, u, p: x,
        states=1,
        inputs=2,
        process=Gaussian(0.1),
        sensor=Gaussian(0.3),
    )
    expected = StateSpaceMHE(varying, 4, 1.0).filter(run.y, np.c_[u, rates], [2.0])
    state = StateSpaceMHE(logistic(), 4, 1.0).init([2.0])
    for k, rate in enumerate(rates):
        state, estimate = StateSpaceMHE(logistic(rate), 4, 1.0).step(state, run.y[k], u[k])
        assert_allclose(estimate.x, expected.x[k], atol=1e-8)


@slow
def test_a_bad_run_in_a_batch_spoils_no_other():
    y, u = plants.record(0, 8)
    estimator = plants.mhe(plants.curved(0, 4.0), restarts=False)
    many_y = np.stack([y, y, np.where(np.arange(8)[:, None] == 3, 1e300, y)])
    many_u = np.stack([u, np.where(np.arange(8)[:, None] == 3, np.nan, u), u])
    found = jax.jit(jax.vmap(lambda y, u: estimator.filter(y, u, X0)))(many_y, many_u)
    windows = plants.by_ipopt(0, 4.0).track(y, u, X0, PRIOR, 4)
    assert_allclose(found.x[0], [window.states[-1] for window in windows], atol=1e-7)
    assert found.converged.tolist() == [[True] * 8, [True] * 3 + [False] * 5, [True] * 8]
    assert found.spike[2, 3].all()
