"""The weighted observation likelihood filters (WoLF) of Duran-Martin et al., in NumPy over many runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Trust = Callable[[np.ndarray, np.ndarray], np.ndarray]  #: of the errors and their covariances, the factor on R⁻¹


class Linear(NamedTuple):
    a: np.ndarray
    c: np.ndarray
    q: np.ndarray  #: the variance of each state's noise
    r: float
    x0: np.ndarray

    def filter(self, y: np.ndarray, trust: Trust | None = None) -> np.ndarray:
        """From a prior covariance of I. `y` is (run, time, sensor)."""
        (a, c, q, r, x0), runs = self, len(y)
        mean, covariance, found = np.tile(x0, (runs, 1)), np.tile(np.eye(len(a)), (runs, 1, 1)), []
        for sample in y.swapaxes(0, 1):
            error, shared, noise = sample - mean @ c.T, c @ covariance, r * np.eye(len(c))
            factor = np.ones(runs) if trust is None else trust(error, shared @ c.T + noise)
            shared_trusted = factor[:, None, None] * shared
            gain = np.linalg.solve(shared_trusted @ c.T + noise, shared_trusted).mT
            found.append(mean + (gain @ error[..., None])[..., 0])
            mean, covariance = found[-1] @ a.T, a @ (covariance - gain @ shared) @ a.T + np.diag(q)
        return np.stack(found, 1)


def inverse_multiquadric(c: float) -> Trust:
    return lambda error, _: 1 / (1 + (error**2).sum(1) / c**2)


def thresholded(c: float, r: float) -> Trust:
    return lambda error, _: 1.0 * ((error**2).sum(1) / r <= c**2)


def gated(c: float) -> Trust:
    """The usual gate, which widens with the filter's own uncertainty. It is for one sensor."""
    return lambda error, spread: 1.0 * (error[:, 0] ** 2 <= c**2 * spread[:, 0, 0])
