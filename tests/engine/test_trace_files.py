"""Traced programs that outlive their process."""

import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.engine import trace_files, trees

X = np.arange(3.0)
SOURCE = """
def powers(x, exponent):
    traces.append(exponent)
    return {"sum": (x**exponent).sum(), "name": None}

def cube(x):
    return (x**3).sum()

def same(tree):
    return tree

def applied(function, x):
    return function(x)
"""


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Gives a function that imports `SOURCE` afresh, so that JAX has no trace of it."""
    monkeypatch.setenv("JAXMHE_COMMAND_CACHE", str(tmp_path))

    def start():
        module = types.ModuleType("programs")
        module.traces = []
        exec(SOURCE, vars(module))
        monkeypatch.setitem(sys.modules, "programs", module)
        return module

    return start


def traces_for_squares(programs):
    assert trees.compiled(programs.powers)(X, 2) == {"sum": 5, "name": None}
    return len(programs.traces)


def test_a_later_process_traces_nothing(new_process):
    assert traces_for_squares(new_process()) == 1
    assert traces_for_squares(new_process()) == 0


def test_a_module_comes_back_whole(new_process):
    estimator = jaxmhe.ExactMHE(jaxmhe.ARMAX([1, -0.5], None, [1], jaxmhe.StudentT(3, 2)), 7)
    for _ in range(2):
        assert eqx.tree_equal(trees.compiled(new_process().same)(estimator), estimator)


def test_other_arguments_and_settings_have_their_own_program(new_process):
    traces_for_squares(new_process())
    powers = trees.compiled(new_process().powers)
    assert powers(X, 3)["sum"] == 9
    assert powers(np.arange(4.0), 2)["sum"] == 14
    with jax.enable_x64(False):
        assert powers(X, 2)["sum"].dtype == np.float32


def test_another_release_traces_again(new_process, monkeypatch):
    traces_for_squares(new_process())
    monkeypatch.setattr(trace_files, "_source_digest", lambda: b"another")
    assert traces_for_squares(new_process()) == 1


@pytest.mark.parametrize("damage", [lambda content: content[:-9], lambda content: content[:99] + b"?" + content[100:]])
def test_a_damaged_file_is_replaced(new_process, tmp_path, damage):
    traces_for_squares(new_process())
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert traces_for_squares(new_process()) == 1
    assert traces_for_squares(new_process()) == 0


def test_a_gradient_is_not_taken_for_the_function_whose_name_it_has(new_process):
    cube = new_process().cube
    assert trees.compiled(cube)(X) == 9
    assert_allclose(trees.compiled(jax.grad(cube))(X), 3 * X**2)


def test_no_file_serves_a_lambda_or_a_transformation(new_process, tmp_path):
    programs = new_process()
    assert_allclose(trees.compiled(programs.applied)(lambda x: -x, X), -X)
    assert jax.jit(lambda: trees.compiled(programs.cube)(X))() == 9
    assert_allclose(jax.grad(trees.compiled(programs.cube))(jnp.asarray(X)), 3 * X**2)
    assert not list(tmp_path.iterdir())
