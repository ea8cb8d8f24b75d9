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

    def merged(self, other: "Moments") -> "Moments":
        """Each side's sums are moved to the common mean by the binomial theorem."""
        count = self.runs + other.runs
        mean = self.mean + (other.mean - self.mean) * other.runs / np.maximum(count, 1)

        def about_mean(side: Moments) -> np.ndarray:
            n, shift, second, third = side.runs, side.mean - mean, side.second, side.third
            return np.array(
                [
                    second + n * shift**2,
                    third + 3 * shift * second + n * shift**3,
                    side.fourth + 4 * shift * third + 6 * shift**2 * second + n * shift**4,
                ]
            )

        with np.errstate(over="ignore", invalid="ignore"):
            return Moments(count, mean, *(about_mean(self) + about_mean(other)))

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


def block_moments(values: Float[Array, "run steps"], kept: Bool[Array, " run"]) -> Float[Array, "5 steps"]:
    """The fields of `Moments` for the kept runs of one block. Sums are matrix products, the fastest reduction here."""
    weights = kept.astype(values.dtype)
    count, values = weights.sum(), jnp.where(kept[:, None], values, 0)
    mean = jnp.matmul(weights, values, precision="highest") / jnp.maximum(count, 1)
    centred = jnp.where(kept[:, None], values - mean, 0)
    sums = [jnp.matmul(weights, centred**power, precision="highest") for power in (2, 3, 4)]
    return jnp.stack([jnp.broadcast_to(count, mean.shape), mean, *sums])
