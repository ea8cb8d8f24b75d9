"""A state-space smoother's result as a cleaned log for each sensor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from jaxmhe.cleaning.result import Cleaned
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.models.angles import whole_turns
from jaxmhe.models.state_space import StateSpace

_GAUSSIAN_NOTE = "This sensor's noise is Gaussian in the model, so no reading counts as a spike."


def cleaned_sensors(
    model: StateSpace, y: Float[np.ndarray, "time outputs"], smoothed: StateSpaceEstimate, level: float
) -> list[Cleaned]:
    """Replace each sensor's spikes and gaps by the smoothed output.

    The interval is for the reading that a sound sensor would have given, so it includes that sensor's noise.
    """
    signal = np.asarray(smoothed.y)
    y = y - np.asarray(whole_turns(y - signal, model.wrap))  # pyright: ignore[reportArgumentType]
    noise = model.sensor_noise
    nus = np.asarray(1 / noise.inverse_nu).tolist()
    signal_std = np.asarray(smoothed.std)
    is_spike = np.asarray(smoothed.spike)
    is_jump = np.asarray(smoothed.jump) @ _sees_process_noise(model).T
    upper_level = (1 + level) / 2

    results = []
    for i, (nu, sigma) in enumerate(zip(nus, np.asarray(noise.sigma), strict=True)):
        filled = is_spike[:, i] | np.isnan(y[:, i])
        cleaned = np.where(filled, signal[:, i], y[:, i])
        noise_half_width = stdtrit(min(nu, 1e9), upper_level) * sigma
        half_width = np.where(filled, np.hypot(ndtri(upper_level) * signal_std[:, i], noise_half_width), 0)
        result = Cleaned(
            measured=y[:, i],
            cleaned=cleaned,
            smoothed=signal[:, i],
            lower=cleaned - half_width,
            upper=cleaned + half_width,
            spike_probability=is_spike[:, i].astype(float),
            jump_probability=is_jump[:, i].astype(float),
            stuck=np.zeros(len(y), bool),
            level=level,
            model=None,
            notes=(_GAUSSIAN_NOTE,) if nu == np.inf else (),
            _jump_size=np.full(len(y), np.nan),  # a state's jump may show in the output only later
            _outside=np.zeros(len(y), bool),
        )
        results.append(result)
    return results


class StateJump(NamedTuple):
    sample: int
    state: int
    size: float


def largest_jump(
    model: StateSpace, u: Float[np.ndarray, "time inputs"], smoothed: StateSpaceEstimate
) -> StateJump | None:
    """The jump of the process noise with the lowest weight, in the state that this noise moves most."""
    if not np.any(smoothed.jump):
        return None
    weights = np.asarray(smoothed.process_weight)
    sample, noise = np.unravel_index(weights.argmin(), weights.shape)
    state = np.abs(np.asarray(model.equations.g)[:, noise]).argmax()

    x = np.asarray(smoothed.x)
    input_effect = model.equations.input_effect(u[sample - 1])  # pyright: ignore[reportArgumentType]
    change = x[sample] - np.asarray(model.a) @ x[sample - 1] - np.asarray(input_effect)
    return StateJump(int(sample), int(state), float(change[state]))


def _sees_process_noise(model: StateSpace) -> Bool[np.ndarray, "outputs noises"]:
    """Whether each sensor, sooner or later, sees each process noise."""
    couples = np.asarray(model.a) != 0
    reached = np.asarray(model.equations.g) != 0
    for _ in range(model.order):
        reached = reached | (couples @ reached)
    return (np.asarray(model.c) != 0) @ reached
