"""How well the data fix each fitted number, and which they cannot tell apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmhe.learning.constants.descent import Box, LogDensities, Point, scores

_NUDGE = 0.05  # of a noise's logarithm
_NO_EFFECT = 1e-6  # of a change by a parameter's own size, on the log-likelihood
_SINGULAR = 1e-8  # an eigenvalue of the information's correlation matrix
_INVOLVED = 1e-2  # a parameter's part in such a direction
_HIGH_CORRELATION = 0.99


class Precision(NamedTuple):
    covariance: Float[np.ndarray, "parameter parameter"]  #: of what is determined
    on_bound: Bool[np.ndarray, " parameter"]
    has_effect: Bool[np.ndarray, " parameter"]
    is_tied: Bool[np.ndarray, "parameter parameter"]  #: whether a change in one can make up for a change in the other

    @classmethod
    def at(cls, log_densities: LogDensities, point: Point, box: Box) -> "Precision":
        """The outer product of the samples' scores stands for the information."""
        slopes = scores(log_densities, point, box)
        on_bound = box.is_on_bound(point)
        norms = np.linalg.norm(slopes, axis=1)
        has_effect = norms * box.sizes(point) > _NO_EFFECT
        units = np.where(has_effect & ~on_bound, 1 / (norms + 1e-300), 0)
        values, vectors = np.linalg.eigh(slopes @ slopes.T * np.outer(units, units))
        is_flat = values < _SINGULAR
        flat = vectors[:, is_flat] * (units > 0)[:, None]
        covariance = vectors[:, ~is_flat] / values[~is_flat] @ vectors[:, ~is_flat].T * np.outer(units, units)
        flat *= np.linalg.norm(flat, axis=1, keepdims=True) > _INVOLVED
        is_tied = np.linalg.matrix_power(np.abs(flat @ flat.T) > _INVOLVED**2, len(flat))  # also through others
        return cls(covariance, on_bound, has_effect, is_tied)

    def with_totals(self, totals: Float[np.ndarray, "parameter record"]) -> "Precision":
        """Allow for errors that last, given the total scores of many records like the fitted one."""
        return self._replace(covariance=self.covariance @ (totals @ totals.T / totals.shape[1]) @ self.covariance)

    @property
    def is_determined(self) -> Bool[np.ndarray, " parameter"]:
        return self.has_effect & ~np.diag(self.is_tied)

    @property
    def errors(self) -> Float[np.ndarray, " parameter"]:
        """The standard errors: infinite on a bound, and NaN for what is undetermined."""
        return np.where(self.on_bound, np.inf, np.where(self.is_determined, np.sqrt(np.diag(self.covariance)), np.nan))

    def remarks(self, names: Sequence[str], constants: int) -> list[str]:
        """Speak of the first parameters, which are the constants, and of what they are confused with."""
        remarks = [f"{names[i]} has no effect on these data." for i in range(constants) if not self.has_effect[i]]
        for group in dict.fromkeys(
            tuple(np.flatnonzero(row).tolist()) for row in self.is_tied[:constants] if row.any()
        ):
            remarks.append(
                f"The data cannot tell {_listed([names[i] for i in group])} apart: a change in one makes up for "
                "another. Leave one of them out of free, or measure more."
            )
        errors = np.sqrt(np.diag(self.covariance)) + 1e-300
        correlation = (self.covariance / errors / errors[:, None])[:constants, :constants]
        is_high = (np.abs(correlation) > _HIGH_CORRELATION) & np.outer(*[self.is_determined[:constants]] * 2)
        for i, j in np.argwhere(np.triu(is_high, 1)):
            remarks.append(
                f"The data can hardly tell {names[i]} and {names[j]} apart: their errors have a correlation of "
                f"{correlation[i, j]:.4f}."
            )
        return remarks


def unbiased(log_densities: LogDensities, point: Point, box: Box, precision: Precision) -> Precision:
    """Allow for the noise that the fitted constants have absorbed, as restricted maximum likelihood does.

    That charges the noises for half the log-determinant of the constants' information. One Newton step applies the
    charge. The scores' outer product moves twice as fast with the noises as the information, so it is halved twice.
    """
    is_open = np.isfinite(precision.errors)
    is_constant = is_open & ~box.is_logarithm
    noises = np.flatnonzero(is_open & box.is_logarithm)

    def charge(point: Point) -> float:
        own = scores(log_densities, point, box.holding(~is_constant, point))[is_constant]
        return np.linalg.slogdet(own @ own.T)[1] / 2

    if not is_constant.any():
        return precision
    slopes = (np.array([charge(point + _NUDGE * np.eye(len(point))[j]) for j in noises]) - charge(point)) / _NUDGE
    shifted = point.copy()
    shifted[noises] -= np.nan_to_num(precision.covariance[noises][:, noises] @ slopes / 4).clip(-0.5, 0.5)
    # A noise that the shift puts on its bound is held there, which leaves the constants' errors nearly as they are.
    return Precision.at(log_densities, shifted.clip(box.lower, box.upper), box)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
