"""Small plants, and plain references that share no code with the library."""

import numpy as np
from scipy import optimize, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxmhe
from jaxmhe import Gaussian, StudentT

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.1, 1.01]])
B, D = np.array([[0.5], [0.0], [0.2]]), np.array([[0.0], [0.3]])
C, G = np.array([[1.0, 0.0, 0.0], [0.2, 0.0, 1.0]]), np.array([[1.0, 0.0], [0.5, 0.0], [0.0, 1.0]])
X0, PRIOR = np.array([0.3, -0.2, 0.1]), np.array([[2.0, 0.3, 0.0], [0.3, 1.0, 0.1], [0.0, 0.1, 0.5]])
PROCESS, SENSOR = np.array([0.3, 0.1]), np.array([0.5, 0.2])


def plant(process_nu=np.inf, sensor_nu=np.inf):
    """Always with t noise, so that the tests share their programs."""
    noises = [StudentT(process_nu, s) for s in PROCESS], [StudentT(sensor_nu, s) for s in SENSOR]
    return jaxmhe.StateSpace(A, B, C, D, *noises, G, y_offset=[1, -2], u_offset=0.5)


def level(nu=3.0):
    """One wandering state, seen by two sensors."""
    return jaxmhe.StateSpace(1, None, [1, 1], process=StudentT(nu, 0.1), sensor=StudentT(nu, 1))


def gaussian_level(sigma=1.0):
    return jaxmhe.StateSpace(1, None, [1, 1], process=Gaussian(0.1), sensor=Gaussian(sigma))


def record(steps, seed=0, gaps=0.2, spikes=0.0):
    """y and u of `plant()`."""
    random, x = np.random.default_rng(seed), X0
    u, y = random.normal(size=(steps, 1)), np.empty((steps, 2))
    for k in range(steps):
        y[k] = C @ x + D @ (u[k] - 0.5) + [1, -2] + SENSOR * random.normal(size=2)
        x = A @ x + B @ (u[k] - 0.5) + G @ (PROCESS * random.normal(size=2))
    y += (random.random(y.shape) < spikes) * 8
    return np.where(random.random(y.shape) < gaps, np.nan, y), u


def by_statsmodels(y, u, scale=1.0, x0=X0, prior=PRIOR):
    smoother = KalmanSmoother(2, 3, 2)
    smoother.bind(y)
    smoother["design"], smoother["transition"], smoother["selection"] = C, A, G
    smoother["state_cov"] = np.diag(PROCESS**2)
    smoother["obs_cov"] = (np.eye(2) * (SENSOR * scale * np.ones_like(y))[:, None] ** 2).T.copy()
    smoother["state_intercept"], smoother["obs_intercept"] = B @ (u - 0.5).T, D @ (u - 0.5).T + [[1], [-2]]
    smoother.initialize_known(x0, prior)
    smoother.tolerance = 0
    return smoother.smooth()


class Window:
    """The cost of `plant()` over a record, in z = (the first state, every w)."""

    def __init__(self, y, u, process_nu=np.inf, sensor_nu=np.inf, mean=X0, covariance=PRIOR):
        self.y, self.nus = y - (u - 0.5) @ D.T - [1, -2], (process_nu, sensor_nu)
        self.mean, self.information = mean, np.linalg.inv(covariance)
        maps, offsets = [np.eye(3, 1 + 2 * len(y))], [np.zeros(3)]
        for k in range(len(y) - 1):
            maps.append(A @ maps[-1] + G @ np.eye(2, 1 + 2 * len(y), 3 + 2 * k))
            offsets.append(A @ offsets[-1] + B @ (u[k] - 0.5))
        self.maps, self.offsets = np.array(maps), np.array(offsets)

    def states(self, z):
        return self.maps @ z + self.offsets

    def errors(self, z):
        return z[3:].reshape(-1, 2), self.y - self.states(z) @ C.T

    def cost(self, z):
        pairs = zip(self.errors(z), self.nus, (PROCESS, SENSOR), strict=True)
        misfit = -sum(np.nansum(stats.t.logpdf(e / sigma, nu)) for e, nu, sigma in pairs)
        return misfit + (z[:3] - self.mean) @ self.information @ (z[:3] - self.mean) / 2

    def gradient(self, z):
        pairs = zip(self.errors(z), self.nus, (PROCESS, SENSOR), strict=True)
        w, v = (np.nan_to_num((1 + 1 / nu) * e / (sigma**2 + e**2 / nu)) for e, nu, sigma in pairs)
        return np.r_[self.information @ (z[:3] - self.mean), w.ravel()] - np.einsum("ti,tij->j", v @ C, self.maps)

    def minimum(self, start):
        return optimize.minimize(self.cost, start, jac=self.gradient, method="BFGS", options={"gtol": 1e-9}).x

    def constraints(self, bounds):
        """As rows @ z >= limits."""
        rows = np.concatenate([self.maps, -self.maps]).reshape(-1, self.maps.shape[-1])
        limits = np.concatenate([bounds[0] - self.offsets, self.offsets - bounds[1]]).ravel()
        return rows[np.isfinite(limits)], limits[np.isfinite(limits)]

    def quadratic_programme(self, bounds):
        """For Gaussian noise, by Lawson and Hanson's least-distance method."""
        (rows, limits), eye = self.constraints(bounds), np.eye(self.maps.shape[-1])
        slope = self.gradient(0 * eye[0])
        hessian = np.array([self.gradient(unit) - slope for unit in eye])
        free, back = -np.linalg.solve(hessian, slope), np.linalg.inv(np.linalg.cholesky(hessian)).T
        table, target = np.c_[rows @ back, limits - rows @ free].T, np.r_[0 * slope, 1]
        residual = table @ optimize.nnls(table, target, maxiter=10**5)[0] - target
        return free - back @ residual[:-1] / residual[-1]

    def coordinates(self, states):
        return np.linalg.lstsq(self.maps.reshape(-1, self.maps.shape[-1]), (states - self.offsets).ravel())[0]
