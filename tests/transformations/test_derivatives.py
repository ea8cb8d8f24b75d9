"""Derivatives of every order, in any combination with `jit`, `vmap` and `scan`, against finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.engine import derivatives
from tests.transformations.estimators import BUILDERS, POINT, RECORDS, cases, loss

STEP = 1e-4


def differences(function):
    """The derivative by central differences, on a new last axis."""

    def derivative(p):
        moves = STEP * np.eye(len(p))
        return np.stack([(function(p + move) - function(p - move)) / (2 * STEP) for move in moves], -1)

    return derivative


def summed(function):
    return lambda p: jax.vmap(function, (None, 0))(p, RECORDS).sum()


def with_value(function):
    return lambda p: (function(p),) * 2


QUICK = {("user's", "filter"), ("user's", "scan of step")}


@pytest.mark.parametrize(("name", "form"), cases(QUICK))
def test_transformations_in_combination(name, form):
    function = partial(loss, name, form)
    values_and_slopes = jax.jit(
        lambda p: jax.vmap(lambda y: jax.jacfwd(with_value(partial(function, y=y)), has_aux=True)(p))(RECORDS)
    )
    values = lambda p: values_and_slopes(p)[1]  # noqa: E731
    slopes = differences(values)(POINT)
    hessian, gradient = jax.jit(jax.jacfwd(with_value(jax.grad(summed(function))), has_aux=True))(POINT)

    table = {
        "jit of vmap of jacfwd": (values_and_slopes(POINT)[0], slopes),
        "jit of grad of vmap": (gradient, slopes.sum(0)),
        "jit of hessian of vmap": (hessian, differences(differences(values))(POINT).sum(0)),
    }
    for transformation, (result, expected) in table.items():
        assert np.abs(expected).min() > 1e-4, transformation
        assert_allclose(result, expected, 2e-5, 2e-5, err_msg=transformation)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "engine"), [("exact", ""), ("state-space MHE", "plain")])
def test_reverse_mode_over_reverse_mode(name, engine, monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", engine)
    function = partial(loss, name, "filter" if engine else "scan of step", y=RECORDS[0])
    both = jax.jit(jax.jacrev(with_value(jax.grad(function)), has_aux=True))
    assert_allclose(both(POINT)[0], differences(lambda p: both(p)[1])(POINT), 1e-5, 1e-6)


@pytest.mark.slow
def test_the_hessian_of_a_gaussian_likelihood_is_the_kalman_filters():
    y = np.random.default_rng(0).normal(size=(12, 1))

    def by_mhe(log_sigmas):
        process, sensor = map(jaxmhe.Gaussian, jnp.exp(log_sigmas))
        model = jaxmhe.StateSpace(0.9, None, 1.0, None, process, sensor)
        return jaxmhe.log_likelihood(jaxmhe.StateSpaceMHE(model, 3, 1.0), y)

    def by_textbook(log_sigmas):
        process, sensor = np.exp(2 * log_sigmas)
        mean, variance, total = 0.0, 1.0, 0.0
        for (value,) in y:
            spread = variance + sensor
            total -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
            mean = 0.9 * (mean + variance / spread * (value - mean))
            variance = 0.81 * variance * sensor / spread + process
        return total

    point = np.array([-0.3, 0.2])
    assert_allclose(jax.jit(jax.hessian(by_mhe))(point), differences(differences(by_textbook))(point), 1e-5)


def cube_root(value):
    """It has no derivative but that of its rule."""
    root = jnp.cbrt(jax.lax.stop_gradient(value))
    return derivatives.with_tangent(lambda root, _, change: change / (3 * root**2), root, value)


def in_scan(p, weight=1.0):
    return jax.lax.scan(lambda total, x: (total + weight * cube_root(p * x), None), 0.0, np.array([1.0, 8.0]))[0]


@pytest.mark.parametrize("modes", ["r", "fr", "rr", "rfr", "frrf"])
def test_a_rule_holds_at_every_order_inside_a_scan(modes):
    derivative, factor = in_scan, 3.0
    for order, mode in enumerate(modes):
        derivative = (jax.jacfwd if mode == "f" else jax.jacrev)(derivative)
        factor *= 1 / 3 - order
    assert_allclose(jax.jit(derivative)(2.0), factor * 2 ** (1 / 3 - len(modes)))


def test_a_rule_outlives_a_gradient_in_something_else():
    mixed = jax.jacfwd(jax.grad(in_scan, 1), 0)
    assert_allclose(jax.jit(mixed)(2.0, 1.0), 2 ** (-2 / 3))


def test_a_density_has_its_second_derivatives_inside_a_scan():
    errors = np.array([0.1, 3.0, -40.0])

    def squared_densities(p):
        noise = jaxmhe.StudentT(p[0], p[1])
        return jax.lax.scan(lambda total, e: (total + noise.log_prob(e) ** 2, None), 0.0, errors)[0]

    point = np.array([3.0, 0.8])
    expected = differences(differences(jax.jit(squared_densities)))(point)
    assert_allclose(jax.jit(jax.hessian(squared_densities))(point), expected, 1e-5)


@pytest.mark.slow
def test_a_scale_of_one_has_its_derivative_in_later_live_steps():
    estimator = BUILDERS["influence"](POINT)

    def last_estimate(scales):
        state = estimator.catch_up(RECORDS[0], scale=scales)
        return jax.lax.scan(lambda state, y: estimator.step(state, y), state, RECORDS[1, :1])[1].y[0]

    both = jax.jit(jax.value_and_grad(last_estimate))
    expected = differences(lambda scales: both(scales)[0])(np.ones(6))
    assert np.abs(expected[-1]) > 1e-3
    assert_allclose(both(np.ones(6))[1], expected, atol=1e-7)
