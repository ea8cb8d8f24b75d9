"""Seasons: finding them, and their way through estimators, forecasts, cleaning and files."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from experiments.identification import seasons
from jaxmhe import ARMAX, Season, StudentT
from jaxmhe.learning.periods import find_season

slow = pytest.mark.slow
PROFILES = [[9.0, -3, -6], [5.0, 0, -8, 1, 2]]
PLAIN = ARMAX([1, -0.8], [0, 1], [1, 0.3], StudentT(4, 0.5), 20.0)
SEASONAL = ARMAX([1, -0.8], [0, 1], [1, 0.3], StudentT(4, 0.5), 20.0, season=Season(PROFILES))


def profile(samples, first=0):
    time = first + np.arange(samples)
    return np.array(PROFILES[0])[time % 3] + np.array(PROFILES[1])[time % 5]


@pytest.fixture(scope="module")
def log():
    u, e = np.random.default_rng(0).normal(size=(2, 100))
    y = 20 + lfilter([0, 1], [1, -0.8], u) + lfilter([1, 0.3], [1, -0.8], 0.5 * e)
    y[30:33] = np.nan
    return y, u


def periods_of(y, given=None):
    found = find_season(y, np.zeros((len(y), 0)), np.zeros(len(y), bool), given)
    return found and [len(own) for own in found.profiles]


@pytest.mark.parametrize("name", seasons.SEASONLESS)
def test_a_log_with_no_season_gets_none(name):
    assert [seasons.false_seasons(seasons.SEASONLESS[name], length, 10) for length in (60, 600)] == [0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_a_day_and_a_week_are_found(seed):
    y = seasons.demand(seed, 6 * seasons.WEEK)
    y[500:600] = np.nan
    assert periods_of(y) == [seasons.DAY, seasons.WEEK]


def test_bad_periods_are_refused():
    y = seasons.demand(0, 500)
    for period, message in ((336, "needs 672 samples"), (1, "2 or more"), (2.5, "whole number"), (-3, "at least 0")):
        with pytest.raises(ValueError, match=message):
            jaxmhe.fit(y, period=period)


@slow
@pytest.mark.parametrize("first", [0, 7])
def test_an_estimator_takes_the_season_off_wherever_a_record_begins(first, log):
    y, u = log
    season = profile(110, first)
    estimator = jaxmhe.InfluenceMHE(SEASONAL, 5)
    plain = jaxmhe.InfluenceMHE(PLAIN, 5)
    assert_allclose(estimator.filter(y + season[:100], u).y, plain.filter(y, u).y + season[:100])
    assert_allclose(jaxmhe.log_likelihood(SEASONAL, y + season[:100], u), jaxmhe.log_likelihood(PLAIN, y, u))
    found = jaxmhe.forecast(estimator, estimator.catch_up(y + season[:100], u), u[:10])
    assert_allclose(found.upper, jaxmhe.forecast(plain, plain.catch_up(y, u), u[:10]).upper + season[100:])


def test_live_steps_and_their_saved_state_keep_their_place(log, tmp_path):
    y, u = log[0] + profile(100, 4), log[1]
    estimator = jaxmhe.InfluenceMHE(SEASONAL, 5)
    state = estimator.init(sample=4)
    found = []
    for k in range(20):
        if k == 11:
            jaxmhe.save_state(tmp_path / "state", estimator, state)
            state = jaxmhe.load_state(tmp_path / "state", estimator)
        state, estimate = estimator.update(state, y[k])
        state = estimator.advance(state, u[k])
        found.append(estimate.y)
    assert_allclose(found, estimator.filter(y, u).y[:20])
    with pytest.raises(ValueError, match="another model"):
        jaxmhe.load_state(tmp_path / "state", jaxmhe.InfluenceMHE(PLAIN, 5))


def test_a_conversion_that_drops_the_season_says_so():
    with pytest.warns(UserWarning, match="no season"):
        jaxmhe.convert.to_state_space(SEASONAL)


def test_a_model_file_holds_the_season(tmp_path, log):
    jaxmhe.save(tmp_path / "model.json", SEASONAL)
    content = json.loads((tmp_path / "model.json").read_text())
    assert (content["format"], content["season"]) == (5, PROFILES)
    run = jaxmhe.simulate(jaxmhe.load(tmp_path / "model.json"), log[1])
    assert_allclose(run.y, 20 + lfilter([0, 1], [1, -0.8], log[1]) + profile(100))


@slow
def test_seasons_pass_through_jit_vmap_and_studies(log):
    y, u = log
    records = np.stack([y + profile(100, first) for first in (0, 7)])
    found = jax.jit(jax.vmap(jaxmhe.KalmanFilter(SEASONAL).filter, (0, None)))(records, u).residual
    assert_allclose(found, [jaxmhe.KalmanFilter(PLAIN).filter(y, u).residual] * 2, atol=1e-9)
    with_season, without = (
        jaxmhe.monte_carlo(model, {"IF": jaxmhe.InfluenceMHE(model, 5)}, runs=50, steps=20)["IF"].mse
        for model in (SEASONAL, PLAIN)
    )
    assert_allclose(with_season, without, atol=1e-9)


@slow
def test_records_that_begin_anywhere_are_fitted_together():
    random = np.random.default_rng(0)
    y = [
        profile(length, first) + lfilter([1], [1, -0.8], random.normal(size=length))
        for length, first in ((200, 4), (600, 0))
    ]
    model = jaxmhe.fit(y, na=1, nc=0, period=[3, 5]).model
    assert_allclose(model.season.over(15), profile(15), atol=0.3)
    assert_allclose([model.a[1], model.noise.sigma], [-0.8, 1], atol=0.07)


@slow
def test_a_day_ahead_beats_last_week_and_a_long_gap_has_the_season():
    assert max(np.divide(*seasons.day_ahead_errors(seed)) for seed in range(100, 103)) < 1
    assert max(np.divide(*seasons.gap_errors(seed)) for seed in range(100, 103)) < 0.6


@slow
def test_a_smooth_season_fills_a_gap_whether_found_given_or_the_models():
    random = np.random.default_rng(0)
    truth = 10 * np.sin(np.arange(600) * 2 * np.pi / 24) + lfilter([1], [1, -0.7], random.normal(size=600))
    y = np.where(np.abs(np.arange(600) - 300) < 40, np.nan, truth)
    for settings in ({}, {"period": 24}, {"model": jaxmhe.fit(y[5:]).model}):
        assert np.std((jaxmhe.clean(y, **settings).cleaned - truth)[np.isnan(y)]) < 2
