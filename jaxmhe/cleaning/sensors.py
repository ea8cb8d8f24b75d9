"""A state-space smoother's result as a cleaned log for each sensor."""

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxmhe.cleaning.result import Cleaned
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.models.state_space import StateSpace, each


def cleaned_sensors(model: StateSpace, y: np.ndarray, smoothed: StateSpaceEstimate, level: float) -> list[Cleaned]:
    """The interval is for the reading that a sound sensor would have given, so it includes that sensor's noise."""
    signal, std, spike = np.asarray(smoothed.y), np.asarray(smoothed.std), np.asarray(smoothed.spike)
    reaches = _reaches(model)
    jump, size = np.asarray(smoothed.jump) @ reaches.T, np.diff(signal, axis=0, prepend=signal[:1])
    found, upper = [], (1 + level) / 2
    for i, noise in enumerate(each(model.sensor, model.outputs)):
        filled, nu = spike[:, i] | np.isnan(y[:, i]), float(noise.nu)
        cleaned = np.where(filled, signal[:, i], y[:, i])
        half = filled * np.hypot(ndtri(upper) * std[:, i], stdtrit(min(nu, 1e9), upper) * float(noise.sigma))
        notes = ("This sensor's noise is Gaussian in the model, so no reading counts as a spike.",) * (nu == np.inf)
        values, marks = (cleaned, signal[:, i], cleaned - half, cleaned + half), (1.0 * spike[:, i], 1.0 * jump[:, i])
        found.append(Cleaned(y[:, i], *values, *marks, np.zeros(len(y), bool), level, None, notes, size[:, i], None))
    return found


def _reaches(model: StateSpace) -> np.ndarray:
    """Whether each sensor, sooner or later, sees each process noise."""
    a, c, moved = (np.asarray(matrix) != 0 for matrix in (model.a, model.c, model.g))
    for _ in range(model.order):
        moved = moved | (a @ moved)
    return c @ moved
