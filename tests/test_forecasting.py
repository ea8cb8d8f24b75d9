import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import jaxmhe
from jaxmhe.estimators.live import memory_of
from jaxmhe.forecasting import forecast as forecasting
from tests import reference

MODEL = jaxmhe.ARMAX([1, -0.9], [0, 1], [1, -0.6], jaxmhe.StudentT(3, 1))


@pytest.mark.parametrize(
    "estimator",
    [
        jaxmhe.InfluenceMHE(MODEL, 2),
        jaxmhe.ExactMHE(MODEL, 3, restarts=False),
        jaxmhe.KalmanFilter(MODEL),
        jaxmhe.FaultTolerantFilter(MODEL, 0.001, 0.001, 20),
        jaxmhe.ParticleFilter(MODEL, 20, 1.0, jax.random.key(0)),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.slow
def test_ninety_percent_intervals_cover(estimator):
    u = np.sin(np.arange(40.0))
    y = jax.vmap(lambda key: jaxmhe.simulate(MODEL, u, key=key).y)(jax.random.split(jax.random.key(1), 4000))
    states = jax.vmap(estimator.catch_up, (0, None))(y[:, :30], u[:30])
    middle = jax.jit(jax.vmap(lambda state: jaxmhe.forecast(estimator, state, u[30:]).y))(states)
    some = jax.vmap(lambda state: jaxmhe.forecast(estimator, state, u[30:]))(jax.tree.map(lambda a: a[:3], states))
    covered = (np.abs(y[:, 30:] - middle) < np.median(some.upper - some.y, 0)).mean(0)
    assert 0.88 <= covered[0] <= 0.92
    assert 0.88 <= covered[9] <= 0.92


def test_a_forecast_is_the_noise_free_response_with_a_t_interval():
    model = reference.plant()
    estimator, (y, u) = jaxmhe.KalmanFilter(model), reference.record(model, 60)
    found = jaxmhe.forecast(estimator, estimator.catch_up(y[:50], u[:50]), u[50:], level=0.8)
    e = np.where(np.arange(60) < 50, reference.observe(model, y, u)[1], 0)
    driven = sum(lfilter(model.b[j], model.a, u[:, j] - model.u_offset[j]) for j in range(2))
    assert_allclose(found.y, (20 + driven + lfilter(model.c, model.a, e))[50:], atol=1e-8)
    assert_allclose(found.to_frame().loc[1, "upper"] - found.y[0], 0.3 * stats.t.ppf(0.9, 4), 0.03)
    with pytest.raises(ValueError, match="future values"):
        jaxmhe.forecast(estimator, estimator.init(), steps=3)


@pytest.mark.parametrize("estimator", [jaxmhe.InfluenceMHE(MODEL, 4), jaxmhe.KalmanFilter(MODEL)])
@pytest.mark.slow
def test_a_remembered_interval_is_the_one_simulated_from_the_whole_state(estimator):
    y, u = reference.record(MODEL, 30)
    y[20], scale, state, widths = np.nan, np.where(np.arange(30) == 10, 3.0, 1), estimator.init(), set()
    for k in range(26):
        state, _ = estimator.step(state, y[k], u[k], scale=scale[k])
        for level in (0.5, 0.9):
            found = jaxmhe.forecast(estimator, state, u[k + 1 : k + 4], level=level)
            error = forecasting._outlook(estimator._algorithm, state).error
            if isinstance(estimator, jaxmhe.KalmanFilter):  # whose outlook drops a covariance that has faded
                error = error._replace(covariance=memory_of(estimator._algorithm, state).own.uncertainty.covariance)
            plain = forecasting._half_widths.__wrapped__(MODEL, error, None, found.level, 3)
            assert_allclose(found.upper - found.y, plain, 1e-9)
            widths.add(float(plain[0]))
    assert len(widths) > 10
