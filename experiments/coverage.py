"""How often the truth lies within 1.96 `std` of the estimate. For a Gaussian error that would be 95%."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxmhe
from experiments import gaps, report
from jaxmhe import StudentT

RUNS = 100
STEPS = 300
SETTLING = 50
HORIZON = 10
ROUNDING = 1e-6  # in σ; an estimate that is exact but for this counts as covered, and is left out

# All have the second order, so that they share their programs.
POLYNOMIALS = {
    "C close to A": ([1, -0.95, 0], [1, -0.85, 0]),
    "autoregressive": ([1, -1.7, 0.72], [1, 0, 0]),
    "ringing, C far from A": ([1, -1.6, 0.8], [1, 1.2, 0.5]),
    "integrating": ([1, -1.5, 0.5], [1, -0.4, -0.3]),
}
ARMAX_ESTIMATORS: dict[str, Callable[[jaxmhe.ARMAX], jaxmhe.Estimator]] = {
    "IF": lambda model: jaxmhe.InfluenceMHE(model, HORIZON),
    "exact": lambda model: jaxmhe.ExactMHE(model, HORIZON),
    "least squares": lambda model: jaxmhe.LeastSquaresMHE(model, HORIZON),
    "IF, growing memory": lambda model: jaxmhe.InfluenceMHE(model, None),
    "Kalman": jaxmhe.KalmanFilter,
    "fault-tolerant": lambda model: jaxmhe.FaultTolerantFilter(model, 0.0, 0.0, 20.0),
    "200 particles": lambda model: jaxmhe.ParticleFilter(model, 200, 1.0, jax.random.key(0)),
}
# A, C, and the σ of each process noise. The sensor has σ = 1.
PLANTS = {
    "constant velocity": ([[1, 1], [0, 1]], [1, 0], (0.1, 0.1)),
    "agile": ([[1, 1], [0, 1]], [1, 0], (1, 2)),
    "tank": ([[0.9, 0.1], [0, 1]], [1, 0], (0.04, 0.2)),
    "oscillator": ([[0.9, 0.4], [-0.4, 0.9]], [1, 0], (0.3, 0.3)),
    "drift and ripple": ([[0.99, 0], [0, 0.7]], [1, 1], (0.05, 0.5)),
}
STATE_SPACE_ESTIMATORS: dict[str, Callable[[jaxmhe.StateSpace, jax.Array], jaxmhe.Estimate]] = {
    "StateSpaceMHE": lambda model, y: jaxmhe.StateSpaceMHE(model, HORIZON, 0.01).filter(y),
    "StateSpaceMHE, smooth": lambda model, y: jaxmhe.StateSpaceMHE(model, HORIZON, 0.01).smooth(y),
    "Kalman": lambda model, y: jaxmhe.KalmanFilter(model, 0.01).filter(y),
    "Kalman, smooth": lambda model, y: jaxmhe.KalmanFilter(model, 0.01).smooth(y),
}


@jax.jit
def _outputs(estimator: jaxmhe.Estimator, y: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    estimate = jax.vmap(estimator.filter)(y)
    return estimate.y, estimate.std


def armax_shares(name: str, runs: int = RUNS) -> np.ndarray:
    """Give a row for each case: the coverage at all samples, in a gap, and at the first sample after one."""
    random = np.random.default_rng(0)
    shares = []
    for (a, c), nu, pattern in itertools.product(POLYNOMIALS.values(), (np.inf, 3), gaps.PATTERNS.values()):
        model = jaxmhe.ARMAX(a, None, c, StudentT(nu, 1))
        y, signal = gaps.simulated(model, random, (runs, STEPS + 1))
        is_missing = np.stack([pattern(random, STEPS + 1) for _ in y])
        estimate, std = map(np.asarray, _outputs(ARMAX_ESTIMATORS[name](model), np.where(is_missing, np.nan, y)))
        error = np.abs(estimate - signal)
        counts = (np.arange(STEPS + 1) >= SETTLING) & (np.maximum(error, std) > ROUNDING)
        is_just_after = np.roll(is_missing, 1, 1) & ~is_missing
        shares.append([(error <= 1.96 * std)[counts & when].mean() for when in (True, is_missing, is_just_after)])
    return np.array(shares)


def state_space_shares(name: str, runs: int = RUNS) -> np.ndarray:
    """Give a row for each state of each case, with the same columns."""

    @jax.jit
    def covered(model: jaxmhe.StateSpace, keys: jax.Array, is_missing: jax.Array) -> jax.Array:
        def of_run(key: jax.Array, is_missing: jax.Array) -> jax.Array:
            run = jaxmhe.simulate(model, steps=STEPS + 1, key=key)
            estimate = STATE_SPACE_ESTIMATORS[name](model, jnp.where(is_missing[:, None], jnp.nan, run.y))
            return jnp.abs(estimate.x - run.x) <= 1.96 * jnp.sqrt(jnp.diagonal(estimate.covariance, 0, 1, 2))  # pyright: ignore

        return jax.vmap(of_run)(keys, is_missing)

    random = np.random.default_rng(0)
    keys = jax.random.split(jax.random.key(0), runs)
    shares = []
    for (a, c, sigmas), nu, rate in itertools.product(PLANTS.values(), (2, 3, 4), (0.02, 0.3)):
        process = [StudentT(nu, sigma) for sigma in sigmas]
        model = jaxmhe.StateSpace(a, None, c, process=process, sensor=StudentT(nu, 1))
        is_missing = random.random((runs, STEPS + 1)) < rate
        is_covered = np.asarray(covered(model, keys, is_missing))
        counts = np.broadcast_to(np.arange(STEPS + 1) >= SETTLING, is_missing.shape)
        is_just_after = np.roll(is_missing, 1, 1) & ~is_missing
        shares.append([is_covered[counts & when].mean(0) for when in (True, is_missing, is_just_after)])
    return np.concatenate(shares, 1).T


def _row(kind: str, name: str, shares: np.ndarray) -> list[str]:
    cells = (f"{100 * column.mean():.1f} ({100 * column.min():.1f} to {100 * column.max():.1f})" for column in shares.T)
    return [kind, name, *cells]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = [_row("ARMAX", name, armax_shares(name, 4 * RUNS)) for name in ARMAX_ESTIMATORS]
    rows += [_row("state space", name, state_space_shares(name)) for name in STATE_SPACE_ESTIMATORS]
    header = ["model", "estimator", "all samples", "in a gap", "just after one"]
    report.table("coverage", "Percent within 1.96 std: the mean, and the range over the cases", header, rows)


if __name__ == "__main__":
    main()
