"""A state-space model of any order from a long autoregression, by predictor-based subspace identification.

The state is what the past says about the next outputs. So the singular vectors of the map from one to the other give
the states in order of importance, and regressions on those give the matrices.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmhe.learning.subspace.autoregression import LEAST_VARIANCE, Autoregression, Products


class Innovations(NamedTuple):
    """x[k+1] = A x[k] + B u[k] + K e[k] and y[k] = C x[k] + D u[k] + e[k]. The last input is the constant 1."""

    a: Float[np.ndarray, "state state"]
    b: Float[np.ndarray, "state inputs+1"]
    c: Float[np.ndarray, "outputs state"]
    d: Float[np.ndarray, "outputs inputs+1"]
    k: Float[np.ndarray, "state outputs"]
    scale: Float[np.ndarray, "outputs outputs"]  #: of e; for a Gaussian, its covariance

    @property
    def predictor(self) -> Float[np.ndarray, "state state"]:
        """The transition of the one-step predictor."""
        return self.a - self.k @ self.c

    def with_stable_predictor(self) -> "Innovations":
        """Give the model with the same spectrum whose predictor forgets its start."""
        if not np.isfinite(self.predictor).all() or np.abs(np.linalg.eigvals(self.predictor)).max() < 1:
            return self
        try:
            p = linalg.solve_discrete_are(self.predictor.T, self.c.T, np.zeros_like(self.a), self.scale)
        except (ValueError, np.linalg.LinAlgError):  # a root on the circle itself, which a Kalman filter can bear
            return self
        scale = self.c @ p @ self.c.T + self.scale
        k = np.linalg.solve(scale, (self.a @ p @ self.c.T + self.k @ self.scale).T).T
        return self._replace(k=k, scale=(scale + scale.T) / 2)


def states(products: Products, lags: int) -> Float[np.ndarray, "state past"]:
    """Give the states as combinations of so many past samples, the most important first. Each has a size of 1."""
    taps = Autoregression.of(products, lags).taps
    # Row i has the part that the samples before k play in the error of sample k + i.
    effects = np.vstack([np.hstack([*taps[1 + ahead :], *np.zeros_like(taps[:ahead])]) for ahead in range(lags)])
    past = products.past(lags)
    values, vectors = np.linalg.eigh(products.matrix[past][:, past])
    sizes = np.sqrt(np.maximum(values, LEAST_VARIANCE))
    directions = np.linalg.svd(effects @ vectors * sizes, full_matrices=False)[2]
    return directions / sizes @ vectors.T


def realise(products: Products, states: Float[np.ndarray, "state past"]) -> Innovations:
    order = len(states)
    columns = np.eye(len(products.matrix))
    past = products.past(states.shape[1] // products.signals)
    x = states @ columns[past]
    next_x = states @ columns[past - products.signals]
    u = columns[products.u]

    of_output, e = products.regress(columns[products.y], np.vstack([x, u[products.is_direct]]))
    d = np.zeros((products.outputs, len(u)))
    d[:, products.is_direct] = of_output[:, order:]
    of_state, _ = products.regress(next_x, np.vstack([x, u, e]))
    a, b, k = np.split(of_state, [order, order + len(u)], 1)
    return Innovations(a, b, of_output[:, :order], d, k, products.covariance(e)).with_stable_predictor()
