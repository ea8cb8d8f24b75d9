"""JAX's own checks and settings, and its export."""

import contextlib
from functools import partial

import jax
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference
from tests.transformations.estimators import BUILDERS, POINT, RECORDS, loss

MODEL = reference.plant()
Y, U = reference.record(MODEL, 12)
TANK = jaxmhe.StateSpace([[0.9, 0.1], [0, 0.8]], [[1, 0], [0, 1]], [1, 0], None, MODEL.noise, MODEL.noise, None, 20.0)
ESTIMATORS = {
    "influence": jaxmhe.InfluenceMHE(MODEL, 4),
    "growing influence": jaxmhe.InfluenceMHE(MODEL, None),
    "exact": jaxmhe.ExactMHE(MODEL, 4, 1.0),
    "growing exact": jaxmhe.ExactMHE(MODEL, None, restarts=False),
    "kalman": jaxmhe.KalmanFilter(MODEL),
    "fault-tolerant": jaxmhe.FaultTolerantFilter(MODEL, 0.05, 0.02, 6.0, resolution=0.1),
    "particle": jaxmhe.ParticleFilter(MODEL, 16, 1.0, jax.random.key(0)),
    "state-space kalman": jaxmhe.KalmanFilter(TANK),
    "state-space MHE": jaxmhe.StateSpaceMHE(TANK, 3, 1.0, bounds=(-0.5, 0.5)),
}


@contextlib.contextmanager
def strictest():
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def uses(estimator):
    state, now = estimator.step(estimator.init(), Y[0], U[0], scale=2.0)
    ahead = jaxmhe.forecast(estimator, state, U[1:3])
    return jax.tree.leaves([estimator.filter(Y, U), now, ahead])


def marked(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", marked(ESTIMATORS, ["influence", "state-space kalman"]))
def test_the_strictest_settings_and_the_plain_engine_give_the_same(name, monkeypatch):
    with strictest():
        strict = uses(ESTIMATORS[name])
    monkeypatch.setenv("JAXMHE_ENGINE", "plain")
    for fast, plain in zip(strict, uses(ESTIMATORS[name]), strict=True):
        if plain.dtype != np.int32:  # rounding can add a Newton step
            assert_allclose(fast, plain, 1e-6, 1e-7)


@pytest.mark.parametrize("name", marked(["user's", "influence", "exact", "state-space MHE"], ["user's"]))
def test_a_gradient_under_the_strictest_settings(name):
    function = partial(loss, name, "filter", y=RECORDS[0])
    with strictest():
        gradient = jax.grad(function)(POINT)  # without `jit`, so that what it stores is checked too
        ahead, behind = (function(POINT + size * np.array([1.0, 0.0])) for size in (1e-6, -1e-6))
    assert_allclose(gradient[0], (ahead - behind) / 2e-6, 1e-5)


@pytest.mark.slow
def test_the_other_calls_under_the_strictest_settings():
    def calls():
        run = jaxmhe.simulate(TANK, U, key=jax.random.key(0), spike_rate=0.1, jump_rate=0.1, outliers={2: 3})
        study = jaxmhe.monte_carlo(MODEL, {"IF": ESTIMATORS["influence"]}, runs=5, u=U, spike_rate=0.1)
        return [
            run.y,
            study["IF"].mse,
            ESTIMATORS["kalman"].smooth(Y, U).x,
            ESTIMATORS["state-space kalman"].smooth(Y, U).x,
            ESTIMATORS["influence"].catch_up(Y, U).packed,
            jaxmhe.window_cost(MODEL, jaxmhe.observer_residuals(MODEL, Y, U), MODEL.settled_state(21, [1, 2]), 2),
            jaxmhe.log_likelihood(MODEL, Y, U),
            jaxmhe.theory.covariance(ESTIMATORS["growing influence"], 5),
        ]

    with strictest():
        strict = calls()
    for result, expected in zip(strict, calls(), strict=True):
        assert_allclose(result, expected, 1e-12)


@pytest.mark.parametrize("name", marked(["user's", "influence", "exact", "state-space MHE"], ["user's"]))
def test_an_export_takes_any_batch_and_survives_serialising(name):
    estimator = BUILDERS[name](POINT)
    records = jax.ShapeDtypeStruct((*export.symbolic_shape("runs"), 6), np.float64)
    whole = export.export(jax.jit(jax.vmap(estimator.filter)))(records)
    step = export.export(jax.jit(estimator.step))(estimator.init(), 0.0)
    whole, step = (export.deserialize(program.serialize()) for program in (whole, step))

    expected = whole.call(RECORDS)
    state = estimator.init()
    for time, value in enumerate(RECORDS[1]):
        assert_allclose(estimator.step(state, value)[1].x, expected.x[1, time], atol=1e-9)
        state, estimate = step.call(state, value)
        assert type(estimate) is type(expected)
        assert_allclose(estimate.x, expected.x[1, time], atol=1e-9)


def test_a_studys_threads_have_the_callers_settings():
    def errors():
        return jaxmhe.monte_carlo(MODEL, {"none": lambda y, u: y}, runs=8, u=U[:3], block_size=1)["none"].mse

    with jax.threefry_partitionable(False):
        within = errors()
    usual = errors()
    jax.config.update("jax_threefry_partitionable", False)
    try:
        assert_allclose(within, errors())
    finally:
        jax.config.update("jax_threefry_partitionable", True)
    assert not np.allclose(within, usual)
