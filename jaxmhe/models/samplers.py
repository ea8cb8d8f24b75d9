"""Noise that makes data, for simulations, studies and theory. No estimator is designed for it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.models.multivariate import MultivariateT
from jaxmhe.models.noise import Gaussian, Noise, as_call


class ContaminatedGaussian(eqx.Module):
    """Gaussian noise, of which some samples are wider.

    Args:
        sigma: The standard deviation of an ordinary sample.
        rate: The probability of an outlier.
        outlier_sigma: The standard deviation of an outlier.
    """

    sigma: Float[Array, ""]
    rate: Float[Array, ""]
    outlier_sigma: Float[Array, ""]

    def __init__(self, sigma: Numbers, rate: Numbers, outlier_sigma: Numbers) -> None:
        self.sigma = checks.positive(sigma, "sigma")
        self.rate = checks.probability(rate, "rate")
        self.outlier_sigma = checks.positive(outlier_sigma, "outlier_sigma")

    @property
    def variance(self) -> Float[Array, ""]:
        """The variance of the mixture."""
        return (1 - self.rate) * self.sigma**2 + self.rate * self.outlier_sigma**2

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        """Draw independent values.

        Args:
            key: A JAX random key.
            shape: The shape of the result.

        Returns:
            The draws.
        """
        outlier_key, size_key = jax.random.split(key)
        sigma = jnp.where(jax.random.bernoulli(outlier_key, self.rate, shape), self.outlier_sigma, self.sigma)
        return sigma * jax.random.normal(size_key, shape, sigma.dtype)

    def __repr__(self) -> str:
        return as_call(self)


class Resampled(eqx.Module):
    """Noise that is drawn from measured errors.

    Args:
        residuals: The errors, such as a fit's one-step errors. Their NaNs and their mean are removed.
    """

    residuals: Float[Array, " count"]

    def __init__(self, residuals: Numbers) -> None:
        values = checks.numbers(residuals, "residuals").reshape(-1)
        if not checks.is_traced(values):
            values = np.asarray(values, float)
            values = values[~np.isnan(values)]
            if len(values) < 2 or np.isinf(values).any():
                raise ValueError("residuals must hold at least two numbers, and none that is infinite.")
        self.residuals = checks.floats(values - values.mean())

    @property
    def variance(self) -> Float[Array, ""]:
        """The mean square of the residuals."""
        return (self.residuals**2).mean()

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        """Draw independent values, with replacement.

        Args:
            key: A JAX random key.
            shape: The shape of the result.

        Returns:
            The draws.
        """
        return jax.random.choice(key, self.residuals, shape)

    def __repr__(self) -> str:
        return as_call(self)


Distribution = Noise | ContaminatedGaussian | Resampled
Sampler = Distribution | MultivariateT | Callable[[PRNGKeyArray, tuple[int, ...]], Array]


def draws(noise: Sampler, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    if isinstance(noise, Distribution):
        return noise.sample(key, shape)
    if isinstance(noise, MultivariateT):
        if shape[1:] != (noise.size,):
            raise ValueError(
                f"noise has {noise.size} entries, but it needs one for each sensor of a state-space model."
            )
        return noise.sample(key, shape[:1])
    if not callable(noise):
        raise ValueError(f"noise must be a distribution, or a function of (key, shape), not {noise!r}.")
    with checks.tracing("The function given as noise"):
        values = jnp.asarray(noise(key, shape))
    if values.shape != shape or jnp.iscomplexobj(values):
        raise ValueError(
            f"noise(key, shape) must give real numbers of shape {shape}, not {values.dtype} of shape {values.shape}."
        )
    return values


def quadrature(noise: Distribution) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    """Give values of e and their weights, for the mean of a function of e.

    For a density this is the trapezoid rule in log |e|, which converges geometrically.
    """
    if isinstance(noise, Resampled):
        return noise.residuals, jnp.full_like(noise.residuals, 1 / len(noise.residuals))
    if isinstance(noise, ContaminatedGaussian):
        ordinary, mass = quadrature(Gaussian(noise.sigma))
        outliers, _ = quadrature(Gaussian(noise.outlier_sigma))
        return jnp.append(ordinary, outliers), jnp.append((1 - noise.rate) * mass, noise.rate * mass)
    reach = 80 if noise.sigma.dtype == jnp.float64 else 18
    e = noise.sigma * jnp.exp(jnp.arange(-10 * reach, 10 * reach + 1, dtype=noise.sigma.dtype) / 10)
    return jnp.append(-e, e), jnp.tile(e * jnp.exp(noise.log_prob(e)) / 10, 2)
