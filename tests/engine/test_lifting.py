"""Functions that trace to the same operations share a program, and each keeps its own numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.engine import trees
from jaxmhe.engine.lifting import Lifted
from tests import reference

X = np.linspace(-1, 2, 6)


def loops(gain, onset):
    table = gain * np.arange(6.0)

    def function(x):
        def step(level, item):
            k, value = item
            level = jax.lax.cond(k >= onset, lambda: gain * level + value, lambda: level + x[0] + jnp.array(table)[k])
            return level, {"level": level, "gain": gain}

        last, history = jax.lax.scan(step, 0.0, (jnp.arange(6), x), reverse=True)
        grown = jax.lax.while_loop(lambda z: z < 5 * gain + x[1], lambda z: z + gain * x[5], last)
        drawn = jax.random.normal(key)
        return history, jax.nn.relu(grown), drawn, jax.lax.platform_dependent(x, cpu=jnp.sin, default=jnp.sin)

    key = jax.random.key(onset)
    return function


@trees.compiled
def call(function, x):
    return function(x)


def test_each_function_has_its_own_values_through_one_program():
    functions = [loops(0.5, 2), loops(0.8, 4)]
    first, second = (Lifted.of(function, X) for function in functions)
    assert first.code == second.code
    for function, lifted in zip(functions, (first, second), strict=True):
        jax.tree.map(assert_allclose, call(lifted, X), jax.jit(function)(X))


def test_the_plain_engine_keeps_the_numbers_in_the_program(monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", "plain")
    first, again, second = (Lifted.of(lambda x, gain=gain: gain * x, X) for gain in (0.5, 0.5, 0.8))
    assert first.code == again.code != second.code
    assert_allclose(call(second, X), 0.8 * X)


def scaled_on_host(gain):
    return lambda x: jax.pure_callback(lambda x: gain * x, jax.ShapeDtypeStruct(X.shape, X.dtype), x)


@pytest.mark.parametrize(
    "pair",
    [
        (jnp.sin, jnp.cos),
        (lambda x: x - x[::-1], lambda x: x[::-1] - x),
        (lambda x: x**2, lambda x: x**3),
        (lambda x: (x, 2 * x), lambda x: (2 * x, x)),
        (lambda x: {"a": x}, lambda x: {"b": x}),
        (jax.jit(lambda x: 2 * x), jax.jit(lambda x: 3 * x)),
        (jax.jit(lambda x: X * x), jax.jit(lambda x: -X * x)),
        (scaled_on_host(2), scaled_on_host(3)),
    ],
)
def test_other_operations_are_another_program(pair):
    first, second = (Lifted.of(function, X) for function in pair)
    assert first.code != second.code


def test_a_later_change_of_a_variable_or_an_array_has_no_effect():
    table = np.ones(6)
    gain = 2.0

    def function(x):
        return gain * table * x

    lifted = Lifted.of(function, X)
    table[:] = gain = 5.0
    assert_allclose(call(lifted, X), 2 * X)
    assert_allclose(call(Lifted.of(function, X), X), 25 * X)


def test_calls_of_the_library_trace_alike():
    def with_nu(nu):
        def function(x):
            model = reference.example2(jaxmhe.StudentT(nu, 1))
            y = jaxmhe.simulate(model, x, key=jax.random.key(0)).y
            return jaxmhe.InfluenceMHE(model, 3).filter(y, x).y, jaxmhe.observer_residuals(model, y, x)

        return Lifted.of(function, X)

    assert with_nu(3).code == with_nu(4.5).code
