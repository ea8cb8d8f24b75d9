"""The health signal, on plants that stay as their models say and on plants that change."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxmhe
from experiments import health, models
from experiments.identification.plants import random_plant


@pytest.mark.parametrize("dirty", [False, True])
def test_a_halved_gain_is_seen_within_200_samples(dirty):
    assert max(health.delay(models.example2(), seed, dirty) for seed in range(100, 110)) < 200


@pytest.mark.parametrize("dirty", [False, True])
def test_a_right_model_raises_under_one_alarm_in_10000_samples(dirty):
    plants = [models.random_model(seed, (0, 0.9)) for seed in range(100, 105)]
    counts = [health.false_alarms(model, seed, dirty) for seed, model in enumerate(plants)]
    assert np.mean(counts) < health.QUIET_SAMPLES / 10_000


def test_a_long_delay_and_a_far_start_raise_none_and_a_short_log_agrees_with_a_long_one():
    model = jaxmhe.ARMAX([1, -0.95], [0] * 60 + [1], [1, -0.9], jaxmhe.StudentT(3, 0.1))
    random = np.random.default_rng(0)
    u = 30 + random.normal(size=6000)
    noise = np.where(np.arange(6000) < 1800, 0.1, 0.5) * random.standard_t(3, 6000)
    y = lfilter(model.b, model.a, u) + lfilter(model.c, model.a, noise)
    alarms = health.alarms(model, y[1000:], u[1000:])
    assert 800 < alarms.argmax() < 900
    assert (health.alarms(model, y[1000:2000], u[1000:2000]) == alarms[:1000]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_state_space_model_with_several_sensors(seed):
    random = np.random.default_rng(seed)
    model = jaxmhe.StateSpace(*random_plant(random, 3, 2, 2), jaxmhe.StudentT(4, 0.1), jaxmhe.StudentT(3, 0.3))
    u = random.normal(size=(50_200, 2))
    acting = u * np.where(np.arange(len(u))[:, None] < 50_000, 1, [1, 0.5])
    run = jaxmhe.simulate(model, acting, key=jax.random.key(seed), x0=[100, -50, 0], gap_rate=0.1)
    onsets = np.diff(health.alarms(model, np.asarray(run.y), u), prepend=0) > 0
    assert onsets[:50_000].sum() < 5
    assert onsets[50_000:].any()
