"""Means and central moments that merge without loss, so that runs can be forgotten as they finish."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Totals = Float[np.ndarray, "*shape"]


class Moments(NamedTuple):
    """A count of runs, a mean, and the sums of the second to fourth powers of the deviations from it."""

    runs: Totals
    mean: Totals  #: 0 where there are no runs
    second: Totals
    third: Totals | None = None  #: with `fourth`, kept only where a variance needs its standard error
    fourth: Totals | None = None

    @classmethod
    def merged(cls, blocks: Float[np.ndarray, "block field *shape"]) -> "Moments":
        """The moments of several blocks together. The binomial theorem moves each block's sums to the common mean."""
        runs, means, second, *higher = blocks.swapaxes(0, 1)
        total_runs = runs.sum(0)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = (runs / np.maximum(total_runs, 1) * means).sum(0)
            shift = means - mean
            added = shift * shift * runs
            moved_second = second + added
            if not higher:
                return cls(total_runs, mean, moved_second.sum(0))
            third, fourth = higher
            moved_third = third + shift * (3 * second + added)
            moved_fourth = fourth + shift * (4 * third + shift * (6 * second + added))
            return cls(total_runs, mean, moved_second.sum(0), moved_third.sum(0), moved_fourth.sum(0))

    @property
    def average(self) -> Totals:
        """The mean, or NaN where there are no runs."""
        return np.where(self.runs > 0, self.mean, np.nan)

    @property
    def variance(self) -> Totals:
        return np.where(self.runs > 1, self.second / np.maximum(self.runs - 1, 1), np.nan)

    @property
    def average_se(self) -> Totals:
        return np.sqrt(self.variance / np.maximum(self.runs, 1))

    @property
    def variance_se(self) -> Totals:
        assert self.fourth is not None
        n = np.maximum(self.runs, 2)
        with np.errstate(over="ignore", invalid="ignore"):
            excess = self.fourth / n - self.variance**2 * (n - 3) / (n - 1)
            return np.sqrt(np.maximum(excess, 0) / n)


def block_moments(
    values: Float[Array, "run column"], kept: Bool[Array, "run *column"], highest_power: int = 4
) -> Float[Array, "field column"]:
    """The fields of `Moments` up to a power, for the kept runs or entries of one block."""
    kept = kept.reshape(len(kept), -1)

    def sum_over_runs(terms: Array) -> Array:
        return jnp.matmul(jnp.ones(len(kept), values.dtype), jnp.where(kept, terms, 0), precision="highest")

    runs = sum_over_runs(jnp.ones((), values.dtype))
    mean = sum_over_runs(values) / jnp.maximum(runs, 1)
    sums = [sum_over_runs((values - mean[None]) ** power) for power in range(2, highest_power + 1)]
    return jnp.stack([jnp.broadcast_to(runs, mean.shape), mean, *sums])


def as_columns(values: Float[Array, "run steps *outputs"]) -> Float[Array, "run column"]:
    """Give each run a column for each step of the first output, then of the second, and so on."""
    return jnp.moveaxis(values, 1, -1).reshape(len(values), -1)


def has_finite_sum(values: Float[Array, "run column"]) -> Bool[Array, " run"]:
    return jnp.isfinite(values @ jnp.ones(values.shape[1], values.dtype))
