"""The state-space MHE as a good user of CasADi would write it, with the same cost and the same arrival cost.

It shares no code with the library.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np

Problem = dict[str, np.ndarray]  #: the solver's arguments
Symbolic = Callable[[casadi.SX, casadi.SX], casadi.SX]  #: a function of x and u

METHODS = "IPOPT", "Fatrop", "SQP"


class Noise(NamedTuple):
    """A multivariate t. One of several independent noises is a list of them."""

    nu: float
    scale: np.ndarray

    def cost(self, e: casadi.SX) -> casadi.SX:
        square = casadi.bilin(casadi.DM(np.linalg.inv(self.scale)), e)
        return square / 2 if np.isinf(self.nu) else (self.nu + e.numel()) / 2 * casadi.log1p(square / self.nu)

    def covariance(self, e: np.ndarray) -> np.ndarray:
        """Of the Gaussian noise that gives this error the same weight."""
        return self.scale * (1 + e @ np.linalg.solve(self.scale, e) / self.nu) / (1 + len(e) / self.nu)


def independent(nu: float, sigma: float, count: int = 1) -> list[Noise]:
    return [Noise(nu, np.array([[sigma**2]]))] * count


def runge_kutta(rhs: Symbolic, dt: float, substeps: int) -> Symbolic:
    def step(x: casadi.SX, u: casadi.SX) -> casadi.SX:
        length = dt / substeps
        for _ in range(substeps):
            first = rhs(x, u)
            second = rhs(x + length / 2 * first, u)
            third = rhs(x + length / 2 * second, u)
            x = x + length / 6 * (first + 2 * second + 2 * third + rhs(x + length * third, u))
        return x

    return step


class Window(NamedTuple):
    problem: Problem
    states: np.ndarray
    cost: float


class CasadiMHE:
    """The solver gets symbolic derivatives, and makes one descent from the last solution and its multipliers, shifted.

    Without `g` the states are the only variables, and there is no constraint but the bounds. Fatrop lives on the
    structure of the constraints, so it always has the noises as variables too.
    """

    def __init__(
        self,
        f: Symbolic,
        h: Symbolic,
        sizes: tuple[int, int],
        process: list[Noise],
        sensor: list[Noise],
        g: Symbolic | None = None,
        bounds: tuple[float, float] = (-np.inf, np.inf),
        tolerance: float = 1e-8,
        method: str = "IPOPT",
    ) -> None:
        self.order, self.inputs = sizes
        self.method = method
        self.process = process
        self.sensor = sensor
        self.bounds = bounds
        self.tolerance = tolerance
        self.noises = 0 if g is None and method != "Fatrop" else sum(len(noise.scale) for noise in process)

        x = casadi.SX.sym("x", self.order)
        u = casadi.SX.sym("u", self.inputs)
        w = casadi.SX.sym("w", self.noises)
        gain = casadi.SX.eye(self.order) if g is None else g(x, u)
        following = f(x, u) + gain @ w if self.noises else f(x, u)
        self.f = casadi.Function("f", [x, u, w], [following, casadi.jacobian(following, x), gain])
        self.h = casadi.Function("h", [x, u], [h(x, u), casadi.jacobian(h(x, u), x)])
        self.solver = functools.cache(self._solver)

    def track(
        self, y: np.ndarray, u: np.ndarray, mean: np.ndarray, covariance: np.ndarray, horizon: int
    ) -> list[Window]:
        """Solve the window of each sample. The first ones are shorter."""
        path = np.r_[mean, np.zeros(self.noises)][None]
        multipliers = np.zeros_like(path)
        windows = []
        for newest in range(len(y)):
            span = slice(newest + 1 - len(path), newest + 1)
            data = np.r_[mean, np.linalg.inv(covariance).ravel(), y[span].ravel(), u[span].ravel()]
            limits = [
                np.r_[np.broadcast_to(bound, self.order), np.full(self.noises, free)]
                for bound, free in zip(self.bounds, (-np.inf, np.inf), strict=True)
            ]
            problem = {"x0": path.ravel(), "lam_x0": multipliers.ravel(), "p": data}
            problem |= {"lbx": np.tile(limits[0], len(path)), "ubx": np.tile(limits[1], len(path))}
            solution = self.solver(len(path))(**problem, lbg=0, ubg=0)
            path, multipliers = (np.array(solution[key]).reshape(path.shape) for key in ("x", "lam_x"))
            windows.append(Window(problem, path[:, : self.order], float(solution["f"])))

            following = self.f(path[-1, : self.order], u[newest], 0)[0].full()[:, 0]
            path = np.r_[path, [np.r_[following, np.zeros(self.noises)]]]
            multipliers = np.r_[multipliers, multipliers[-1:]]
            if len(path) > horizon:
                mean, covariance = self._arrival(mean, covariance, path[:2], y[span.start], u[span.start])
                path = path[1:]
                multipliers = multipliers[1:]
        return windows

    def _arrival(
        self, mean: np.ndarray, covariance: np.ndarray, path: np.ndarray, y: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The oldest sample leaves by one Kalman step, linearised at its estimate, with the weights that it has."""
        x, w = np.split(path[0], [self.order])
        output, c = map(np.array, self.h(x, u))
        following, a, g = map(np.array, self.f(x, u, w))
        v = y - output[:, 0]
        without_noise = following[:, 0] - g @ w if self.noises else following[:, 0]
        w = w if self.noises else path[1] - without_noise

        gain = np.linalg.solve(c @ covariance @ c.T + _covariance(self.sensor, v), c @ covariance).T
        mean = mean + gain @ (v - c @ (mean - x))
        covariance = covariance - gain @ c @ covariance
        return without_noise + a @ (mean - x), a @ covariance @ a.T + g @ _covariance(self.process, w) @ g.T

    def _solver(self, length: int) -> casadi.Function:
        path = casadi.SX.sym("z", self.order + self.noises, length)
        x = path[: self.order, :]
        w = path[self.order :, :]
        y = casadi.SX.sym("y", self.h.size1_out(0), length)
        u = casadi.SX.sym("u", self.inputs, length)
        mean = casadi.SX.sym("m", self.order)
        information = casadi.SX.sym("i", self.order, self.order)

        cost = casadi.bilin(information, x[:, 0] - mean) / 2
        constraints = []
        for k in range(length):
            cost += _cost(self.sensor, y[:, k] - self.h(x[:, k], u[:, k])[0])
            if self.noises:
                cost += _cost(self.process, w[:, k])
            if k + 1 < length:
                miss = x[:, k + 1] - self.f(x[:, k], u[:, k], w[:, k])[0]
                constraints += [miss] if self.noises else []
                cost += 0 if self.noises else _cost(self.process, miss)

        data = casadi.vertcat(mean, casadi.vec(information), casadi.vec(y), casadi.vec(u))
        problem = {"x": casadi.vec(path), "p": data, "f": cost, "g": casadi.vertcat(*constraints)}
        plugin, options = _settings(self.method, self.tolerance, problem["g"].numel())
        return casadi.nlpsol("window", plugin, problem, {"print_time": False, "calc_lam_p": False, **options})


def _settings(method: str, tolerance: float, constraints: int) -> tuple[str, dict]:
    """Name CasADi's plugin for a method, and give the options that make it silent and quick from a good start."""
    interior_point = {"print_level": 0, "tol": tolerance, "mu_init": 1e-6}
    if method == "IPOPT":
        warm = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6}
        return "ipopt", {"ipopt": {**interior_point, **warm, "sb": "yes", "bound_relax_factor": 0.0}}
    if method == "Fatrop":
        structure = {"structure_detection": "auto", "equality": [True] * constraints} if constraints else {}
        return "fatrop", {**structure, "fatrop": {**interior_point, "bound_push": 1e-6}}
    silent = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False}
    silent_sqp = {"print_header": False, "print_iteration": False, "print_status": False, "show_eval_warnings": False}
    return "sqpmethod", {
        "qpsol": "qrqp",
        "qpsol_options": silent,
        "tol_pr": tolerance,
        "tol_du": tolerance,
        **silent_sqp,
    }


def _blocks(noises: list[Noise]) -> list[slice]:
    ends = np.cumsum([len(noise.scale) for noise in noises]).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def _cost(noises: list[Noise], e: casadi.SX) -> casadi.SX:
    return sum(noise.cost(e[block]) for noise, block in zip(noises, _blocks(noises), strict=True))


def _covariance(noises: list[Noise], e: np.ndarray) -> np.ndarray:
    covariance = np.zeros((len(e), len(e)))
    for noise, block in zip(noises, _blocks(noises), strict=True):
        covariance[block, block] = noise.covariance(e[block])
    return covariance
