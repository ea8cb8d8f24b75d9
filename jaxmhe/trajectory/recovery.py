"""Noticing that an estimator has lost track of the plant, and how far to widen its belief then.

An estimator that is far from the plant takes every reading for a spike, so nothing would ever bring it back. A sensor
that has failed looks the same, unless another sensor vouches for the estimate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import linalg
from jaxmhe.estimators.estimate import FAULTY
from jaxmhe.kalman import kernel
from jaxmhe.models.protocol import Model
from jaxmhe.models.units import natural_variances_of

_LEAST_PATIENCE = 5  # so many spikes in a row can be chance
_FIRST_INTERVAL = 5.0  # in horizons, for a sensor whose rate is not known yet
_FADING = 0.8  # of a sensor's longest interval, at each reading
_AMPLE = 100.0  # a new start has this many times the variance that would just explain the readings
_REACH = 100.0  # with this many times too little, it would still take them for spikes


class Watch(NamedTuple):
    set_aside: Float[Array, ""]  #: samples in a row all of whose readings were set aside; a gap does not count
    misses: Float[Array, " sensor"]  #: each sensor's last error if that was set aside, and otherwise 0
    silence: Float[Array, " sensor"]  #: samples since its last reading; −1 before the first
    intervals: Float[Array, " sensor"]  #: the longest recent time between its readings

    @classmethod
    def first(cls, model: Model, horizon: int) -> "Watch":
        zeros = jnp.zeros(model.output_shape, model.dtype)
        return cls(jnp.zeros((), model.dtype), zeros, zeros - 1, zeros + _FIRST_INTERVAL * horizon)

    def after(
        self, observed: Bool[Array, " sensor"], weights: Float[Array, " sensor"], errors: Float[Array, " sensor"]
    ) -> "Watch":
        """Take the verdict on one sample. Its `errors` are in the units of y."""
        is_accepted = observed & (weights >= FAULTY)
        set_aside = jnp.where(is_accepted.any(), 0, self.set_aside + observed.any().astype(self.set_aside.dtype))
        misses = jnp.where(observed, jnp.where(is_accepted, 0, jax.lax.stop_gradient(errors)), self.misses)
        silence = jnp.where(observed, 0, jnp.where(self.silence < 0, -1, self.silence + 1))
        intervals = jnp.where(observed, jnp.maximum(self.silence + 1, _FADING * self.intervals), self.intervals)
        return Watch(set_aside, misses, silence, intervals)

    def is_lost(self, horizon: int) -> Bool[Array, ""]:
        return self._has_set_aside(max(horizon, _LEAST_PATIENCE))

    def is_in_doubt(self, horizon: int) -> Bool[Array, ""]:
        return self._has_set_aside(max(horizon, _LEAST_PATIENCE) // 2)

    def _has_set_aside(self, count: int) -> Bool[Array, ""]:
        """A slow sensor vouches for the estimate from one accepted reading until the next is overdue."""
        vouches = (self.misses == 0) & (self.silence >= 0) & (self.silence < 2 * self.intervals)
        return (self.set_aside > count) & ~vouches.any()

    def doubt(self, c: Float[Array, "sensor state"], ceiling: Float[Array, " state"]) -> Float[Array, "state state"]:
        """Give a covariance that is wide enough to explain the misses, but leaves some digits."""
        return jnp.diag(jnp.minimum(self._explaining(c, ceiling), _widest(ceiling)))

    def widening(
        self, c: Float[Array, "sensor state"], ceiling: Float[Array, " state"]
    ) -> tuple[Float[Array, "state state"], Bool[Array, ""]]:
        """Give that of a new start, and whether it could reach the readings. A value such as 1e20 it cannot."""
        variances = self._explaining(c, ceiling)
        is_within_reach = (variances < _REACH * _widest(ceiling)).all()
        return jnp.diag(jnp.minimum(_AMPLE * variances, _widest(ceiling))), is_within_reach

    def _explaining(self, c: Float[Array, "sensor state"], ceiling: Float[Array, " state"]) -> Float[Array, " state"]:
        variances = natural_variances_of(ceiling)
        explained = linalg.dot(jax.lax.stop_gradient(c) ** 2, variances)
        return variances * jnp.where(explained > 0, self.misses**2 / jnp.where(explained > 0, explained, 1), 0).max()


def _widest(ceiling: Float[Array, " state"]) -> Float[Array, " state"]:
    return kernel.restart_variance(ceiling) / 4
