"""Turning samples into readings that are linear in the state, and whose errors are not correlated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import factors, linalg
from jaxmhe.models import angles
from jaxmhe.models.multivariate import JointNoise
from jaxmhe.models.noise import Noise
from jaxmhe.models.protocol import LinearOutput
from jaxmhe.trajectory.samples import Samples

BySensor = Float[Array, "time sensor"]


class LinearReadings(NamedTuple):
    """`values` ≈ `rows` x + an error."""

    rows: Float[Array, "#time sensor state"]
    values: BySensor  #: 0 where one is missing

    def errors(self, states: Float[Array, "time state"]) -> BySensor:
        return self.values - _times(self.rows, states)


class Sensors(NamedTuple):
    """From each reading, `decorrelation` takes what the errors of the sensors before it predict of its own."""

    inverse_scale: BySensor  #: 1/σ of what is left, and 0 for a reading that is missing
    decorrelation: Float[Array, "time sensor sensor"] | None  #: None where the sensors are independent

    @classmethod
    def of(cls, noise: Noise, samples: Samples, spread: Float[Array, "time sensor sensor"] | None = None) -> "Sensors":
        """`spread` is a further covariance of the errors."""
        if spread is None and not isinstance(noise, JointNoise):
            return cls(samples.inverse_scale(noise.sigma), None)
        scale = noise.scale if isinstance(noise, JointNoise) else jnp.diag(noise.sigma**2)
        scale = samples.scale[:, :, None] * samples.scale[:, None] * scale.reshape(-1, *scale.shape[-2:])
        if spread is not None:
            scale = scale + spread
        are_observed = samples.observed[:, :, None] & samples.observed[:, None]
        _, decorrelation, variances = jax.vmap(factors.ldl)(jnp.where(are_observed, scale, 0))
        counts = variances > 0
        return cls(jnp.where(counts, jax.lax.rsqrt(jnp.where(counts, variances, 1)), 0), decorrelation)

    def readings(
        self, samples: Samples, output: LinearOutput, states: Float[Array, "time state"], wrap: angles.Periods
    ) -> LinearReadings:
        """Use an `output` that was linearised about `states`. An angle gains the whole turns that bring it nearest."""
        values = samples.y - output.offset
        if wrap is not None:
            values = values - angles.whole_turns(values - _times(output.c, states), wrap)
        counts = samples.observed if output.is_defined is None else samples.observed & output.is_defined
        values = jnp.where(counts, values, 0)
        if self.decorrelation is None:
            return LinearReadings(output.c, values)
        rows = jnp.broadcast_to(output.c, (*values.shape, states.shape[1]))
        return LinearReadings(jax.vmap(linalg.dot)(self.decorrelation, rows), _times(self.decorrelation, values))

    def standardised(self, misses: BySensor) -> BySensor:
        """Put the differences of readings from their outputs in units of σ."""
        misses = jnp.where(self.inverse_scale > 0, misses, 0)
        return self.inverse_scale * (misses if self.decorrelation is None else _times(self.decorrelation, misses))

    def slopes_in_misses(self, slopes: BySensor) -> BySensor:
        """Turn a cost's slopes in the `standardised` errors into those in the differences themselves."""
        slopes = slopes * self.inverse_scale
        return slopes if self.decorrelation is None else _times(self.decorrelation.mT, slopes)


def covers(output: LinearOutput, sample: Samples) -> Bool[Array, ""] | bool:
    """Tell whether the output is finite for all of one sample's readings. If it is not, they have no density."""
    return output.is_defined is None or (output.is_defined[0] | ~sample.observed).all()


def _times(matrices: Float[Array, "#time row column"], vectors: Float[Array, "time column"]) -> Array:
    return linalg.total(jnp.moveaxis(matrices, -1, 0) * vectors.T[..., None])
