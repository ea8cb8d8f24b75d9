import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxmhe import filtering, observer
from tests import reference

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(1, 3), (3, 30), (4, 30)])
def test_division_is_lfilter(shape):
    c, rows = np.poly([0.5, -0.8, 0.9]), RANDOM.normal(size=shape)
    assert_allclose(jax.vmap(filtering.divide, (None, 0))(jax.numpy.asarray(c), rows), lfilter([1], c, rows))


@pytest.mark.parametrize("form", [filtering._by_scan, filtering._in_registers, filtering._in_place])
def test_each_form_of_the_recursion_is_lfilter(form):
    c, rows = np.poly([0.5, -0.8, 0.9]), RANDOM.normal(size=(4, 30))
    assert_allclose(jax.jit(form)(c[1:], rows), lfilter([1], c, rows))


def test_long_polynomials_take_the_general_paths():
    taps, series = np.r_[1, RANDOM.normal(size=140) / 200], RANDOM.normal(size=300)
    assert_allclose(jax.jit(filtering.multiply)(taps, series), lfilter(taps, [1], series))
    assert_allclose(jax.jit(filtering.divide)(taps, series), lfilter([1], taps, series))


def test_division_has_second_derivatives():
    check_grads(jax.jit(filtering.divide), (np.array([1, -0.5, 0.2]), RANDOM.normal(size=12)), 2)


@pytest.mark.parametrize("shape", [(1,), (4,), (2, 20)])
def test_multiplication_has_second_derivatives(shape):
    check_grads(jax.jit(filtering.multiply), (RANDOM.normal(size=shape), RANDOM.normal(size=37)), 2)


def test_the_fast_observer_is_the_scan():
    model, (y, u), x0 = reference.plant(), reference.record(reference.plant()), np.array([1.0, -2.0])
    fast, plain = (jax.jit(form)(model, y, u, x0, None) for form in (observer.observe, observer.observe_by_scan))
    assert_allclose(np.column_stack(fast), np.column_stack(plain), atol=1e-12)
