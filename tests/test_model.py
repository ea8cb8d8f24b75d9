import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxmhe
from tests import reference

NOISE = jaxmhe.StudentT(3, 1)
KEY = jax.random.key(0)


def test_a_run_obeys_the_difference_equation():
    model = reference.plant()
    _, u = reference.record(model)
    run = jaxmhe.simulate(model, u, key=KEY, outliers={7: -10.0})
    a, b, c = (np.asarray(p) for p in (model.a, model.b, model.c))
    expected = 20 + lfilter(b[0], a, u[:, 0] - 1) + lfilter(b[1], a, u[:, 1] + 2) + lfilter(c, a, run.e)
    assert_allclose(run.y, expected)
    assert_allclose(run.signal, expected - run.e)
    assert run.e[7] == -10


def test_step_gain_is_five():
    run = jaxmhe.simulate(jaxmhe.ARMAX([1, -0.8], [0, 1], [1], jaxmhe.Gaussian(1e-12)), np.ones(200), key=KEY)
    assert_allclose(run.y[np.array([0, 1, -1])], [0, 1, 5], atol=1e-9)


def test_faults_have_their_rates_and_effects():
    model, options = reference.example2(), {"key": KEY, "steps": 50_000}
    clean = jaxmhe.simulate(model, **options)
    run = jaxmhe.simulate(model, **options, gap_rate=0.1, spike_rate=0.05, jump_rate=0.01, fault_scale=7)
    assert_allclose(
        [np.isnan(run.y).mean(), (run.spikes != 0).mean(), (run.jumps != 0).mean()], [0.1, 0.05, 0.01], 0.15
    )
    assert_allclose(run.spikes[run.spikes != 0].std(), 7, 0.05)
    expected = clean.y + run.spikes + lfilter([1], [1, -0.9], run.jumps)
    assert_allclose(run.y, np.where(np.isnan(run.y), np.nan, expected), atol=1e-9)


def test_a_settled_state_predicts_the_steady_output():
    model = reference.plant()
    u = np.tile([3.0, 1.0], (5, 1))
    level = 20 + (1.7 * 2 - 0.7 * 3) / 0.3
    assert_allclose(
        jaxmhe.observer_residuals(model, np.full(5, level), u, model.settled_state(level, u[0])), 0, atol=1e-12
    )


def test_a_model_prints_as_its_equation():
    assert str(reference.example2()) == "(1 - 0.9 q⁻¹) y = (q⁻¹) u + (1 - 0.85 q⁻¹) e,  e ~ t(ν = 3, σ = 1)"
    assert repr(jaxmhe.ARMAX([1], None, [1], jaxmhe.Gaussian(2), -3)) == "(y + 3) = e,  e ~ N(σ = 2)"


def test_inputs_may_have_polynomials_of_different_lengths():
    assert_array_equal(jaxmhe.ARMAX([1], [[0, 1], [0, 0, 2]], [1], NOISE).b, [[0, 1, 0], [0, 0, 2]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"c": [1, -1]}, "unit circle"),
        ({"c": [1, 2]}, "unit circle"),
        ({"c": [1, -1.9, 0.9]}, "unit circle"),
        ({"c": [1, 0, 1]}, "unit circle"),
        ({"c": [2, 1]}, "c must start with 1"),
        ({"a": [0.5, 1]}, "a must start with 1"),
        ({"a": [1, np.inf]}, "finite"),
        ({"b": [[[1]]]}, "shape"),
        ({"u_offset": [1, 2]}, "u_offset"),
        ({"noise": 1.0}, "StudentT"),
    ],
)
def test_bad_models_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmhe.ARMAX(**{"a": [1, -0.5], "b": [0, 1], "c": [1], "noise": NOISE} | arguments)


def test_importing_is_light_and_changes_no_setting(python):
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxmhe
for name in jaxmhe.__all__:
    getattr(jaxmhe, name)
print({name: jax.config.values[name] for name in before} == before, {"pandas", "matplotlib"} & set(sys.modules))
"""
    assert python(code) == "True set()\n"
    assert python("import sys, jaxmhe.cli; print({'jax', 'pandas'} & set(sys.modules))") == "set()\n"
