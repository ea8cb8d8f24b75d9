"""The state-space MHE as a good user of CasADi would write it, with the same cost and the same arrival cost."""

import casadi
import numpy as np

import jaxmhe
from jaxmhe.models.state_space import entries


class WindowNLP:
    """For a model with G = I, no inputs and no gaps. The states are the variables, so there is no constraint.

    IPOPT gets symbolic derivatives, and starts from the last solution, shifted. It makes one descent.
    """

    def __init__(self, model: jaxmhe.StateSpace, horizon: int) -> None:
        self.a, self.c, self.horizon = np.asarray(model.a), np.asarray(model.c), horizon
        self.process, self.sensor = ((np.asarray(noise.sigma), np.asarray(noise.tail)) for noise in entries(model))
        size = model.order
        x, y = casadi.SX.sym("x", size, horizon), casadi.SX.sym("y", model.outputs, horizon)
        mean, information = casadi.SX.sym("m", size), casadi.SX.sym("i", size, size)
        cost = casadi.bilin(information, x[:, 0] - mean) / 2
        cost += _misfit(x[:, 1:] - self.a @ x[:, :-1], *self.process) + _misfit(y - self.c @ x, *self.sensor)
        given = casadi.vertcat(mean, casadi.vec(information), casadi.vec(y))
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}, "calc_lam_p": False}
        self._solver = casadi.nlpsol("window", "ipopt", {"x": casadi.vec(x), "p": given, "f": cost}, options)

    def track(self, y: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, list[dict]]:
        """The newest state of each full window, and what the solver was given for it."""
        path, newest, problems = np.tile(mean, (self.horizon, 1)), [], []
        for window in np.lib.stride_tricks.sliding_window_view(y, self.horizon, 0).swapaxes(1, 2):
            problems.append({"x0": path.ravel(), "p": np.r_[mean, np.linalg.inv(covariance).ravel(), window.ravel()]})
            path = self.solve(problems[-1]).reshape(path.shape)
            noise = _variances(window[0] - self.c @ path[0], *self.sensor)
            gain = np.linalg.solve(self.c @ covariance @ self.c.T + noise, self.c @ covariance).T
            mean, covariance = mean + gain @ (window[0] - self.c @ mean), covariance - gain @ self.c @ covariance
            covariance = self.a @ covariance @ self.a.T + _variances(path[1] - self.a @ path[0], *self.process)
            newest.append(path[-1])
            mean, path = self.a @ mean, np.r_[path[1:], [self.a @ path[-1]]]
        return np.array(newest), problems

    def solve(self, problem: dict) -> np.ndarray:
        """One problem, or one in each column, which keeps the loop inside CasADi."""
        return np.array(self._solver(**problem)["x"])


def _misfit(errors: casadi.SX, sigmas: np.ndarray, tails: np.ndarray) -> casadi.SX:
    squares = [(errors[i, :] / sigma) ** 2 for i, sigma in enumerate(sigmas)]
    terms = [s / 2 if t == 0 else (1 + t) / (2 * t) * casadi.log1p(t * s) for s, t in zip(squares, tails, strict=True)]
    return casadi.sum2(sum(terms))


def _variances(errors: np.ndarray, sigmas: np.ndarray, tails: np.ndarray) -> np.ndarray:
    return np.diag((sigmas**2 + tails * errors**2) / (1 + tails))
