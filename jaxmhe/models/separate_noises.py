"""What the linear and the nonlinear state-space model share: a process noise, and another for the sensors."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxmhe.models import noise_lists
from jaxmhe.models.angles import Periods
from jaxmhe.models.noise import Noise
from jaxmhe.models.noise_lists import Noises
from jaxmhe.models.protocol import Model, require_model


class StateSpaceModel(Model):
    process: eqx.AbstractVar[Noises]
    sensor: eqx.AbstractVar[Noises]
    wrap: eqx.AbstractVar[Periods]

    is_innovation_form: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def outputs(self) -> int:
        """The number of sensors."""

    @property
    @abc.abstractmethod
    def _noise_count(self) -> int:
        """The length of w."""

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.outputs,)

    @property
    def process_noise(self) -> Noise:
        return noise_lists.uncorrelated(noise_lists.side_by_side(self.process, self._noise_count))[1]

    @property
    def sensor_noise(self) -> Noise:
        return noise_lists.side_by_side(self.sensor, self.outputs)

    @property
    def _mixing(self) -> Float[Array, "noise noise"] | None:
        """The matrix that gives `process_noise` the correlation of `process`, if that has any."""
        if not noise_lists.has_joint(self.process):
            return None
        return noise_lists.uncorrelated(noise_lists.side_by_side(self.process, self._noise_count))[0]

    @property
    def _noise_lines(self) -> str:
        return f"  w ~ {noise_lists.described(self.process)}\n  v ~ {noise_lists.described(self.sensor)}"


def require_state_space(model: Model, user: str, instead: str) -> StateSpaceModel:
    """Refuse an ARMAX model. `user` is what needs the other kind, and `instead` does its job for this one."""
    if not isinstance(require_model(model), StateSpaceModel):
        raise ValueError(
            f"{user} needs a StateSpace model, or a nonlinear one. Use {instead}, or "
            "jaxmhe.convert.to_state_space(model)."
        )
    return model  # pyright: ignore[reportReturnType]
