"""Means and central moments that merge without loss, so that runs can be forgotten as they finish."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Moments(NamedTuple):
    """A count of runs, a mean, and the sums of the second to fourth powers of the deviations from it."""

    runs: Float[np.ndarray, "*shape"]
    mean: Float[np.ndarray, "*shape"]
    second: Float[np.ndarray, "*shape"]
    third: Float[np.ndarray, "*shape"]
    fourth: Float[np.ndarray, "*shape"]

    @classmethod
    def merged(cls, parts: Float[np.ndarray, "part 5 *shape"]) -> "Moments":
        """Each part's sums are moved to the common mean by the binomial theorem."""
        n, means, second, third, fourth = parts.swapaxes(0, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = (n / np.maximum(n.sum(0), 1) * means).sum(0)
            shift = means - mean
            sums = (
                second + shift * shift * n,
                third + shift * (3 * second + shift * shift * n),
                fourth + shift * (4 * third + shift * (6 * second + shift * shift * n)),
            )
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
    values: Float[Array, "run steps"], kept: Bool[Array, " run"], highest: int = 4
) -> Float[Array, "5 steps"]:
    """The fields of `Moments` for the kept runs of one block; sums of powers above `highest` are left at 0."""
    weights = kept.astype(values.dtype)
    count, values = weights.sum(), jnp.where(kept[:, None], values, 0)
    mean = jnp.matmul(weights, values, precision="highest") / jnp.maximum(count, 1)
    centred = jnp.where(kept[:, None], values - mean, 0)
    sums = [
        jnp.matmul(weights, centred**power, precision="highest") if power <= highest else 0 * mean
        for power in (2, 3, 4)
    ]
    return jnp.stack([jnp.broadcast_to(count, mean.shape), mean, *sums])
