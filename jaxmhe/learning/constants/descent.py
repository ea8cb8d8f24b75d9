"""Maximising a smooth likelihood within bounds, from its values alone.

Each sample's score comes from differences, and the scores' outer product stands in for the Hessian. A step tries many
Levenberg–Marquardt dampings at once. Both are one call on a batch of points, so only the filter is ever compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Point = Float[np.ndarray, " parameter"]
LogDensities = Callable[[Float[np.ndarray, "trial parameter"]], Float[np.ndarray, "trial sample"]]

# Of a difference, in a parameter's own size. The wide ones get past the kinks of a model with limits.
_WIDTHS = (1e-5, 1e-3, 3e-2)
_MAX_STEPS = 400
_LEAST_GAIN = 0.005  # in log-likelihood; a move of one standard error is worth 0.5
_DAMPINGS = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 300.0)
_LENGTHS = (0.3, 1.0, 3.0)
_FAR_LENGTHS = (10.0, 30.0, 100.0, 1e3, 1e4)  # far from the maximum, the outer product is much too large
_MAX_MOVE = 2.0  # in a parameter's own size


class Box(NamedTuple):
    lower: Point
    upper: Point
    least_sizes: Point  #: a parameter's size is its value's, or this if that is more
    is_logarithm: Bool[np.ndarray, " parameter"]  #: then its size is 1

    @property
    def free(self) -> int:
        return int((self.lower < self.upper).sum())

    def holding(self, is_held: Bool[np.ndarray, " parameter"], point: Point) -> "Box":
        return self._replace(lower=np.where(is_held, point, self.lower), upper=np.where(is_held, point, self.upper))

    def is_on_bound(self, point: Point) -> Bool[np.ndarray, " parameter"]:
        return (point <= self.lower) | (point >= self.upper)

    def sizes(self, point: Point) -> Point:
        return np.where(self.is_logarithm, 1, np.maximum(np.abs(point), self.least_sizes))


class Maximum(NamedTuple):
    point: Point
    value: float
    converged: bool


def maximise(log_densities: LogDensities, start: Point, box: Box, report: Callable[[int, int], None]) -> Maximum:
    """Climb until no width of the differences finds a gain."""
    point = start
    value = _totals(log_densities(point[None]))[0]
    failures = 0
    for count in range(_MAX_STEPS):
        report(count, _MAX_STEPS)
        trials = _trials(point, scores(log_densities, point, box, _WIDTHS[failures]), box)
        values = _totals(log_densities(trials))
        gain = values.max() - value
        if gain > 0:
            point = trials[values.argmax()]
            value = values.max()
        failures = 0 if gain > _LEAST_GAIN else failures + 1
        if failures == len(_WIDTHS):
            return Maximum(point, value, True)
    return Maximum(point, value, False)


def scores(
    log_densities: LogDensities, point: Point, box: Box, width: float = _WIDTHS[0]
) -> Float[np.ndarray, "parameter sample"]:
    """Give each sample's slope in each parameter. On a bound the difference is one-sided."""
    is_free = box.lower < box.upper
    shifts = np.diag(width * box.sizes(point))[is_free]
    above = np.minimum(point + shifts, box.upper)
    below = np.maximum(point - shifts, box.lower)
    higher, lower = np.split(log_densities(np.vstack([above, below])), 2)
    slopes = np.zeros((len(point), higher.shape[1]))
    slopes[is_free] = np.nan_to_num((higher - lower) / (above - below).sum(1, keepdims=True), posinf=0, neginf=0)
    return slopes


def _totals(log_densities: Float[np.ndarray, "trial sample"]) -> Float[np.ndarray, " trial"]:
    return np.nan_to_num(log_densities.sum(1), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def _trials(point: Point, slopes: Float[np.ndarray, "parameter sample"], box: Box) -> np.ndarray:
    """A parameter that presses on its bound stays there. One that hardly matters is damped by its size."""
    sizes = box.sizes(point)
    gradient = slopes.sum(1)
    moves = np.where(gradient > 0, point < box.upper, point > box.lower)
    slopes = slopes * (moves * sizes)[:, None]
    information = slopes @ slopes.T

    def step(damping: float) -> Point:
        ridge = damping * np.diag(information) + min(damping**0.5 * 10, 1.0)
        return np.linalg.solve(information + np.diag(ridge), slopes.sum(1))

    steps = [length * step(damping) for damping in _DAMPINGS for length in _LENGTHS]
    steps += [length * step(1e-2) for length in _FAR_LENGTHS]
    return np.clip(point + sizes * np.clip(steps, -_MAX_MOVE, _MAX_MOVE), box.lower, box.upper)
