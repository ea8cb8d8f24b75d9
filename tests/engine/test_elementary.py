"""The CPU's own forms of functions that JAX and NumPy have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmhe
from jaxmhe.engine import elementary
from jaxmhe.engine.selection import quantile_of_size
from tests import reference

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("terms", [1, 12, 29])
def test_terms_that_share_a_logarithm_sum_as_numpys_do(terms):
    x = 10 ** np.random.default_rng(terms).uniform(-20, 20, (terms, 500))
    t = 10 ** np.random.default_rng(0).uniform(-12, 0, 500)
    expected = np.log1p(t * x) / t
    assert_allclose(jax.jit(elementary.log1p_over)(x, t[None]), expected, 1e-13)
    assert_allclose(jax.jit(elementary.sum_of_log1p_over)(x, t), expected.sum(0), 1e-13)


def test_the_rough_logarithm_is_near_numpys():
    rough = np.float32(10 ** RANDOM.uniform(0, 30, 1000))
    assert_allclose(elementary.rough_log(jnp.asarray(rough)), np.log(rough), atol=0.06)


def test_the_logarithm_is_numpys():
    x = np.r_[10 ** RANDOM.uniform(-300, 300, 1000), 1 + 10 ** RANDOM.uniform(-16, 0, 1000), 1, 0.5**0.5, 1 - 2**-53]
    assert_allclose(jax.jit(elementary.log)(x), np.log(x), 1e-15)


def test_the_cosine_is_numpys():
    x = np.linspace(0, 1, 1001)
    assert_allclose(elementary.cos_pi(jnp.asarray(x)), np.cos(np.pi * x), 0, 1e-15)


@pytest.mark.parametrize("key", [jax.random.key(7), jax.random.PRNGKey(2**40 + 3), jax.random.key(1, impl="rbg")])
@pytest.mark.parametrize("partitionable", [True, False])
def test_uniform_draws_are_jaxs_bit_for_bit(key, partitionable):
    keys = jax.random.split(key, 3)
    with jax.threefry_partitionable(partitionable):
        found = jax.vmap(lambda key: elementary.uniform(key, (2, 37), jnp.float64))(keys)
        assert_array_equal(found, jax.vmap(lambda key: jax.random.uniform(key, (2, 37)))(keys))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_quantile_by_bisection_is_numpys(dtype, engine):
    rows = [RANDOM.standard_cauchy(501), RANDOM.integers(-3, 3, 501), np.zeros(501), np.r_[np.nan, np.ones(500)]]
    values, quantile = np.array(rows, dtype), jax.jit(lambda *both: quantile_of_size(*both))
    for level in np.array([0, 1e-4, 0.5, 0.833, 0.9999, 1], dtype):
        expected = np.quantile(np.abs(values), level, -1)
        assert_allclose(quantile(values, level), expected, 1000 * np.finfo(dtype).eps)


def test_a_quantile_has_the_derivative_of_the_sorted_form():
    values = jnp.asarray(RANDOM.normal(size=40))
    found = jax.grad(quantile_of_size, (0, 1))(values, 0.7)
    assert_allclose(np.hstack(found), np.hstack(jax.grad(lambda x, q: jnp.quantile(abs(x), q), (0, 1))(values, 0.7)))


def test_the_compiler_takes_the_generator_without_complaint(capfd):
    """It moves a reshape past one operation in each of its 50 passes, and prints an error if it is not done by then."""
    model = reference.example2()
    estimator, y = jaxmhe.ParticleFilter(model, 100, 1.0, jax.random.key(0)), np.zeros((3, 10))
    jax.jit(lambda estimator, y: jax.vmap(estimator.filter)(y, y).x).lower(estimator, y).compile()
    assert not capfd.readouterr().err
