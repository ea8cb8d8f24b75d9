"""The drivers that both kinds of model share."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmhe
from jaxmhe import Gaussian, StudentT
from tests.state_space.plants import PRIOR, SENSOR, X0, C, by_statsmodels, gaussian_level, level, plant, record

slow = pytest.mark.slow


@pytest.mark.parametrize("kind", ["kalman", pytest.param("mhe", marks=slow)])
def test_live_steps_halves_and_a_saved_state_follow_the_filter(kind, tmp_path):
    (y, u), scale = record(20, spikes=0.1), np.random.default_rng(0).uniform(1, 2, (20, 2))
    y[12] = np.nan
    bounded = jaxmhe.StateSpaceMHE(plant(5, 3), 4, PRIOR, (None, [0.6, None, None]))
    estimator = bounded if kind == "mhe" else jaxmhe.KalmanFilter(plant(), PRIOR)
    whole, state = estimator.filter(y, u, X0, scale=scale), estimator.catch_up(y[:9], u[:9], X0, scale=scale[:9])
    jaxmhe.save_state(tmp_path / "state", estimator, state)
    state = jaxmhe.load_state(tmp_path / "state", estimator)
    for k in range(9, 20):
        if k % 2:
            state, now = estimator.update(state, y[k].tolist(), u[k], scale=scale[k])
            state = estimator.advance(state, u[k])
        else:
            state, now = estimator.step(state, None if k == 12 else y[k], u[k], scale=scale[k])
        assert_allclose(now.x, whole.x[k], atol=1e-8)
        assert_allclose(now.covariance, whole.covariance[k], atol=1e-8)
    assert list(now.to_frame()) == list(whole.to_frame())
    with pytest.raises(ValueError, match="each of 2 sensors"):
        estimator.step(state, 1.0, 0.0)
    with pytest.raises(ValueError, match="another model"):
        jaxmhe.load_state(tmp_path / "state", eqx.tree_at(lambda e: e.model.g, estimator, 2 * estimator.model.g))


@slow
def test_steps_run_under_vmap():
    estimator, y = jaxmhe.StateSpaceMHE(level(), 3, 1.0), np.random.default_rng(0).standard_t(2, (5, 9, 2))
    stepped = jax.jit(jax.vmap(lambda y: jax.lax.scan(estimator.step, estimator.init(), y)[1].x))(y)
    assert_allclose(stepped, [estimator.filter(one).x for one in y], atol=1e-8)


def test_a_forecast_has_the_kalman_filters_interval_and_the_plots_show_each_sensor():
    (y, u), estimator = record(40), jaxmhe.KalmanFilter(plant(), PRIOR)
    y[30:] = np.nan
    found, expected = jaxmhe.forecast(estimator, estimator.catch_up(y[:30], u[:30], X0), u[30:]), by_statsmodels(y, u)
    spread = np.sqrt(np.einsum("ij,jkt,ik->ti", C, expected.predicted_state_cov, C)[30:40] + SENSOR**2)
    assert_allclose(found.y, expected.forecasts.T[30:], atol=1e-9)
    assert_allclose(found.upper - found.y, stats.norm.ppf(0.95) * spread, rtol=0.03)
    assert list(found.to_frame())[:3] == ["forecast1", "forecast2", "lower1"]

    panels = jaxmhe.plot.forecast(found, y[:30], label=["in", "out"]).figure.axes
    assert [ax.get_ylabel() for ax in panels] == ["in", "out"]
    assert_allclose(panels[1].lines[1].get_ydata(), found.y[:, 1])
    estimate = estimator.filter(pd.DataFrame(y, index=range(5, 45)), u, X0)
    assert [ax.get_ylabel() for ax in jaxmhe.plot.estimate(estimate).figure.axes] == [
        "y1",
        "residual",
        "y2",
        "residual",
    ]
    assert_allclose(jaxmhe.plot.estimate(estimate, output=1).lines[1].get_ydata(), estimate.y[:, 1])
    assert_allclose(estimate.to_frame().loc[5:, "measured2"], y[:, 1])
    pyplot.close("all")


@slow
def test_a_study_has_a_column_for_each_sensor(tmp_path):
    model, u = plant(), np.zeros((12, 1))
    estimators = {"kf": jaxmhe.KalmanFilter(model, PRIOR), "mhe": jaxmhe.StateSpaceMHE(model, 3, PRIOR)}
    options = {"runs": 4000, "u": u, "x0": X0, "x0_covariance": PRIOR, "reference": "kf", "checkpoint": tmp_path / "c"}
    options["metrics"] = {"state": lambda run, estimate: (estimate.x[-1, 0] - run.x[-1, 0]) ** 2}
    study = jaxmhe.monte_carlo(model, estimators | {"raw": lambda y, u: y}, **options)
    covariance = by_statsmodels(np.zeros((12, 2)), u).filtered_state_cov
    variance = np.einsum("ij,jkt,ik->ti", C, covariance, C)
    assert_allclose(study["mhe"].mse, variance, rtol=0.1)
    assert_allclose(study["mhe"].error_quantile(0.9), stats.norm.ppf(0.95) * variance**0.5, rtol=0.07)
    assert_allclose(study["mhe"].metrics["state"], covariance[0, 0, -1], rtol=0.1)
    assert_allclose(study["raw"].mse, np.tile(SENSOR**2, (12, 1)), rtol=0.1)
    assert_allclose(study.difference("raw", "kf").mean, study["raw"].mse - study["kf"].mse, atol=1e-12)
    assert_allclose(study["mhe"].distance, np.zeros(12), atol=1e-20)
    assert study["mhe"].unconverged.tolist() == [0] * 12
    assert_allclose(study.to_frame().query("estimator == 'mhe' and output == 2")["mse"], study["mhe"].mse[:, 1])
    assert_allclose(study.plot("mse", output=1).lines[0].get_ydata(), study["kf"].mse[:, 1])
    assert_allclose(study.summary().loc["kf", "mse"], variance.mean(), rtol=0.03)
    assert_allclose(
        jaxmhe.monte_carlo(model, estimators | {"raw": lambda y, u: y}, **options)["kf"].mse, study["kf"].mse
    )
    pyplot.close("all")
    with pytest.raises(ValueError, match="expects 1 output"):
        jaxmhe.monte_carlo(model, {"a": jaxmhe.KalmanFilter(jaxmhe.ARMAX([1], noise=Gaussian(1)))}, runs=2, steps=3)


@slow
def test_both_kinds_of_model_share_a_study():
    armax = jaxmhe.ARMAX([1, -0.9], None, [1, -0.5], Gaussian(1))
    walk = jaxmhe.StateSpace(0.9, None, 1, process=Gaussian(0.5), sensor=Gaussian(1))
    estimators = {"armax": jaxmhe.KalmanFilter(armax, 0.0), "walk": jaxmhe.KalmanFilter(walk, 0.0)}
    for model, best in (armax, "armax"), (walk, "walk"):
        assert jaxmhe.monte_carlo(model, estimators, runs=500, steps=20).summary()["mse"].idxmin() == best


class Average(jaxmhe.Estimator):
    model: jaxmhe.StateSpace

    def start(self, x0):
        return x0

    def take(self, x, sample):
        now, before = (x + jnp.nanmean(sample.y)) / 2, self.model.c @ x
        return now, jaxmhe.Estimate(now, self.model.c @ now, before, sample.y - before, True)


def test_an_estimator_of_ones_own_takes_the_model():
    mine, y = Average(level()), np.array([[2, 6], [np.nan, 4], [1, 1.0]])
    assert mine.filter(y).x[:, 0].tolist() == [2, 3, 2]
    assert mine.step(mine.catch_up(y[:2]), y[2])[1].y.tolist() == [2, 2]


@slow
def test_gaussian_noise_is_fitted_by_maximum_likelihood():
    y = np.asarray(jaxmhe.simulate(gaussian_level(), steps=1500, key=jax.random.key(0), gap_rate=0.1).y)

    def cost(point):
        model = jaxmhe.StateSpace(1, None, [1, 1], None, *map(Gaussian, np.exp(point)))
        return -float(jaxmhe.log_likelihood(model, y))

    best, found = (
        optimize.minimize(cost, [-2, 0], method="Nelder-Mead"),
        jaxmhe.fit_noise(gaussian_level(100), y, noise="gaussian"),
    )
    assert_allclose([found.model.process.sigma, found.model.sensor.sigma], np.exp(best.x), rtol=0.01)
    assert_allclose(found.log_likelihood, -best.fun, atol=0.02)
    assert_allclose(found.standard_errors.sensor.sigma, 1 / np.sqrt(2 * 2700), rtol=0.15)
    assert "sensor.sigma" in found.summary()
    both = jax.vmap(lambda y: jaxmhe.fit_noise(gaussian_level(), y, noise="gaussian").model.sensor.sigma)(
        np.stack([y, 2 * y])
    )
    assert_allclose(both, np.exp(best.x[1]) * np.array([1, 2]), rtol=0.01)


@slow
def test_heavy_tails_are_found_for_each_sensor_from_several_records(optimised):
    truth = jaxmhe.StateSpace(1, None, [1, 1], None, Gaussian(0.1), [StudentT(2, 1), StudentT(30, 0.4)])
    records = [jaxmhe.simulate(truth, steps=steps, key=jax.random.key(steps)).y for steps in (900, 1200)]
    found = jaxmhe.fit_noise(jaxmhe.StateSpace(1, None, [1, 1], None, Gaussian(1), [StudentT(5, 0.1)] * 2), records)
    first, second = found.model.sensor
    assert_allclose([found.model.process.sigma, first.sigma, second.sigma, first.nu], [0.1, 1, 0.4, 2], rtol=0.2)
    assert second.nu > 10
    assert found.converged


class Cooling(eqx.Module):
    log_rate: jax.Array

    @property
    def model(self):
        rate, noises = jnp.exp(self.log_rate), {"process": Gaussian(0.02), "sensor": StudentT(3, 0.1)}
        return jaxmhe.StateSpace.from_continuous(-rate, rate, 1, dt=1.0, **noises)


@slow
def test_training_finds_a_physical_constant(optimised):
    u = np.repeat(np.random.default_rng(0).normal(size=10), 30) * 3
    y = jaxmhe.simulate(Cooling(jnp.log(0.1)).model, u, key=jax.random.key(0), spike_rate=0.05).y

    def loss(plant, _):
        return -jaxmhe.log_likelihood(jaxmhe.StateSpaceMHE(plant.model, 4, 1.0), y, u) / len(y)

    assert_allclose(np.exp(jaxmhe.train(Cooling(jnp.log(0.25)), loss, None, steps=150).module.log_rate), 0.1, rtol=0.05)


@slow
def test_training_moves_matrices_and_keeps_their_zeros():
    (y, u), start = record(100), jaxmhe.KalmanFilter(eqx.tree_at(lambda m: m.a, plant(), 0.8 * plant().a), PRIOR)
    found = jaxmhe.train(start, lambda e, _: -e.filter(y, u).log_density.mean(), None, learn=("a", "sigma"), steps=60)
    assert found.losses[-1] < found.losses[0] - 0.5
    assert ((found.model.a == 0) == (plant().a == 0)).all()


def test_stored_files_keep_opening():
    folder = Path(__file__).parents[1] / "files"
    estimator = jaxmhe.StateSpaceMHE(jaxmhe.load(folder / "format-3" / "plant.json"), 4, PRIOR)
    assert jax.tree.all(jax.tree.map(np.array_equal, estimator.model, plant(5, 3)))
    (y, u), state = record(10, spikes=0.1), jaxmhe.load_state(folder / "format-1" / "state-space.state", estimator)
    assert_allclose(estimator.step(state, y[9], u[9])[1].x, [-0.8510195, 0.402133, -0.0819927], atol=1e-6)
