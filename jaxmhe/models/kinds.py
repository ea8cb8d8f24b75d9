"""The two kinds of model, and the refusal of anything else."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian
from jaxmhe.models.state_space import GivenNoises, StateSpace, entries

Model = ARMAX | StateSpace
Kind = TypeVar("Kind", bound=Model)
_ESTIMATORS = "Use StateSpaceMHE(model, horizon, prior), or KalmanFilter."


def require_model(model: Kind) -> Kind:
    if not isinstance(model, Model):
        library, remedy = type(model).__module__.partition(".")[0], "The result of a fit has it as .model."
        if library in ("control", "scipy"):
            raise ValueError(f"This is a system of {library}. Give it its noise with jaxmhe.convert.to_state_space.")
        raise ValueError(f"model must be an ARMAX or a StateSpace, not a {type(model).__name__}. {remedy}")
    return model


def require_armax(model: Model, user: str, instead: str = _ESTIMATORS) -> ARMAX:
    """`user` is the function that needs one, and `instead` says what does its job for a state-space model."""
    if isinstance(found := require_model(model), StateSpace):
        raise ValueError(f"{user} needs an ARMAX model, and this is a StateSpace. {instead}")
    return found


def output_shape(model: Model) -> tuple[int, ...]:
    """Of one sample of y."""
    return (model.outputs,) if isinstance(model, StateSpace) else ()


def output_sigma(model: Model) -> Float[Array, "*outputs"]:
    """The scale of the noise that is added to each output."""
    return entries(model)[1].sigma if isinstance(model, StateSpace) else model.noise.sigma


def as_state_space(model: ARMAX, sensor: GivenNoises = None) -> StateSpace:
    """The same process. Its last state is e, which moves the others and is measured. That leaves v for spikes."""
    a = jnp.pad(jnp.column_stack([model.transition, model.noise_gain]), ((0, 1), (0, 0)))
    b, (first, last) = jnp.pad(model.input_gain, ((0, 1), (0, 0))), np.eye(model.order + 1)[[0, -1]]
    sensor = Gaussian(1e-6 * model.noise.sigma) if sensor is None else sensor
    d, offsets = model.feedthrough[None], (model.y_offset, model.u_offset)
    return StateSpace(a, b, first + last, d, model.noise, sensor, last[:, None], *offsets)
