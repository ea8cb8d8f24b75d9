"""Maximising a likelihood that has small steps in it, as a robust estimator's has where it changes its mind.

A gradient sees nothing of those steps, though they carry much of the effect of ν and σ. So slopes come from wide
differences. Their outer product over the samples stands in for the Hessian (Berndt, Hall, Hall and Hausman, 1974).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmhe.engine import host
from jaxmhe.learning.optimise import Optimum

MAX_ROUNDS = 60
_LONGEST_STEP, _FEWEST_TRIALS = 1.5, 6


def maximise(
    terms: Callable[[Float[Array, "trial parameter"]], Float[Array, "trial sample"]],
    start: Float[Array, " parameter"],
    limits: tuple[Array, Array],
    width: float,
) -> Optimum:
    """`terms` gives each sample's log-density at each of a fixed number of points. `width` is that of the differences.

    It stops once a step gains less than `width`/2, which is a small part of the 1/2 that one standard error costs.
    """
    xp, size = host.namespace(start), len(start)
    eye, trials = np.eye(size, dtype=start.dtype), max(2 * size, _FEWEST_TRIALS)
    around = width * np.r_[eye, -eye, np.zeros((trials - 2 * size, size), start.dtype)]
    shares = np.linspace(0, 1, trials - 1, dtype=start.dtype)

    def iterate(carry: tuple[Optimum, Any]) -> tuple[Optimum, Any]:
        (point, *_), number = carry
        nearby = terms(point + around)
        scores = xp.nan_to_num((nearby[:size] - nearby[size : 2 * size]) / (2 * width), posinf=0, neginf=0)
        slope = scores.sum(1)
        free = xp.where(slope > 0, point < limits[1], point > limits[0])
        information = scores @ scores.T * (free[:, None] & free)
        step = xp.linalg.solve(information + eye, slope * free)
        # Far from the maximum that step is much too short, so some of the trials are far longer.
        longest = xp.maximum(4, _LONGEST_STEP / (xp.abs(step).max() + 1e-9) * (step @ slope > 100))
        lengths = xp.append(0 * shares[0], (8 * longest) ** shares / 8)
        points = xp.clip(point + xp.clip(lengths[:, None] * step, -_LONGEST_STEP, _LONGEST_STEP), *limits)
        values = xp.nan_to_num(terms(points).sum(1), nan=-np.inf, neginf=-np.inf)
        best, covariance = values.argmax(), xp.linalg.inv(information + 1e-6 * eye)
        return Optimum(points[best], values[best], covariance, values[best] - values[0] < width / 2), number + 1

    first = Optimum(start, xp.zeros((), start.dtype), xp.asarray(eye), xp.asarray(False)), xp.asarray(0)
    return host.while_loop(lambda carry: ~carry[0].converged & (carry[1] < MAX_ROUNDS), iterate, first)[0]
