"""A state-space smoother's result as a cleaned log for each sensor."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxmhe.cleaning.result import Cleaned
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.models.state_space import StateSpace, each, known_parts


def cleaned_sensors(model: StateSpace, y: np.ndarray, smoothed: StateSpaceEstimate, level: float) -> list[Cleaned]:
    """The interval is for the reading that a sound sensor would have given, so it includes that sensor's noise."""
    signal, std, spike = np.asarray(smoothed.y), np.asarray(smoothed.std), np.asarray(smoothed.spike)
    jump, no_size = np.asarray(smoothed.jump) @ _reaches(model).T, np.full(len(y), np.nan)  # it may show only later
    found, upper = [], (1 + level) / 2
    for i, noise in enumerate(each(model.sensor, model.outputs)):
        filled, nu = spike[:, i] | np.isnan(y[:, i]), float(noise.nu)
        cleaned = np.where(filled, signal[:, i], y[:, i])
        half = filled * np.hypot(ndtri(upper) * std[:, i], stdtrit(min(nu, 1e9), upper) * float(noise.sigma))
        notes = ("This sensor's noise is Gaussian in the model, so no reading counts as a spike.",) * (nu == np.inf)
        values, marks = (cleaned, signal[:, i], cleaned - half, cleaned + half), (1.0 * spike[:, i], 1.0 * jump[:, i])
        found.append(Cleaned(y[:, i], *values, *marks, np.zeros(len(y), bool), level, None, notes, no_size, None))
    return found


class Jump(NamedTuple):
    sample: int
    state: int
    size: float


def largest_jump(model: StateSpace, u: np.ndarray, smoothed: StateSpaceEstimate) -> Jump | None:
    """That of the lowest weight."""
    if not np.any(smoothed.jump):
        return None
    x, weights = np.asarray(smoothed.x), np.asarray(smoothed.process_weight)
    sample, noise = np.unravel_index(weights.argmin(), weights.shape)
    change = x[sample] - np.asarray(model.a) @ x[sample - 1] - np.asarray(known_parts(model, u[sample - 1])[0])
    state = np.abs(np.asarray(model.g)[:, noise]).argmax()
    return Jump(int(sample), int(state), float(change[state]))


def _reaches(model: StateSpace) -> np.ndarray:
    """Whether each sensor, sooner or later, sees each process noise."""
    a, c, moved = (np.asarray(matrix) != 0 for matrix in (model.a, model.c, model.g))
    for _ in range(model.order):
        moved = moved | (a @ moved)
    return c @ moved
