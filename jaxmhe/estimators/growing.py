"""Growing-memory least squares on the deviation from the observer, which is also the Kalman filter.

After a measurement the deviation moves by Φ with no noise, since the measurement has revealed Ωe. So the only
difference between the two is in a gap, where the Kalman filter adds the unseen Ωe to its covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.estimators.base import Correction, Corrections
from jaxmhe.estimators.state import Memory
from jaxmhe.model import ARMAX
from jaxmhe.observer import carry_forward
from jaxmhe.window import linalg

_BLOCK = 128


class Recursion(NamedTuple):
    """The gain's recursion. It sees which samples are missing, but not their values.

    Without a prior the covariance is `covariance` + κ·`diffuse``diffuse`ᵀ with κ → ∞, updated exactly (Koopman's
    diffuse start). That gives the minimum-norm estimate until n samples have arrived.
    """

    model: ARMAX
    prior: Float[Array, "..."] | None
    variance: Float[Array, ""]
    kalman: bool

    def start(self) -> Memory:
        """The memory of `gain`."""
        size = self.model.order
        eye, zero = jnp.eye(size, dtype=self.variance.dtype), jnp.zeros_like(self.variance)
        if self.prior is None:
            return {"covariance": 0 * eye, "diffuse": eye, "unknown": zero + size, "started": zero}
        return {"covariance": linalg.covariance_matrix(self.prior, size), "started": zero + self.kalman}

    def gain(self, memory: Memory, observed: Bool[Array, ""]) -> tuple[Memory, tuple[Array, Array]]:
        """The gain for this sample, and its innovation's variance (infinite while that is diffuse)."""
        model, covariance = self.model, memory["covariance"]
        spread = jnp.maximum(covariance[0, 0], 0) + self.variance
        gain, started = covariance[0] / spread, (memory["started"] > 0) | observed
        after = {"started": started.astype(spread.dtype)}
        if self.prior is None:
            diffuse = memory["diffuse"]
            reach = (diffuse[0] ** 2).sum()
            learns = observed & (memory["unknown"] > 0) & (reach > jnp.finfo(reach.dtype).eps)
            gain = jnp.where(learns, (diffuse * diffuse[0]).sum(1) / jnp.where(learns, reach, 1), gain)
            diffuse, spread = diffuse - jnp.outer(learns * gain, diffuse[0]), jnp.where(learns, jnp.inf, spread)
            unknown = memory["unknown"] - learns
            diffuse = jnp.where(started, carry_forward(model, diffuse, observed), diffuse)
            after |= {"diffuse": jnp.where(unknown > 0, diffuse, 0), "unknown": unknown}
        gain = jnp.where(observed, gain, 0)
        covariance = covariance - jnp.outer(gain, covariance[0])  # Joseph's form, which holds for any gain
        covariance = covariance - jnp.outer(covariance[:, 0] - self.variance * gain, gain)
        moved = carry_forward(model, carry_forward(model, covariance, observed).T, observed)
        if self.kalman:
            moved += jnp.where(observed, 0, self.variance) * jnp.outer(model.noise_gain, model.noise_gain)
        return after | {"covariance": jnp.where(started, (moved + moved.T) / 2, covariance)}, (gain, spread)

    def gains(self, observed: Bool[Array, " time"]) -> tuple[Float[Array, "time state"], Float[Array, " time"]]:
        return jax.lax.scan(self.gain, self.start(), observed)[1]

    def start_live(self) -> Memory:
        """The memory of `correct`."""
        return self.start() | {"mean": jnp.zeros_like(self.model.noise_gain)}

    def correct(self, memory: Memory, value: Float[Array, ""], observed: Bool[Array, ""]) -> tuple[Memory, Correction]:
        after, (gain, _) = self.gain(memory, observed)
        mean, now = self._mean(memory["mean"], gain, value, observed)
        return after | {"mean": mean}, Correction(now, mean, {})

    def corrections(self, values: Float[Array, " time"], observed: Bool[Array, " time"] | None) -> Corrections:
        """Without gaps the gains are the same for every run, so `vmap` computes them once."""
        gains = self._fading_gains(len(values)) if observed is None else self.gains(observed)[0]
        observed = jnp.ones(len(values), bool) if observed is None else observed

        def step(mean: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, Corrections]:
            mean, now = self._mean(mean, *sample)
            return mean, Corrections(now, now[0], mean[0], {})

        start = jnp.zeros(self.model.order, values.dtype)
        return jax.lax.scan(step, start, (gains, values, observed))[1]

    def _fading_gains(self, length: int) -> Float[Array, "time state"]:
        """Without gaps the gain dies out faster than Φᵏ. Once that is far below rounding, the recursion is skipped."""
        if length <= 4 * _BLOCK:
            return self.gains(jnp.ones(length, bool))[0]
        leap = jnp.linalg.matrix_power(jax.lax.stop_gradient(self.model.observer_transition), _BLOCK)

        def run(memory: Memory) -> tuple[Memory, Array]:
            memory, (gains, _) = jax.lax.scan(self.gain, memory, jnp.ones(_BLOCK, bool))
            return memory, gains

        def skip(memory: Memory) -> tuple[Memory, Array]:
            return memory, jnp.zeros((_BLOCK, len(leap)), leap.dtype)

        def block(carry: tuple[Memory, Array], _: None) -> tuple[tuple[Memory, Array], Array]:
            memory, power = carry
            memory, gains = jax.lax.cond(jnp.abs(power).max() < jnp.finfo(leap.dtype).eps ** 2, skip, run, memory)
            return (memory, power @ leap), gains

        start = self.start(), jnp.eye(len(leap), dtype=leap.dtype)
        return jax.lax.scan(block, start, length=-(-length // _BLOCK))[1].reshape(-1, len(leap))[:length]

    def _mean(self, mean: Array, gain: Array, value: Array, observed: Array) -> tuple[Array, Array]:
        now = mean + gain * (value - mean[0])
        return carry_forward(self.model, now, observed), now


def gaussian_draws(covariance: Float[Array, "n n"], key: PRNGKeyArray, count: int) -> Float[Array, "n count"]:
    variances, axes = jnp.linalg.eigh(covariance)
    normal = jax.random.normal(key, (len(covariance), count), covariance.dtype)
    return jax.lax.stop_gradient(axes * jnp.sqrt(jnp.maximum(variances, 0))) @ normal
