"""Forecasts from a user's own estimator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmhe

POLE, PROCESS, SENSOR = 0.9, 0.5, 0.3
MODEL = jaxmhe.StateSpace(POLE, 2, 1, None, jaxmhe.Gaussian(PROCESS), jaxmhe.Gaussian(SENSOR))
Y, U = np.sin(np.arange(9.0))[:, None], np.cos(np.arange(15.0))


class OwnKalman(jaxmhe.Estimator):
    model: jaxmhe.StateSpace

    def start(self, x0):
        return x0, jnp.ones(1)

    def correct(self, memory, sample):
        prediction, variance = memory
        gain = jnp.where(sample.observed, variance / (variance + SENSOR**2), 0)
        x = prediction + gain * jnp.nan_to_num(sample.y - prediction)
        variance = (1 - gain) * variance
        estimate = jaxmhe.Estimate(x, x, prediction, sample.y - prediction, True, std=jnp.sqrt(variance))
        return (x, variance), self.reported(estimate)

    def predict(self, memory, u):
        return POLE * memory[0] + 2 * u, POLE**2 * memory[1] + PROCESS**2

    def reported(self, estimate):
        return estimate


class WithCovariance(OwnKalman):
    def reported(self, estimate):
        fields = estimate.x, estimate.y, estimate.prediction, estimate.residual, True
        return jaxmhe.StateSpaceEstimate(*fields, estimate.std[None] ** 2, jnp.ones(1), jnp.ones(1), 0.0)


class Overconfident(OwnKalman):
    def reported(self, estimate):
        return dataclasses.replace(estimate, std=0 * estimate.std)


class LostInGaps(OwnKalman):
    def reported(self, estimate):
        return dataclasses.replace(estimate, std=abs(estimate.residual))


def expected(known_start=False):
    x, variance, rows = 0.0, 1.0, []
    for k, u in enumerate(U):
        if k < len(Y):
            gain = variance / (variance + SENSOR**2)
            x, variance = x + gain * (Y[k, 0] - x), (1 - gain) * variance
        else:
            variance *= not (known_start and k == len(Y))
            rows.append([x, stats.norm.ppf(0.9) * np.sqrt(variance + SENSOR**2)])
        x, variance = POLE * x + 2 * u, POLE**2 * variance + PROCESS**2
    return np.transpose(rows)


def forecast(estimator):
    return jaxmhe.forecast(estimator, estimator.catch_up(Y, U[: len(Y)]), U[len(Y) :], level=0.8)


@pytest.mark.parametrize(
    "kind", [OwnKalman, *(pytest.param(kind, marks=pytest.mark.slow) for kind in (WithCovariance, Overconfident))]
)
def test_the_interval_is_the_kalman_filters_and_never_less_than_the_noise_to_come(kind):
    y, half_width = expected(known_start=kind is Overconfident)
    ahead = forecast(kind(MODEL))
    assert_allclose(ahead.y[:, 0], y)
    assert_allclose(ahead.upper[:, 0] - y, half_width, 0.025)
    assert_allclose(y - ahead.lower[:, 0], half_width, 0.025)


@pytest.mark.slow
def test_an_estimator_that_is_lost_in_a_gap_and_a_foreign_state_are_refused():
    with pytest.raises(ValueError, match="LostInGaps gives a prediction or an error that is not finite"):
        forecast(LostInGaps(MODEL))
    with pytest.raises(ValueError, match="not a state of this estimator"):
        jaxmhe.forecast(OwnKalman(MODEL), jaxmhe.KalmanFilter(MODEL).init(), U)


@pytest.mark.slow
def test_a_changed_built_in_estimator_covers_t_noise_under_vmap():
    class Clipped(jaxmhe.InfluenceMHE):
        def correct(self, memory, sample):
            return super().correct(memory, sample._replace(y=sample.y.clip(-1e3, 1e3)))

    model = jaxmhe.ARMAX([1, -1.2, 0.5], [0, 1], [1, 0.4], jaxmhe.StudentT(3, 1))
    estimator = Clipped(model, 5)
    y = jax.vmap(lambda key: jaxmhe.simulate(model, U, key=key).y)(jax.random.split(jax.random.key(0), 600))
    states = jax.vmap(estimator.catch_up, (0, None))(y[:, :9], U[:9])
    ahead = jax.jit(jax.vmap(lambda state: jaxmhe.forecast(estimator, state, U[9:])))(states)
    covered = ((ahead.lower < y[:, 9:]) & (y[:, 9:] < ahead.upper)).mean(0)
    assert_allclose(covered, 0.9, atol=0.05)
