"""The paper's models, and plain NumPy forms of its estimators that share no code with the package."""

import itertools
import resource
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxmhe


def example1(noise=None):
    noise = noise or jaxmhe.StudentT(3, 0.5)
    return jaxmhe.ARMAX(np.poly([-0.855] * 5), [0, 0.1], np.poly([-0.8] * 5), noise)


def example2(noise=None):
    return jaxmhe.ARMAX([1, -0.9], [0, 1], [1, -0.85], noise or jaxmhe.StudentT(3, 1))


def plant(noise=None):
    """Second order, with two inputs, feedthrough and an operating point."""
    b = [[0.3, 1, 0.4], [0, 0, -0.7]]
    return jaxmhe.ARMAX([1, -1.2, 0.5], b, [1, -0.4, 0.2], noise or jaxmhe.StudentT(4, 0.3), 20.0, [1.0, -2.0])


def record(model, steps=40, seed=0, **faults):
    """y and a white u."""
    u = np.random.default_rng(seed).normal(size=(steps, model.inputs)) + np.asarray(model.u_offset)
    return np.array(jaxmhe.simulate(model, u, key=jax.random.key(seed), **faults).y), u


def with_gaps(y):
    """Gaps first, last, short, and longer than a horizon of 6."""
    y = y.copy()
    y[[0, 1, 9, 12, 13, *range(20, 29), -1]] = np.nan
    return y


def matrices(model):
    """Φₐ, Γ, Ω, D and Φ."""
    b = np.zeros((0, 1)) if model.b is None else np.atleast_2d(model.b)
    n = max(len(model.a), len(model.c), b.shape[1], 2) - 1
    a, c = (np.pad(np.asarray(p, float), (0, n + 1 - len(p))) for p in (model.a, model.c))
    b = np.pad(b, ((0, 0), (0, n + 1 - b.shape[1])))
    transition, observer = np.eye(n, k=1), np.eye(n, k=1)
    transition[:, 0], observer[:, 0] = -a[1:], -c[1:]
    return transition, b[:, 1:].T - np.outer(a[1:], b[:, 0]), c[1:] - a[1:], b[:, 0], observer


class Observed(NamedTuple):
    states: np.ndarray
    residuals: np.ndarray
    level: np.ndarray  # the part of y that comes from the offset and the feedthrough
    rows: np.ndarray  # P Hᵀ
    scales: np.ndarray


def observe(model, y, u=None, x0=None, scale=None):
    """The textbook Kalman predictor for a noise that both drives and is measured, from a known state."""
    transition, gamma, omega, feedthrough, _ = matrices(model)
    u = np.zeros((len(y), 0)) if u is None else np.asarray(u).reshape(len(y), -1) - np.asarray(model.u_offset)
    scales = np.ones(len(y)) if scale is None else np.nan_to_num(scale, nan=1)
    level = float(model.y_offset) + u @ feedthrough
    s = np.zeros(len(omega)) if x0 is None else np.asarray(x0, float)
    p = np.zeros_like(transition)
    states, rows = [], []
    for value, inputs, size in zip(np.asarray(y) - level, u, scales, strict=True):
        states.append(s)
        rows.append(p[0])
        variance = p[0, 0] + size**2
        gain = 0 * omega if np.isnan(value) else (transition @ p[0] + omega * size**2) / variance
        s = transition @ s + gamma @ inputs + gain * np.nan_to_num(value - s[0])
        p = transition @ p @ transition.T + size**2 * np.outer(omega, omega) - variance * np.outer(gain, gain)
        p = (p + p.T) / 2
    states = np.array(states)
    return Observed(states, np.asarray(y) - level - states[:, 0], level, np.array(rows), scales)


def _error_transition(model_matrices, residual, row, scale):
    transition, *_, phi = model_matrices
    if np.isnan(residual):
        return transition
    return phi - np.outer(phi @ row / (row[0] + scale**2), np.eye(len(phi))[0])


def window(model, residuals):
    """O and the residuals of a window without gaps, and the matrix that carries d to its last sample."""
    *_, phi = matrices(model)
    powers = [np.linalg.matrix_power(phi, k) for k in range(len(residuals))]
    return np.array(powers)[:, 0], residuals, powers[-1]


class Regression(NamedTuple):
    """One window, with each row and residual divided by its spread."""

    rows: np.ndarray
    residuals: np.ndarray
    measured: np.ndarray  # the other rows are stand-ins, or 0
    spreads: np.ndarray
    state: Callable  # of d
    prediction: Callable  # of the next output's deviation from the observer's


def regressions(model, y, u, horizon, prior=None, x0=None, scale=None, followed=lambda r: r):
    """Each sample's window, with gaps as `docs/paper.md` has them. `followed` is how far the method follows r."""
    model_matrices = matrices(model)
    states, residuals, _, unseen, scales = observe(model, y, u, x0, scale)
    sigma = float(model.noise.sigma)
    usual_variance = sigma**2 * sum((2 / float(model.noise.nu)) ** power for power in range(5))
    horizon = horizon or len(y)

    measured = ~np.isnan(residuals)
    effect = np.abs(unseen).max(1) / scales**2 * np.maximum(np.abs(residuals) / (4 * sigma * scales), 1)
    in_window = np.where(measured & (np.arange(len(y)) >= horizon), np.clip(1000 * effect - 1, 0, 1), 1)
    rows_in_window = in_window[:, None] * unseen
    spreads = np.sqrt(rows_in_window[:, 0] + scales**2)

    mismatch = 0
    for k in range(len(y)):
        times = np.arange(max(0, k + 1 - horizon), k + 1)
        if measured[max(k - 1, 0) : k + 1].any():
            sizes = followed(residuals[times] / spreads[times]) ** 2 / usual_variance
            mismatch = np.nansum(sizes) / max(measured[times].sum(), 1)
        weights = np.where(measured[times], 1, (k >= horizon) / np.sqrt(1 + mismatch)) / spreads[times]

        power, rows = np.eye(states.shape[1]), []
        for place, j in enumerate(times):
            rows.append(weights[place] * power[0])
            if j < k and (prior is not None or weights[: place + 1].any()):
                power = _error_transition(model_matrices, residuals[j], rows_in_window[j], scales[j]) @ power

        def state(d, k=k, power=power):
            gain = unseen[k] / (unseen[k, 0] + scales[k] ** 2)
            return states[k] + power @ d + gain * np.nan_to_num(residuals[k] - power[0] @ d)

        def prediction(d, k=k, power=power):
            return (_error_transition(model_matrices, residuals[k], unseen[k], scales[k]) @ power @ d)[0]

        values = weights * np.nan_to_num(residuals[times])
        yield Regression(np.array(rows), values, measured[times], spreads[times], state, prediction)


def theorem1(model, y, u, horizon, prior=None, x0=None, gaussian=False, scale=None):
    """The influence-function estimates of x and y, and the predictions."""
    states, _, level, *_ = observe(model, y, u, x0, scale)
    nu, sigma = np.inf if gaussian else float(model.noise.nu), float(model.noise.sigma)
    rho = 1 / sigma**2 if np.isinf(nu) else (nu + 1) / ((nu + 3) * sigma**2)

    def psi(r):
        return r / sigma**2 if np.isinf(nu) else (nu + 1) * r / (nu * sigma**2 + r**2)

    x, prediction = states.copy(), states[:, 0] + level
    for k, one in enumerate(regressions(model, y, u, horizon, prior, x0, scale, lambda r: psi(r) / rho)):
        if prior is None:
            d = np.linalg.pinv(one.rows, rcond=1e-11) @ psi(one.residuals) / rho
        else:
            covariance = prior if np.ndim(prior) == 2 else np.eye(x.shape[1]) * prior
            information = rho * one.rows.T @ one.rows + np.linalg.inv(covariance)
            d = np.linalg.solve(information, one.rows.T @ psi(one.residuals))
        x[k] = one.state(d)
        if k + 1 < len(y):
            prediction[k + 1] += one.prediction(d)
    return x, x[:, 0] + level, prediction


def brute_force(rows, windows, nu, sigma):
    """The lowest Σ (ν+1)/2 log(1 + e²/νσ²) of each window, by reweighted least squares from its best exact fits."""
    basis = np.linalg.qr(rows)[0]

    def cost(errors):
        return (nu + 1) / 2 * np.log1p(errors**2 / (nu * sigma**2)).sum(-1)

    subsets = map(list, itertools.combinations(range(len(basis)), basis.shape[1]))
    fits = [np.linalg.solve(basis[s], windows[:, s].T).T for s in subsets if np.linalg.cond(basis[s]) < 1e9]
    errors = windows - np.array(fits) @ basis.T
    errors = np.take_along_axis(errors, np.argsort(cost(errors), 0)[:24, :, None], 0)
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    for _ in range(40):
        weights = 1 / (nu * sigma**2 + errors**2)
        normal = (weights @ products).reshape(*errors.shape[:2], basis.shape[1], -1)
        errors = errors - np.linalg.solve(normal, ((weights * errors) @ basis)[..., None])[..., 0] @ basis.T
    return cost(errors).min(0)


def peak_bytes():
    """This process's peak memory. Linux's `ru_maxrss` would include the parent's."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
