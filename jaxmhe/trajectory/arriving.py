"""The newest sample, as its prediction sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import trees
from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief, Readings
from jaxmhe.models.protocol import Model
from jaxmhe.trajectory.samples import Samples
from jaxmhe.trajectory.sensors import LinearReadings, Sensors


class Arriving(NamedTuple):
    prediction: Belief
    g: Float[Array, "state noise"]  #: of the transition into the sample
    c: Float[Array, "sensor state"]  #: at the prediction
    readings: LinearReadings
    inverse_scale: Float[Array, " sensor"]

    @classmethod
    def of(cls, model: Model, prediction: Belief, sample: Samples, g: Float[Array, "state noise"]) -> "Arriving":
        samples, states = trees.at((sample, prediction.mean), None)
        output = model.equations.linear_output(states, samples.u)
        sensors = Sensors.of(model.sensor_noise, samples)
        readings = sensors.readings(samples, output, states, model.equations.wrap)
        return cls(prediction, g, output.c[0], trees.at(readings, 0), sensors.inverse_scale[0])

    @property
    def surprise(self) -> Float[Array, " sensor"]:
        """The errors of the prediction, in units of the sensors' σ."""
        return trees.at(self.readings, None).errors(self.prediction.mean[None])[0] * self.inverse_scale

    @property
    def units(self) -> Float[Array, " state"]:
        """About the standard error that each state will have."""
        precision = self.inverse_scale**2
        updated, _ = kernel.update_all(self.prediction, Readings(*self.readings, precision, jnp.zeros_like(precision)))
        return units_of(jnp.diagonal(updated.covariance), self.prediction.mean)


def units_of(variances: Float[Array, " state"], state: Float[Array, " state"]) -> Float[Array, " state"]:
    """Give standard errors to measure steps by. A state that is known exactly is measured by its own size."""
    variances, state = jax.lax.stop_gradient((variances, state))
    is_usable = (variances > 0) & (variances < jnp.inf)
    return jnp.where(is_usable, jnp.sqrt(variances), jnp.where(state == 0, 1, jnp.abs(state)))
