"""Theorem 2's recursion, run as printed: it agrees with the stable filter until rounding error takes over."""

import jax
import numpy as np

import jaxmhe
from experiments import models, report


def printed_recursion(model: jaxmhe.ARMAX, y: np.ndarray, u: np.ndarray, horizon: int, dtype: type) -> np.ndarray:
    """ŷ from index N − 1 on, started from Theorem 1. The constants are computed in float64, then rounded."""
    phi, gamma, omega = (np.asarray(m) for m in (model.observer_transition, model.input_gain[:, 0], model.noise_gain))
    rows, power = models.regressors(model, horizon)
    gain, inverse = power @ np.linalg.inv(rows.T @ rows), np.linalg.inv(phi)
    entering, leaving, back = gain @ rows[-1], gain @ inverse[0], np.linalg.matrix_power(inverse, horizon - 1)[0]
    powers = np.array([np.linalg.matrix_power(phi, i) for i in reversed(range(horizon - 1))])
    residuals = np.asarray(jaxmhe.observer_residuals(model, y, u))
    weighted = np.asarray(model.noise.influence(residuals))
    constants = phi, gamma, omega, entering, leaving, back, (powers @ gamma).T, (powers @ omega).T
    phi, gamma, omega, entering, leaving, back, xi_u, xi_y = (part.astype(dtype) for part in constants)
    x = np.asarray(jaxmhe.InfluenceMHE(model, horizon).filter(y, u).x[horizon - 1], dtype)
    z, y, u, estimates = (weighted + y - residuals).astype(dtype), y.astype(dtype), u.astype(dtype), [x[0]]
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(horizon - 1, len(y) - 1):
            first, ahead = k - horizon + 1, phi @ x + gamma * u[k] + omega * y[k]
            oldest = z[first] - back @ (x - xi_u @ u[first:k] - xi_y @ y[first:k])
            x = ahead + entering * (z[k + 1] - ahead[0]) - leaving * oldest
            estimates.append(x[0])
    return np.array(estimates)


def departure(model: jaxmhe.ARMAX, horizon: int, dtype: type, steps: int = 300) -> np.ndarray:
    u = np.random.default_rng(0).normal(size=steps)
    y = np.asarray(jaxmhe.simulate(model, u, key=jax.random.key(0)).y)
    stable = np.asarray(jaxmhe.InfluenceMHE(model, horizon).filter(y, u).y)[horizon - 1 :]
    return np.abs(printed_recursion(model, y, u, horizon, dtype) - stable)


def main() -> None:
    rows = []
    with report.figure("divergence", 7, 4) as figure:
        ax = figure.subplots()
        examples = ("Example 1", models.example1(), 6, "C3"), ("Example 2", models.example2(), 3, "C4")
        for name, model, horizon, colour in examples:
            for dtype, dashes in ((np.float64, "-"), (np.float32, "--")):
                error = departure(model, horizon, dtype)
                k, label = np.arange(len(error)) + horizon, f"{name}, {dtype.__name__}"
                ax.semilogy(k, np.clip(error, 1e-17, 1e6), color=colour, linestyle=dashes, label=label)
                rows.append([name, dtype.__name__, int((error > 1).argmax()) + horizon])
        ax.axhline(1, color="0.6", linewidth=0.8, zorder=0)
        ax.set(xlabel="sample k", ylabel="|printed recursion − stable filter|", xlim=(0, 300), ylim=(1e-17, 1e4))
        ax.legend(loc="lower right", frameon=False)
    report.table("divergence", "Where the printed recursion's error passes 1", ["model", "precision", "k"], rows)


if __name__ == "__main__":
    main()
