"""Student-t and Gaussian noise, with every formula that an estimator needs of them.

The formulas are written in 1/ν, so that values and derivatives are smooth up to the Gaussian limit.
"""

import dataclasses
import math
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import elementary

Tree = TypeVar("Tree")
Errors = Float[Array, "*shape"]


_TERMS_FOR_ONE = 5  # gives t's quantile within 3% from ν = 2 up
_TERMS_FOR_MANY = 9  # set by simulation
_MOST_PRINTED = 8


class Noise(eqx.Module):
    """A density f(e) ∝ (1 + e²/νσ²)^−(ν+1)/2."""

    sigma: eqx.AbstractVar[Float[Array, ""]]
    inverse_nu: eqx.AbstractVar[Float[Array, ""]]

    def cost(self, e: Errors) -> Errors:
        """−log f(e), less its constant: (ν + 1)/2 · log(1 + e²/νσ²)."""
        return (1 + self.inverse_nu) / 2 * elementary.log1p_over((e / self.sigma) ** 2, self.inverse_nu)

    def total_cost(self, e: Float[Array, "sample *rest"]) -> Float[Array, "*rest"]:
        """`cost(e).sum(0)`, with fewer logarithms."""
        squares = (e / self.with_rank(e.ndim).sigma) ** 2
        inverse_nu = self.with_rank(e.ndim - 1).inverse_nu
        return (1 + inverse_nu) / 2 * elementary.sum_of_log1p_over(squares, inverse_nu)

    def score(self, e: Errors) -> Errors:
        """The slope of the cost, which the paper calls ψ."""
        return (1 + self.inverse_nu) / self.sigma**2 * e / (1 + self._excess(e))

    def weight(self, e: Errors) -> Errors:
        """The factor on 1/σ² in reweighted least squares: about 1 for an ordinary error, and near 0 for an outlier."""
        return (1 + self.inverse_nu) / (1 + self._excess(e))

    def curvature(self, e: Errors, damping: Float[Array, ""] | float = 0.0) -> Errors:
        """The second derivative of the cost, which is negative at an outlier.

        `damping` moves it towards that of reweighted least squares, which it reaches at 1. That is always positive.
        """
        weight = self.weight(e)
        outlyingness = 1 - weight * (1 / (1 + self.inverse_nu))  # from 0 at e = 0 to 1 far out
        return weight / self.sigma**2 * (1 - 2 * (1 - damping) * outlyingness)

    @property
    def information(self) -> Float[Array, ""]:
        """The paper's ρ: the expected curvature of −log f."""
        return (1 + self.inverse_nu) / ((1 + 3 * self.inverse_nu) * self.sigma**2)

    def influence(self, residual: Errors) -> Errors:
        """Weigh residuals as the influence-function estimator does.

        Args:
            residual: The residuals r, in any shape.

        Returns:
            The paper's w = ψ(r)/ρ. It is close to r where r is small, and falls back to 0 where r is large.
        """
        return (1 + 3 * self.inverse_nu) * residual / (1 + self._excess(residual))

    def log_prob(self, e: Numbers) -> Errors:
        """Evaluate the logarithm of the density.

        Args:
            e: Values of the noise, in any shape.

        Returns:
            log f(e).
        """
        return self.log_peak - self.cost(checks.as_inexact(e, self.inverse_nu.dtype))

    @property
    def log_peak(self) -> Float[Array, ""]:
        """log f(0)."""
        t = self.inverse_nu
        is_nearly_gaussian = t < 0.03  # the two log-gammas cancel there, so their series takes over
        half_nu = 0.5 / jnp.where(is_nearly_gaussian, 1, t)
        above_gaussian = jnp.where(
            is_nearly_gaussian,
            -t / 4 + t**3 / 24 - t**5 / 20 + 17 * t**7 / 112,
            gammaln(half_nu + 0.5) - gammaln(half_nu) - jnp.log(half_nu) / 2,
        )
        return above_gaussian - math.log(2 * math.pi) / 2 - jnp.log(self.sigma)

    @property
    def variance(self) -> Float[Array, ""]:
        """σ² for Gaussian noise. For t noise it is σ²ν/(ν − 2), and infinite for ν ≤ 2."""
        exists = self.inverse_nu < 0.5
        return jnp.where(exists, self.sigma**2 / jnp.where(exists, 1 - 2 * self.inverse_nu, 1), jnp.inf)

    @property
    def interval_variance(self) -> Float[Array, ""]:
        """The variance of a Gaussian that has about the same central 95% interval. It is finite for every ν."""
        return self._partial_variance(_TERMS_FOR_ONE)

    @property
    def summed_variance(self) -> Float[Array, ""]:
        """The same for each draw of a sum of dozens, among which a large one is more likely."""
        return self._partial_variance(_TERMS_FOR_MANY)

    def _partial_variance(self, terms: int) -> Float[Array, ""]:
        """The variance is σ² (1 + 2/ν + (2/ν)² + …). The later terms of that series come from ever rarer draws."""
        ratio = 2 * self.inverse_nu
        return self.sigma**2 * sum((ratio**power for power in range(1, terms)), 1)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Errors:
        """Draw independent values. They are differentiable in the noise's parameters.

        Args:
            key: A JAX random key.
            shape: The shape of the result.

        Returns:
            The draws, by Bailey's polar formula, which has no rejection loop.
        """
        noise = self.with_rank(len(shape))
        dtype = self.inverse_nu.dtype
        eps = jnp.finfo(dtype).eps
        radial, angular = elementary.uniform(key, (2, *shape), dtype)
        exponential = -2 * elementary.log(jnp.maximum(radial, eps / 2))
        stretch = elementary.expm1_over(noise.inverse_nu * exponential)
        return noise.sigma * jnp.sqrt(exponential * stretch) * elementary.cos_pi(angular)

    @property
    def standard(self) -> "StandardNoise":
        """The same noise in units of its σ."""
        return StandardNoise(self.inverse_nu)

    def with_rank(self, rank: int) -> Self:
        """Give the parameters of several noises the leading axes of the errors that they are to meet."""
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, range(rank - leaf.ndim)) if leaf.ndim else leaf, self)

    def _excess(self, e: Errors) -> Errors:
        """e²/νσ²."""
        return self.inverse_nu / self.sigma**2 * e * e


class StudentT(Noise):
    """Student-t noise.

    Args:
        nu: The degrees of freedom ν. Infinity is Gaussian.
        sigma: The scale σ. It is not the standard deviation, which is σ·√(ν/(ν − 2)).
    """

    nu: Float[Array, ""]
    sigma: Float[Array, ""]

    def __init__(self, nu: Numbers, sigma: Numbers) -> None:
        self.nu = checks.positive(nu, "nu", infinite=True)
        self.sigma = checks.positive(sigma, "sigma")

    @property
    def inverse_nu(self) -> Float[Array, ""]:
        return 1 / self.nu

    def __repr__(self) -> str:
        return as_call(self)


class Gaussian(Noise):
    """Gaussian noise.

    Args:
        sigma: The standard deviation.
    """

    sigma: Float[Array, ""]

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = checks.positive(sigma, "sigma")

    @property
    def nu(self) -> Float[Array, ""]:
        """Infinity."""
        return jnp.full_like(self.sigma, jnp.inf)

    @property
    def inverse_nu(self) -> Float[Array, ""]:
        return jnp.zeros_like(self.sigma)

    def influence(self, residual: Errors) -> Errors:
        """Weigh residuals as least squares does.

        Args:
            residual: The residuals, in any shape.

        Returns:
            The residuals themselves.
        """
        return residual

    def __repr__(self) -> str:
        return as_call(self)


class StandardNoise(Noise):
    """Noise with σ = 1, for errors that are in units of their σ. With an array of 1/ν it is several, side by side."""

    inverse_nu: Float[Array, "*entry"]
    sigma: ClassVar[float] = 1.0  # pyright: ignore[reportIncompatibleVariableOverride]


class NoiseVector(Noise):
    """Independent noises side by side."""

    sigma: Float[Array, " entry"]
    inverse_nu: Float[Array, " entry"]

    @classmethod
    def of(cls, noises: tuple[Noise, ...]) -> Noise:
        """Where all are `Gaussian`, so is the result, and those who ask can skip the work for heavy tails."""
        vector = cls(jnp.stack([noise.sigma for noise in noises]), jnp.stack([noise.inverse_nu for noise in noises]))
        return as_gaussian(vector) if all(isinstance(noise, Gaussian) for noise in noises) else vector


def as_gaussian(noise: Noise) -> Gaussian:
    """Keep the σ of a noise, or of several, and drop the heavy tails."""
    gaussian = object.__new__(Gaussian)  # σ has been checked, and keeps its precision
    object.__setattr__(gaussian, "sigma", noise.sigma)
    return gaussian


def as_call(noise: eqx.Module) -> str:
    """Write a noise as the call that makes it, to six digits. If its values are not known, give their shapes."""
    values = {field.name: getattr(noise, field.name) for field in dataclasses.fields(noise)}
    if checks.is_traced(noise) or not all(eqx.is_inexact_array_like(value) for value in values.values()):
        return eqx.tree_pformat(noise)
    arguments = [f"{name}={_as_text(np.asarray(value))}" for name, value in values.items()]
    return f"{type(noise).__name__}({', '.join(arguments)})"


def _as_text(values: np.ndarray) -> str:
    if not values.ndim:
        return f"{float(values):g}"
    if len(values) > _MOST_PRINTED:
        return f"<{' by '.join(map(str, values.shape))} values>"
    return f"[{', '.join(map(_as_text, values))}]"


def rescaled(tree: Tree, scale: Float[Array, ""] | float) -> Tree:
    """Multiply the σ of each noise in a tree, such as a model or an estimator, by `scale`."""

    def is_noise(node: PyTree) -> bool:
        return isinstance(node, Noise)

    def rescale(node: PyTree) -> PyTree:
        return eqx.tree_at(lambda noise: noise.sigma, node, node.sigma * scale) if is_noise(node) else node

    return jax.tree.map(rescale, tree, is_leaf=is_noise)
