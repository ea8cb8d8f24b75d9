"""Diffrax is no dependency, but a solve of its own may be the model's f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe import Gaussian, NonlinearStateSpace
from tests.nonlinear.plants import slopes

diffrax = pytest.importorskip("diffrax")
NOISE = {"states": 1, "process": Gaussian(0.05), "sensor": Gaussian(0.1)}
Y = np.array([2.1, 1.5, 1.3, 0.9, 0.9, 0.7])


def by_diffrax(k, **options):
    def f(x, u, params):
        term = diffrax.ODETerm(lambda t, x, k: -k * x**2)
        control = diffrax.PIDController(rtol=1e-10, atol=1e-10)
        solution = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, 0.5, 0.1, x, params, stepsize_controller=control, max_steps=64, **options
        )
        return solution.ys[0]

    return NonlinearStateSpace(f, lambda x, u, k: x, params=k, **NOISE)


def in_closed_form(k):
    return NonlinearStateSpace(lambda x, u, k: x / (1 + 0.5 * k * x), lambda x, u, k: x, params=k, **NOISE)


def estimate(model):
    return jaxmhe.StateSpaceMHE(model, 3, 1.0).filter(Y, x0=[2.0])


@pytest.fixture(autouse=True)
def _as_diffrax_expects():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.slow
def test_a_solve_gives_the_estimates_of_the_closed_form():
    found = estimate(by_diffrax(0.4, adjoint=diffrax.ForwardMode(), throw=False))
    assert found.converged.all()
    assert_allclose(found.x, estimate(in_closed_form(0.4)).x, atol=1e-7)


@pytest.mark.slow
def test_a_gradient_goes_through_a_solve():
    gradient = jax.grad(lambda k: estimate(by_diffrax(k, adjoint=diffrax.DirectAdjoint(), throw=False)).x.sum())(0.4)
    expected = slopes(lambda k: jnp.sum(estimate(in_closed_form(k[0])).x), np.array([0.4]), 1e-4)
    assert_allclose(gradient, expected[0], rtol=1e-5)


def test_an_adjoint_without_forward_mode_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"f has no forward-mode derivative.*DirectAdjoint"):
        by_diffrax(0.4)
