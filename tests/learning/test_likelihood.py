import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.signal import lfilter

import jaxmhe
from tests import reference


@pytest.mark.parametrize("missing", [[], [5, 6, 20]])
def test_gaussian_likelihood_is_the_marginal_over_the_initial_state(missing):
    model = reference.plant(jaxmhe.Gaussian(0.3))
    y, u = reference.record(model)
    y[missing] = np.nan
    seen, impulse = ~np.isnan(y), np.eye(40)[0]
    rest = (y - 20 - sum(lfilter(model.b[j], model.a, u[:, j] - model.u_offset[j]) for j in range(2)))[seen]
    noise = 0.3 * linalg.toeplitz(lfilter(model.c, model.a, impulse), impulse)[seen]
    starts = lfilter([1], model.a, np.eye(2, 40)).T[seen]
    contrasts = np.c_[-starts[2:] @ np.linalg.inv(starts[:2]), np.eye(seen.sum() - 2)]  # blind to x0
    expected = stats.multivariate_normal.logpdf(contrasts @ rest, cov=contrasts @ noise @ noise.T @ contrasts.T)
    assert_allclose(jaxmhe.log_likelihood(model, y, u), expected)


def test_the_start_does_not_matter_and_both_paths_agree():
    model = jaxmhe.ARMAX([1, -0.9], [0, 0, 0, 1], [1, -0.97], jaxmhe.StudentT(3, 0.5))
    (y, u), (far, _) = reference.record(model, 2000), reference.record(model, 2000, x0=[1e5, -300, 20])
    value = jaxmhe.log_likelihood(model, y, u)
    assert_allclose(jaxmhe.log_likelihood(model, far, u), value, 1e-8)
    assert_allclose(jaxmhe.log_likelihood(model, np.r_[np.nan, y, np.nan], np.pad(u, ((1, 1), (0, 0)))), value, 1e-9)
    assert_allclose(value / 1997, -stats.t.entropy(3, scale=0.5), atol=0.06)


def test_gradients_are_finite_with_gaps_and_at_infinite_nu():
    model = reference.plant(jaxmhe.StudentT(np.inf, 0.3))
    y, u = reference.record(model)
    gradient = jax.grad(jaxmhe.log_likelihood)(model, reference.with_gaps(y), u)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
