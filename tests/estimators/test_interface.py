import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference

MODEL = reference.plant()
Y, U = reference.record(MODEL)
ESTIMATORS = {
    "influence": jaxmhe.InfluenceMHE(MODEL, 6),
    "growing least squares": jaxmhe.LeastSquaresMHE(MODEL, None, 2.0),
    "exact": jaxmhe.ExactMHE(MODEL, 6),
    "growing exact": jaxmhe.ExactMHE(MODEL, None, restarts=False),
    "kalman": jaxmhe.KalmanFilter(MODEL),
    "particle": jaxmhe.ParticleFilter(MODEL, 50, 1.0, jax.random.key(1)),
    "fault-tolerant": jaxmhe.FaultTolerantFilter(MODEL, 0.05, 0.01, 6.0),
}


def assert_same(left, right):
    for field in dataclasses.fields(left):
        found, expected = getattr(left, field.name), getattr(right, field.name)
        assert (found is None) == (expected is None), field.name
        if field.name != "steps" and expected is not None:
            assert_allclose(found, expected, atol=1e-8, err_msg=field.name)


def stacked(estimates):
    return jax.tree.map(lambda *parts: np.array(parts), *estimates)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_whole_live_and_resumed_runs_agree(name, tmp_path):
    estimator, y, x0 = ESTIMATORS[name], reference.with_gaps(Y), [0.5, -0.2]
    state, found = estimator.init(x0), []
    for k in range(len(y)):
        state, estimate = estimator.step(state, y[k], U[k])
        found.append(estimate)
        if k == 15:
            jaxmhe.save_state(tmp_path / "state", estimator, state)
            estimator = jax.tree.map(jnp.array, estimator)
            state = jaxmhe.load_state(tmp_path / "state", estimator)
    assert np.isfinite(stacked(found).x).all()
    assert_same(stacked(found), estimator.filter(y, U, x0))
    if "exact" not in name:
        assert_allclose(estimator.catch_up(y, U, x0).packed, state.packed, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["influence", "exact", "kalman"])
def test_vmap_equals_a_loop_and_padding_changes_nothing(name):
    estimator, runs = ESTIMATORS[name], [reference.record(MODEL, seed=seed) for seed in range(17)]
    y, u = map(np.array, zip(*runs, strict=True))
    apart, together = stacked([estimator.filter(*run) for run in runs]), jax.jit(jax.vmap(estimator.filter))
    assert_same(together(y, u), apart)
    y[0, 25:], y[1, 7], u[2, 30, 1] = np.nan, np.inf, np.nan
    found = together(y, u)
    assert_allclose(found.x[0, :25], apart.x[0, :25], atol=1e-8)
    assert_allclose(found.x[3:], apart.x[3:], atol=1e-8)
    assert np.argwhere(~found.converged).tolist() == [[1, 7], *([2, k] for k in range(30, 40))]


@pytest.mark.slow
def test_a_batch_with_growing_memory_equals_a_loop_with_gaps_and_without():
    estimator = jaxmhe.ExactMHE(MODEL, None, restarts=False)
    y, u = map(np.array, zip(*(reference.record(MODEL, seed=seed) for seed in range(3)), strict=True))
    with_gap = y.copy()
    with_gap[1, 4] = np.nan
    together = jax.jit(jax.vmap(estimator.filter))
    for records in (y, with_gap):
        assert_same(together(records, u), stacked([estimator.filter(*run) for run in zip(records, u, strict=True)]))


@pytest.mark.parametrize("kind", [jaxmhe.InfluenceMHE, pytest.param(jaxmhe.ExactMHE, marks=pytest.mark.slow)])
def test_vmap_over_parameters_equals_a_loop(kind):
    def estimate(nu, sigma, c1):
        model = jaxmhe.ARMAX(MODEL.a, MODEL.b, [1, c1, 0.2], jaxmhe.StudentT(nu, sigma), 20.0, MODEL.u_offset)
        return kind(model, 6).filter(Y, U).x

    settings = np.array([[2, 5, np.inf], [0.2, 1, 3], [-0.4, 0.1, 0.7]])
    assert_allclose(jax.vmap(estimate)(*settings), [estimate(*column) for column in settings.T], atol=1e-8)


def test_step_scans_and_splits_into_halves():
    model = reference.example2()
    estimator, (y, u) = jaxmhe.InfluenceMHE(model, 3), reference.record(model)
    scanned = jax.lax.scan(lambda state, sample: estimator.step(state, *sample), estimator.init(), (y, u))[1]
    state, found = estimator.init(), []
    for value, drive in zip(y, u[:, 0], strict=True):
        state, estimate = estimator.update(state, value)
        state = estimator.advance(state, drive)
        found.append(estimate)
    assert_same(scanned, estimator.filter(y, u))
    assert_same(stacked(found), scanned)
    with pytest.raises(ValueError, match="feedthrough"):
        ESTIMATORS["influence"].update(ESTIMATORS["influence"].init(), 1.0)


def test_a_bad_live_sample_leaves_the_state_usable():
    estimator = ESTIMATORS["influence"]
    state = estimator.init()
    for y, u, cause in [
        (np.inf, U[0], "infinite"),
        (1.0, [0, np.nan], "input 1"),
        (1.0, None, "u is None"),
        ("x", U[0], "numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            estimator.step(state, y, u)
    assert_allclose(estimator.step(state, Y[0], U[0])[1].y, estimator.filter(Y, U).y[0])
    with pytest.raises(ValueError, match="not a state of this estimator"):
        ESTIMATORS["kalman"].step(state, Y[0], U[0])


def test_lists_integers_pandas_and_short_series_work():
    estimator, y, u = ESTIMATORS["influence"], [21, 19, None], [[1, 2], [0, 1], [3, 3]]
    expected = reference.theorem1(MODEL, np.array(y, float), u, 6)[1]
    assert_allclose(estimator.filter(y, u).y, expected)
    table = estimator.filter(pd.Series(y, dtype="Int64"), pd.DataFrame(u)).to_frame(index=[5, 6, 7])
    assert list(table) == ["measured", "estimate", "prediction", "residual", "converged", "x1", "x2", "std"]
    assert_allclose(table.loc[[5, 6, 7], "estimate"], expected)
    assert_allclose(ESTIMATORS["exact"].filter(np.array([21]), [[1, 2]]).y, [21])


def test_new_values_do_not_compile_again():
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))

    def work(noise, seed):
        model = reference.plant(noise)
        model = jaxmhe.ARMAX(np.array([1, -1.2, 0.5 + seed / 10]), model.b, model.c, noise, seed, model.u_offset)
        for estimator in (jaxmhe.InfluenceMHE(model, 6), jaxmhe.ExactMHE(model, 6)):
            estimator.filter(Y + seed, U)
            estimator.step(estimator.init(), Y[seed], U[0])
        return sum("backend_compile" in event for event in compilations)

    jax.jit(lambda x: x + 1)(1.0)
    first = work(jaxmhe.StudentT(3, 1), 0)
    assert 0 < first == work(jaxmhe.StudentT(np.float64(7.5), 0.2), 1)
    jax.monitoring.clear_event_listeners()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda e: jaxmhe.ExactMHE(MODEL, 1), "at least 2, or give a prior"),
        (lambda e: jaxmhe.InfluenceMHE(MODEL, 2.5), "whole number"),
        (lambda e: jaxmhe.InfluenceMHE(MODEL, 10**6), "limit"),
        (lambda e: jaxmhe.KalmanFilter(MODEL, -1), "negative variance"),
        (lambda e: jaxmhe.FaultTolerantFilter(MODEL, 0.6, 0.6, 1), "less than 1"),
        (lambda e: jaxmhe.ParticleFilter(MODEL, 10, None, jax.random.key(0)), "prior"),
        (lambda e: e.filter(Y, U[1:]), "length 39"),
        (lambda e: e.filter(Y), "u is None"),
        (lambda e: e.filter(np.r_[Y[1:], np.inf], U), "infinite at sample 39"),
        (lambda e: e.filter(Y, np.where(np.eye(40, 2, -6), np.nan, U)), "NaN at sample 6 of input 0"),
        (lambda e: e.filter(Y * np.nan, U), "Every sample"),
        (lambda e: e.filter(Y, U, [1, 2, 3]), "x0"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(ESTIMATORS["influence"])


@pytest.mark.slow
def test_float32_agrees_with_float64():
    expected = {name: ESTIMATORS[name].filter(Y, U).y for name in ("influence", "exact", "kalman")}
    with jax.enable_x64(False):
        for name, y in expected.items():
            estimator = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), ESTIMATORS[name])
            found = estimator.filter(Y, U)
            assert found.y.dtype == np.float32
            assert found.converged.all()
            assert_allclose(found.y, np.asarray(y), atol=1e-3)
