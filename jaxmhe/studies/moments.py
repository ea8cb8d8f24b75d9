"""Means and central moments that merge without loss, so that runs can be forgotten as they finish."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Moments(NamedTuple):
    """A count of runs, a mean, and the sums of the second to fourth powers of the deviations from it."""

    runs: Float[np.ndarray, "*shape"]
    mean: Float[np.ndarray, "*shape"]
    second: Float[np.ndarray, "*shape"]
    third: Any = None  #: with `fourth`, kept only where a variance needs its standard error
    fourth: Any = None

    @classmethod
    def merged(cls, parts: Float[np.ndarray, "part field *shape"]) -> "Moments":
        """Each part's sums are moved to the common mean by the binomial theorem."""
        n, means, second, *higher = parts.swapaxes(0, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = (n / np.maximum(n.sum(0), 1) * means).sum(0)
            shift = means - mean
            sums = [second + shift * shift * n]
            if higher:
                sums.append(higher[0] + shift * (3 * second + shift * shift * n))
                sums.append(higher[1] + shift * (4 * higher[0] + shift * (6 * second + shift * shift * n)))
            return cls(n.sum(0), mean, *(part.sum(0) for part in sums))

    @property
    def average(self) -> np.ndarray:
        return np.where(self.runs > 0, self.mean, np.nan)

    @property
    def variance(self) -> np.ndarray:
        return np.where(self.runs > 1, self.second / np.maximum(self.runs - 1, 1), np.nan)

    @property
    def average_error(self) -> np.ndarray:
        return np.sqrt(self.variance / np.maximum(self.runs, 1))

    @property
    def variance_error(self) -> np.ndarray:
        n = np.maximum(self.runs, 2)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(np.maximum(self.fourth / n - self.variance**2 * (n - 3) / (n - 1), 0) / n)


def block_moments(
    values: Float[Array, "run column"], kept: Bool[Array, "run *column"], highest: int = 4
) -> Float[Array, "field column"]:
    """The fields of `Moments`, up to the `highest` power, for the kept runs or entries of one block."""
    kept = kept.reshape(len(kept), -1)

    def total(terms: Array) -> Array:
        return jnp.matmul(jnp.ones(len(kept), values.dtype), jnp.where(kept, terms, 0), precision="highest")

    count = total(jnp.ones((), values.dtype))
    mean = total(values) / jnp.maximum(count, 1)
    sums = [total((values - mean) ** power) for power in range(2, highest + 1)]
    return jnp.stack([jnp.broadcast_to(count, mean.shape), mean, *sums])
