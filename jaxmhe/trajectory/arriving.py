"""The newest sample, as its prediction sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import trees
from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief, Readings
from jaxmhe.models.protocol import Model
from jaxmhe.trajectory.samples import Samples
from jaxmhe.trajectory.sensors import LinearReadings, Sensors, covers


class Arriving(NamedTuple):
    prediction: Belief
    g: Float[Array, "state noise"]  #: of the transition into the sample
    c: Float[Array, "sensor state"]  #: at the prediction
    readings: LinearReadings
    inverse_scale: Float[Array, " sensor"]
    is_defined: Bool[Array, ""] | bool  #: whether h is finite for all readings

    @classmethod
    def of(
        cls,
        model: Model,
        prediction: Belief,
        sample: Samples,
        g: Float[Array, "state noise"],
        last: Float[Array, " state"],
    ) -> "Arriving":
        """Linearise h at the prediction, or at the `last` estimate if it is not finite there."""
        equations = model.equations
        about = prediction.mean
        if not equations.is_linear:
            about = jnp.where(jnp.isfinite(equations.safe_measurement(about, sample.u)).all(), about, last)
        samples, states = trees.at((sample, about), None)
        output = equations.linear_output(states, samples.u)
        sensors = Sensors.of(model.sensor_noise, samples)
        readings = trees.at(sensors.readings(samples, output, states, equations.wrap), 0)
        return cls(prediction, g, output.c[0], readings, sensors.inverse_scale[0], covers(output, sample))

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
