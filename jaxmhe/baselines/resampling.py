"""What the particle filters share: their random streams, resampling, and draws from their error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxmhe.engine import branches

Cloud = Float[Array, "state particle"]
LogWeights = Float[Array, " particle"]

_LONGEST_COUNT = 2**24 - 1  # float32 counts no further


def ticked(clock: Float[Array, ""]) -> Float[Array, ""]:
    """Number the next sample, which gives it its own random draws. Number 0 is for the start."""
    return clock % _LONGEST_COUNT + 1


def stream(key: UInt32[Array, " 2"], clock: Float[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), clock.astype(jnp.uint32))


def resampled_if_degenerate(cloud: Cloud, log_weights: LogWeights, key: PRNGKeyArray) -> tuple[Cloud, LogWeights]:
    """Resample if the effective sample size is below half. The weights must add up to 1."""
    is_degenerate = (jnp.exp(log_weights) ** 2).sum() * len(log_weights) > 2
    cloud = branches.general_or_special(
        is_degenerate, _resampled, lambda cloud, *_: cloud, cloud, log_weights, key, is_degenerate
    )
    return cloud, jnp.where(is_degenerate, 0, log_weights)


def _resampled(cloud: Cloud, log_weights: LogWeights, key: PRNGKeyArray, is_wanted: Bool[Array, ""]) -> Cloud:
    """Resample systematically. In a batch, a run that does not want it keeps its particles."""
    count = len(log_weights)
    offset = jax.random.uniform(key, (), log_weights.dtype)
    copies_so_far = jnp.floor(jnp.cumsum(jnp.exp(log_weights)) * count + offset)
    last_copies = jnp.zeros(count, jnp.int32).at[copies_so_far.astype(jnp.int32)].add(1, mode="drop")
    parents = jnp.minimum(jnp.cumsum(last_copies), count - 1)
    parents = jnp.where(is_wanted, parents, jnp.arange(count, dtype=parents.dtype))
    by_entry = jnp.broadcast_to(parents, cloud.shape)  # a GPU would gather whole columns in a transposed copy
    return jnp.take_along_axis(cloud, by_entry, 1, mode="promise_in_bounds")


class ParticleError(NamedTuple):
    errors: Cloud
    log_weights: LogWeights

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        chosen = jax.random.choice(key, len(self.log_weights), (count,), p=jax.nn.softmax(self.log_weights))
        return self.errors[:, chosen]
