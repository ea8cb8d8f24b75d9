import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from jaxmhe.armax import unseen
from jaxmhe.armax.observer import Observer, observe, observe_complete
from jaxmhe.engine import division
from jaxmhe.engine.convolution import multiply
from jaxmhe.engine.division import divide
from jaxmhe.engine.recursion import linear_scan
from jaxmhe.estimators.sample import Sample
from tests import reference

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(1, 3), (3, 30), (4, 1500)])
def test_division_is_lfilter(shape, any_engine):
    c, rows = np.poly([0.5, -0.8, 0.9]), RANDOM.normal(size=shape)
    assert_allclose(jax.vmap(divide, (None, 0))(jnp.asarray(c), rows), lfilter([1], c, rows), atol=1e-11)


@pytest.mark.parametrize("shape", [(4, 30), (50, 45), (1, 2102)])
@pytest.mark.parametrize("way", [1, -1])
def test_the_in_place_recursion_is_lfilter(shape, way):
    c, rows = np.poly([0.5, -0.8, 0.9]), RANDOM.normal(size=shape)
    found = jax.jit(division._in_place, static_argnums=0)(way < 0, c[1:], rows)
    assert_allclose(found[:, ::way], lfilter([1], c, rows[:, ::way]))


@pytest.mark.slow
def test_a_fivefold_root_keeps_its_digits(engine):
    c, series = np.poly([-0.8] * 5), RANDOM.normal(size=20_000)
    expected = lfilter([1], c, series)
    assert_allclose(divide(jnp.asarray(c), series), expected, atol=1e-10 * expected.std())


def test_long_polynomials_take_the_general_paths(any_engine):
    taps, series = np.r_[1, RANDOM.normal(size=140) / 200], RANDOM.normal(size=600)
    assert_allclose(jax.jit(multiply)(taps, series), lfilter(taps, [1], series))
    assert_allclose(divide(jnp.asarray(taps), series), lfilter([1], taps, series))


def test_a_time_varying_recursion_is_its_loop(engine):
    matrices, drive, state = RANDOM.normal(size=(900, 3, 3)) / 2, RANDOM.normal(size=(900, 3)), RANDOM.normal(size=3)
    found = linear_scan(lambda scale, x, now: (now[0] @ x + scale * now[1], x), 2.0, state, (matrices, drive))
    for k in range(900):
        assert_allclose(found[k], state, atol=1e-11)
        state = matrices[k] @ state + 2 * drive[k]


def test_division_has_second_derivatives(engine):
    check_grads(jax.jit(divide), (np.array([1, -0.5, 0.2]), RANDOM.normal(size=12)), 2)


@pytest.mark.parametrize("shape", [(1,), (4,), (2, 20)])
@pytest.mark.slow
def test_multiplication_has_second_derivatives(shape):
    check_grads(jax.jit(multiply), (RANDOM.normal(size=shape), RANDOM.normal(size=37)), 2)


def test_the_observer_as_filters_is_the_observer_as_a_scan():
    model, (y, u), x0 = reference.plant(), reference.record(reference.plant()), np.array([1.0, -2.0])
    fast, plain = (
        jax.jit(form)(model, Sample(y, u), Observer.at(model, x0), 9) for form in (observe_complete, observe)
    )
    assert_allclose(fast.states, plain.states, atol=1e-12)
    assert_allclose(fast.residuals.value, plain.residuals.value, atol=1e-12)
    assert_allclose(fast.chosen.state, plain.states[9], atol=1e-12)
    assert_allclose(plain.chosen.state, plain.states[9], atol=1e-12)


@pytest.mark.parametrize("chosen", [0, 256, 700, 1100])
def test_the_observers_covariance_in_parallel_is_that_of_a_loop(chosen, monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", "accelerator")
    model = jaxmhe.ARMAX(np.poly([0.95, 0.9, -0.5]), None, np.poly([0.99, -0.8]), jaxmhe.Gaussian(1))
    random = np.random.default_rng(0)
    y = np.where(random.random(1101) < 0.2, np.nan, 0)
    y[200:600] = np.nan
    scales = random.uniform(0.5, 2, 1101)
    expected = reference.observe(model, y, scale=scales).rows

    found = unseen.track(model, unseen.no_covariance(model), ~np.isnan(y[:-1]), scales[:-1], np.int32(chosen))
    assert_allclose(found.unseen, expected[:-1], 1e-7, 1e-8)
    assert_allclose(found.covariance[0], expected[chosen], 1e-7, 1e-8)
