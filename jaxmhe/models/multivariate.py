"""Noise whose entries are correlated, and are large at the same time."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import elementary, factors, trees
from jaxmhe.models.noise import Noise, as_call


class MultivariateT(eqx.Module):
    """Student-t noise on several sensors, or several disturbances, at once.

    It is a correlated Gaussian times one random factor. So when one entry is an outlier, the others are suspect too.

    Args:
        nu: The degrees of freedom ν. Infinity is a correlated Gaussian.
        scale: The scale matrix, in squared units. The covariance is `scale`·ν/(ν − 2). That of a process noise may be
            singular.
    """

    nu: Float[Array, ""]
    scale: Float[Array, "entry entry"]

    def __init__(self, nu: Numbers, scale: Numbers) -> None:
        self.nu = checks.positive(nu, "nu", infinite=True)
        scale = checks.finite(scale, "scale")
        if scale.ndim != 2 or scale.shape[0] != scale.shape[1] or not scale.size:
            raise ValueError(f"scale must be a square matrix, such as np.diag([1.0, 4.0]), not of shape {scale.shape}.")
        self.scale = checks.covariance(scale, "scale", len(scale))

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.scale.shape[-1]

    def log_prob(self, e: Numbers) -> Float[Array, "..."]:
        """Evaluate the logarithm of the density.

        Args:
            e: Values of the noise, with the entries on the last axis. An entry that is NaN is left out.

        Returns:
            The log-density of each row's other entries.
        """
        e = checks.as_inexact(e, self.scale.dtype)
        if e.shape[-1:] != (self.size,):
            raise ValueError(f"e has shape {e.shape}, but its last axis must hold the noise's {self.size} entries.")
        noise = JointNoise.of((self,))
        rows = e.reshape(-1, self.size)
        return jax.vmap(noise.joint_log_prob)(rows, ~jnp.isnan(rows)).reshape(e.shape[:-1])

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "... entry"]:
        """Draw independent rows. They are differentiable in the noise's parameters.

        Args:
            key: A JAX random key.
            shape: The shape of the result, without its last axis.

        Returns:
            The draws, with the entries on the last axis.
        """
        return JointNoise.of((self,)).sample(key, (*shape, self.size))

    def __repr__(self) -> str:
        return as_call(self)


class JointNoise(Noise):
    """Noises side by side, in independent blocks. The entries of a block share one random factor.

    The formulas that it inherits are those of each entry by itself.
    """

    sigma: Float[Array, " entry"]
    inverse_nu: Float[Array, " entry"]
    correlation: Float[Array, "entry entry"]  #: an entry that is always 0 has a row of zeros, and a σ of 1
    blocks: tuple[int, ...] = eqx.field(static=True)  #: the block of each entry

    @classmethod
    def of(cls, noises: tuple[Noise | MultivariateT, ...]) -> "JointNoise":
        matrices = [
            noise.scale if isinstance(noise, MultivariateT) else noise.sigma[None, None] ** 2 for noise in noises
        ]
        blocks = tuple(block for block, matrix in enumerate(matrices) for _ in range(len(matrix)))
        scale = factors.covariance_matrix(jax.scipy.linalg.block_diag(*matrices), len(blocks))
        sigma = _root_or_one(jnp.diag(scale))
        inverse_nu = jnp.stack([1 / noises[block].nu for block in blocks])  # pyright: ignore[reportAttributeAccessIssue]
        return cls(sigma, inverse_nu, scale / jnp.outer(sigma, sigma), blocks)

    @property
    def membership(self) -> Bool[np.ndarray, "block entry"]:
        return np.equal.outer(np.unique(self.blocks), self.blocks)

    @property
    def varies(self) -> Bool[Array, "*time entry"]:
        """False for an entry that is always 0."""
        return jnp.diagonal(self.correlation, axis1=-2, axis2=-1) > 0

    @property
    def scale(self) -> Float[Array, "*time entry entry"]:
        return self.correlation * self.sigma[..., None] * self.sigma[..., None, :]

    def decorrelated(self) -> tuple[Float[Array, "entry entry"], "JointNoise"]:
        """Write this noise as a triangular matrix times one whose entries are not correlated."""
        lower, _, variances = factors.ldl(self.scale)
        varies = variances > 0
        correlation = jnp.diag(varies.astype(variances.dtype))
        uncorrelated = JointNoise(_root_or_one(variances), self.inverse_nu, correlation, self.blocks)
        return jnp.where(varies[None], lower, 0), uncorrelated

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        """Draw values. The entries are the last axis of `shape`."""
        return _draws(self, key, tuple(shape))

    def joint_log_prob(self, e: Float[Array, " entry"], observed: Bool[Array, " entry"]) -> Float[Array, ""]:
        """Give the log-density of the entries that are `observed`. Some entries of a t noise are a t noise again."""
        _, decorrelation, variances = factors.ldl(jnp.where(observed[:, None] & observed[None], self.scale, 0))
        counts = variances > 0
        sigma = _root_or_one(variances)
        squares = jnp.where(counts, (decorrelation @ jnp.where(observed, e, 0) / sigma) ** 2, 0)

        membership = jnp.asarray(self.membership, e.dtype)
        sizes = membership @ counts.astype(e.dtype)
        inverse_nu = self.inverse_nu[self.membership.argmax(1)]
        costs = (1 + sizes * inverse_nu) / 2 * elementary.log1p_over(membership @ squares, inverse_nu)
        return (_log_peak(inverse_nu, sizes) - costs).sum() - jnp.log(sigma).sum()


@trees.compiled
def _draws(noise: JointNoise, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Divide a Gaussian by the root of a precision, of which each block draws one from a gamma distribution."""
    normal_key, gamma_key = jax.random.split(key)
    dtype = noise.sigma.dtype
    rows = math.prod(shape[:-1])
    root = noise.sigma[:, None] * factors.square_root(noise.correlation, shape[-1])
    gaussian = jax.random.normal(normal_key, (rows, shape[-1]), dtype) @ root.T

    inverse_nu = noise.inverse_nu[noise.membership.argmax(1)][None]
    is_gaussian = inverse_nu < jnp.finfo(dtype).eps
    half_nu = 0.5 / jnp.where(is_gaussian, 0.25, inverse_nu)
    gamma = jax.random.gamma(gamma_key, half_nu, (rows, inverse_nu.size), dtype)
    precisions = jnp.where(is_gaussian, 1, jnp.maximum(gamma / half_nu, jnp.finfo(dtype).tiny))
    return (gaussian / jnp.sqrt(precisions)[:, np.array(noise.blocks)]).reshape(shape)


def _log_peak(inverse_nu: Float[Array, " block"], sizes: Float[Array, " block"]) -> Float[Array, " block"]:
    """Give log f(0) for a unit scale. Near the Gaussian the log-gammas cancel, and Stirling's series takes over."""
    is_nearly_gaussian = inverse_nu < 0.03
    half_nu = 0.5 / jnp.where(is_nearly_gaussian, 1, inverse_nu)
    exact = gammaln(half_nu + sizes / 2) - gammaln(half_nu) - sizes / 2 * jnp.log(half_nu)

    def remainder(inverse: Array) -> Array:
        return inverse / 12 - inverse**3 / 360 + inverse**5 / 1260

    growth = 1 + sizes * inverse_nu
    leading = (1 + (sizes - 1) * inverse_nu) / 2 * elementary.log1p_over(sizes, inverse_nu) - sizes / 2
    series = leading + remainder(2 * inverse_nu / growth) - remainder(2 * inverse_nu)
    return jnp.where(is_nearly_gaussian, series, exact) - sizes / 2 * math.log(2 * math.pi)


def _root_or_one(variances: Float[Array, " entry"]) -> Float[Array, " entry"]:
    return jnp.sqrt(jnp.where(variances > 0, variances, 1))
