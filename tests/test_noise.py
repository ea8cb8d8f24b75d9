import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmhe


@pytest.mark.parametrize("nu", [0.5, 1, 3, 30, 34, 1e4, np.inf])
def test_density_is_scipys(nu):
    e = np.array([0, 1e-3, 0.3, -4, 250])
    assert_allclose(jaxmhe.StudentT(nu, 0.7).log_prob(e), stats.t.logpdf(e, nu, scale=0.7), rtol=1e-10)


def test_information_is_the_papers_integral():
    def integrand(e):
        return 4 * (0.75 - e**2) / (0.75 + e**2) ** 2 * stats.t.pdf(e, 3, scale=0.5)

    assert_allclose(jaxmhe.StudentT(3, 0.5).information, integrate.quad(integrand, -np.inf, np.inf)[0])


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("nu", [1, 2.5, 8, 1e5, np.inf])
def test_sampler_passes_kolmogorov_smirnov(nu, x64):
    with jax.enable_x64(x64):
        draws = np.asarray(jaxmhe.StudentT(nu, 2).sample(jax.random.key(0), (100_000,)))
    assert draws.dtype == (np.float64 if x64 else np.float32)
    assert stats.kstest(draws, stats.t(nu, scale=2).cdf).pvalue > 0.01


@pytest.mark.parametrize(("nu", "sigma"), [(0, 1), (-3, 1), (np.nan, 1), (3, 0), (3, np.inf), ([3, 4], 1), ("3", 1)])
def test_bad_noise_is_refused(nu, sigma):
    with pytest.raises(ValueError, match=r"nu|sigma"):
        jaxmhe.StudentT(nu, sigma)


def test_a_noise_prints_its_values():
    for text in (
        "StudentT(nu=3, sigma=0.5)",
        "Gaussian(sigma=1e-06)",
        "MultivariateT(nu=4, scale=[[2, 0.5], [0.5, 1]])",
        "ContaminatedGaussian(sigma=1, rate=0.1, outlier_sigma=10)",
        "Resampled(residuals=[-1, 0, 1])",
    ):
        noise = eval(f"jaxmhe.{text}")
        assert repr(noise) == str(noise) == text
    assert repr(jaxmhe.Resampled(np.arange(500))) == "Resampled(residuals=<500 values>)"
    assert "shape=()" in repr(jax.eval_shape(lambda: jaxmhe.StudentT(3, 1)))
    jax.jit(lambda sigma: len(repr(jaxmhe.Gaussian(sigma))))(1.0)
