"""Concrete data of another length, or a fit of other small orders, must compile nothing, and padding must not show."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.engine.lengths import padded_length
from tests import reference

MODEL = jaxmhe.ARMAX([1, -0.8], [0, 1], [1, -0.3], jaxmhe.StudentT(3, 0.5), 10.0)
Y, U = reference.record(MODEL, 1100, spike_rate=0.01)

# The estimators have the shapes that other tests use, so that they share their programs.
PLANT = reference.plant()
PLANT_Y, PLANT_U = reference.record(PLANT, 1100, spike_rate=0.01)
ESTIMATORS = {
    "influence": jaxmhe.InfluenceMHE(PLANT, 6),
    "exact": jaxmhe.ExactMHE(PLANT, 6),
    "kalman": jaxmhe.KalmanFilter(PLANT),
    "fault-tolerant": jaxmhe.FaultTolerantFilter(PLANT, 0.01, 0.01, 10),
    "exact, growing": jaxmhe.ExactMHE(PLANT, None, restarts=False),
    "particle": jaxmhe.ParticleFilter(PLANT, 50, 1.0, jax.random.key(0)),
}
QUICK_CASES = [("influence", False), ("kalman", True), ("fault-tolerant", False)]
CASES = [
    pytest.param(name, gaps, marks=() if (name, gaps) in QUICK_CASES else pytest.mark.slow)
    for name in ESTIMATORS
    for gaps in (False, True)
]


@contextlib.contextmanager
def counting():
    compiled = []

    def listen(event, _seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def compiles_once(first, *others):
    with counting() as compiled:
        jax.jit(lambda x: x + 1)(0)
        assert compiled  # the count works
        first()
        compiled.clear()
        for other in others:
            other()
    assert compiled == []


def first_samples(y, u, length, gaps):
    y = y[:length].copy()
    if gaps:
        y[[3, 20, 21]] = np.nan
    return y, u[:length]


@pytest.mark.parametrize(("name", "gaps"), CASES)
@pytest.mark.slow
def test_filters_and_forecasts(name, gaps):
    estimator = ESTIMATORS[name]

    def use(length, convert=np.asarray):
        y, u = map(convert, first_samples(PLANT_Y, PLANT_U, length, gaps))
        estimator.filter(y, u).to_frame()
        jaxmhe.forecast(estimator, estimator.catch_up(y, u), PLANT_U[: length // 100])

    compiles_once(lambda: use(1000), lambda: use(1001), lambda: use(300), lambda: use(1025, jax.device_put))


def test_models_of_one_order_share_a_filter():
    def use(b, c):
        model = jaxmhe.ARMAX([1, -1.1, 0.3], b, c, MODEL.noise)
        return lambda: jaxmhe.InfluenceMHE(model, 6).filter(Y, U)

    compiles_once(use([0, 1, 0.5], [1, 0.3, 0.1]), use([0, 1], [1, 0.3]), use([1], [1]))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gaps"), CASES)
def test_padding_changes_no_result(name, gaps):
    estimator = ESTIMATORS[name]
    y, u = first_samples(PLANT_Y, PLANT_U, 33, gaps)

    def use(y, u):
        state = estimator.catch_up(y, u)
        found = estimator.filter(y, u)
        return found.x, found.prediction, found.converged, state, jaxmhe.forecast(estimator, state, u[:3])

    jax.tree.map(lambda *both: assert_allclose(*both, atol=1e-7), use(y, u), jax.jit(use)(y, u))  # traced is unpadded


def test_a_record_shorter_than_the_horizon_is_caught_up_with():
    estimator = ESTIMATORS["influence"]
    y, u = first_samples(PLANT_Y, PLANT_U, 4, gaps=False)
    _, estimate = estimator.step(estimator.catch_up(y[:3], u[:3]), y[3], u[3])
    assert_allclose(estimate.y, reference.theorem1(PLANT, y, u, 6)[1][3])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.slow
def test_fits_and_likelihoods(gaps):
    def use(length, **orders):
        y, u = first_samples(Y, U[:, 0], length, gaps)
        found = jaxmhe.fit(y, u, **orders)
        return found.summary(), jaxmhe.log_likelihood(found.model, y, u), jaxmhe.fit_noise(found.model, y, u)

    compiles_once(
        lambda: use(1000, na=1, nb=1, nc=1),
        lambda: use(1001, na=1, nb=1, nc=1),
        lambda: use(700, na=3, nb=2, nc=0, delay=7),
        lambda: use(300),
    )


def test_fault_rates():
    compiles_once(*(lambda n=n: jaxmhe.fit_faults(MODEL, Y[:n], U[:n]) for n in (300, 301)))


def test_padding_is_bounded():
    lengths = np.unique(np.geomspace(1, 1e8, 3000).astype(int))
    padded = np.array([padded_length(int(length)) for length in lengths])
    assert (padded >= lengths).all()
    assert (padded <= np.where(lengths > 120_000, 1.126 * lengths, np.maximum(2 * lengths, 1792))).all()
    assert len(set(padded[lengths < 100_000])) == 7
