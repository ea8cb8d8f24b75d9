"""What a window keeps of each sample: all that was measured, so that the model can be linearised again at each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.estimators.sample import AnySample
from jaxmhe.models.protocol import Model


class Samples(NamedTuple):
    y: Float[Array, "*time sensor"]  #: 0 where a reading is missing
    observed: Bool[Array, "*time sensor"]
    scale: Float[Array, "*time sensor"]  #: the factor on σ
    u: Float[Array, "*time inputs"]  #: at the measurement
    applied_u: Float[Array, "*time inputs"]  #: after it; a controller may choose another
    is_real: Bool[Array, "*time"]  #: false before a record's start and after its end

    @classmethod
    def of(cls, sample: AnySample, is_real: Bool[Array, "*time"] | None = None) -> "Samples":
        """Keep one sample, or a record."""
        if is_real is None:
            is_real = jnp.ones(sample.u.shape[:-1], bool)
        observed = sample.observed & is_real[..., None]
        scale = jnp.where(observed, sample.scale, jnp.ones_like(sample.y))
        return cls(jnp.where(observed, sample.y, 0), observed, scale, sample.u, sample.u, is_real)

    @classmethod
    def complete(cls, y: Float[Array, "time sensor"], u: Float[Array, "time inputs"]) -> "Samples":
        """Keep a record that is known to have no gap."""
        return cls(y, jnp.ones(y.shape, bool), jnp.ones(y.shape, y.dtype), u, u, jnp.ones(len(y), bool))

    @classmethod
    def none(cls, model: Model, count: int) -> "Samples":
        """Make samples that never happened."""
        y = jnp.zeros((count, *model.output_shape), model.dtype)
        u = jnp.broadcast_to(model.u_offset, (count, model.inputs))
        return cls(y, jnp.zeros(y.shape, bool), jnp.ones_like(y), u, u, jnp.zeros(count, bool))

    def inverse_scale(self, sigma: Float[Array, " sensor"]) -> Float[Array, "*time sensor"]:
        """Give 1/σ for each reading, and 0 for one that is missing."""
        return jnp.where(self.observed, 1 / (jnp.broadcast_to(sigma, self.scale.shape) * self.scale), 0)
