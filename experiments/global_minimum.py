"""How often `ExactMHE` finds the global minimum. With the word `stress`, how often it fails at all in 10⁸ windows."""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.signal import lfilter

import jaxmhe
from experiments import models, report
from jaxmhe.armax import gaps, observer
from jaxmhe.armax.exact_window import ExactSolver
from jaxmhe.armax.minimum import minimise
from jaxmhe.armax.problem import Regression, WindowProblem
from jaxmhe.armax.unseen import Residual
from jaxmhe.estimators.sample import Sample

STARTS = 300
Noise = Callable[[np.random.Generator, int], np.ndarray]


def _student(nu: float, random: np.random.Generator, size: int) -> np.ndarray:
    return random.standard_t(nu, size)


def _gross(share: float, random: np.random.Generator, size: int) -> np.ndarray:
    """t noise with ν = 3, of which a share is off by 10 to 50σ."""
    offsets = random.choice([-1, 1], size) * random.uniform(10, 50, size)
    return random.standard_t(3, size) + offsets * (random.random(size) < share)


class Case(NamedTuple):
    name: str
    nu: float  #: of the model
    noise: Noise  #: of the data, in units of σ
    horizon: int
    gap_rate: float = 0.0


HARD = [
    Case("Cauchy noise, N = 12", 1, partial(_student, 1), 12),
    Case("25% gross outliers, N = 20", 3, partial(_gross, 0.25), 20),
    Case("Cauchy noise and 10% gaps, N = 12", 1, partial(_student, 1), 12, 0.1),
]
OTHERS = [
    Case("t noise, N = 12", 3, partial(_student, 3), 12),
    Case("10% gross outliers, N = 12", 3, partial(_gross, 0.1), 12),
    Case("20% gross outliers, N = 60", 3, partial(_gross, 0.2), 60),
]


def _least_cost(basis: np.ndarray, window: np.ndarray, nu: float, random: np.random.Generator) -> float:
    """Find the window's lowest Σ log(1 + e²/ν), by reweighted least squares in NumPy from fits to random subsets.

    `basis` is orthonormal. The starts with the lowest costs go on for longer.
    """
    order = basis.shape[1]
    outer_products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    candidates = np.flatnonzero(basis.any(1))[:24]
    ranks = random.random((STARTS, len(candidates))).argsort(1)
    subset_sizes = order + np.arange(STARTS) % 3
    weights = np.zeros((STARTS, len(basis)))
    weights[:, candidates] = ranks < subset_sizes[:, None]

    errors = window[None]
    for survivors in [STARTS] * 3 + [60] * 6 + [8] * 30:
        normal_matrices = (weights @ outer_products).reshape(-1, order, order) + 1e-13 * np.eye(order)
        right_sides = (weights * errors) @ basis
        steps = np.linalg.solve(normal_matrices, right_sides[..., None])[..., 0]
        errors = errors - steps @ basis.T
        costs = np.log1p(errors**2 / nu).sum(1)
        errors = errors[np.argsort(costs)[:survivors]]
        weights = 1 / (nu + errors**2)
    return costs.min()


@partial(jax.jit, static_argnums=2)
def _windows_near_gaps(model: jaxmhe.ARMAX, y: jax.Array, horizon: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Give the basis, the residuals and the lowest cost found of windows that do not overlap.

    An estimate's `cost` leaves out the stand-ins for missing samples, so this calls the solver itself.
    """
    solver = ExactSolver(model, None, restarts=True, max_steps=200)
    start = observer.Observer.at(model, jnp.zeros(model.order))
    residuals = observer.observe(model, Sample(y, jnp.zeros((len(y), 0))), start).residuals

    def solve(residuals: Residual) -> tuple[jax.Array, jax.Array, jax.Array]:
        mismatch = gaps.mismatch(solver.sizes(residuals), residuals.observed)
        pattern = gaps.pattern(model, gaps.ResidualWindow(residuals, jnp.int32(horizon + 1), mismatch), has_prior=False)
        design = solver.design(pattern)
        problem = WindowProblem(Regression.of(design, model.noise, has_prior=False), residuals.value * pattern.weights)
        first = design.basis.T @ model.noise.influence(problem.residuals)
        minimum = minimise(problem, first, jnp.asarray(True), solver.restarts, solver.max_steps)
        return design.basis, problem.residuals, minimum.cost

    return jax.lax.map(solve, jax.tree.map(lambda leaf: leaf.reshape(-1, horizon, *leaf.shape[1:]), residuals))


def _complete_windows(model: jaxmhe.ARMAX, y: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for complete data, from what the estimator reports."""
    residuals = np.asarray(jaxmhe.observer_residuals(model, y)).reshape(-1, horizon)
    basis, _ = np.linalg.qr(models.regressors(model, horizon)[0])
    costs = np.asarray(jaxmhe.ExactMHE(model, horizon).filter(y).cost)[horizon - 1 :: horizon]
    constant = horizon * stats.t.logpdf(0, float(model.noise.nu))
    return np.broadcast_to(basis, (len(residuals), *basis.shape)), residuals, costs + constant


def share_found(case: Case, windows: int, seed: int = 0) -> float:
    """Give the share of windows in which no other start does better. They do not overlap, and have Example 1's A, C."""
    random = np.random.default_rng(seed)
    example = models.example1()
    model = jaxmhe.ARMAX(example.a, None, example.c, jaxmhe.StudentT(case.nu, 1))
    samples = windows * case.horizon
    is_gap = random.random(samples) < case.gap_rate
    y = np.where(is_gap, np.nan, lfilter(model.c, model.a, case.noise(random, samples)))
    bases, residuals, costs = map(
        np.asarray, (_windows_near_gaps if case.gap_rate else _complete_windows)(model, y, case.horizon)
    )
    least_sums = np.array([_least_cost(*window, case.nu, random) for window in zip(bases, residuals, strict=True)])
    return float(np.mean(costs < (case.nu + 1) / 2 * least_sums + 1e-6))


def _random_model(order: int, nu: float, random: np.random.Generator) -> jaxmhe.ARMAX:
    def polynomial() -> np.ndarray:
        pairs = random.uniform(0.2, 0.97, order // 2) * np.exp(1j * random.uniform(0, np.pi, order // 2))
        return np.poly(np.r_[pairs, pairs.conj(), random.uniform(-0.97, 0.97, order % 2)]).real

    return jaxmhe.ARMAX(polynomial(), None, polynomial(), jaxmhe.StudentT(nu, 10 ** random.uniform(-3, 3)))


def stress(records: int = 40, length: int = 100_000) -> None:
    """A new model for each record, with random roots and σ. Every fifth record has 2% gaps."""
    noises = {
        "t, ν = 3": (3, partial(_student, 3)),
        "Cauchy": (1, partial(_student, 1)),
        "t, ν = 10": (10, partial(_student, 10)),
        "10% gross": (3, partial(_gross, 0.1)),
        "25% gross": (3, partial(_gross, 0.25)),
    }
    random = np.random.default_rng(0)
    shapes = [(1, 3), (2, 6), (3, 10), (4, 20), (5, 12)]  # the order and the horizon
    counts = {name: np.zeros(4, int) for name in noises}
    for (order, horizon), (name, (nu, noise)), record in itertools.product(shapes, noises.items(), range(records)):
        model = _random_model(order, nu, random)
        y = np.asarray(lfilter(model.c, model.a, float(model.noise.sigma) * noise(random, length)))
        gap_rate = 0.02 if record % 5 == 0 else 0
        y[random.random(length) < gap_rate] = np.nan
        estimate = jaxmhe.ExactMHE(model, horizon).filter(y)
        is_finite = np.isfinite(estimate.x).all(1) & np.isfinite(estimate.cost)
        converged = np.asarray(estimate.converged)
        distance = np.abs(np.asarray(estimate.y - jaxmhe.KalmanFilter(model).filter(y).y)) / float(model.noise.sigma)
        is_silently_far = converged & (distance > 100) & (np.asarray(estimate.std) < 10 * float(model.noise.sigma))
        counts[name] += length, np.sum(~is_finite), np.sum(~converged), np.sum(is_silently_far)
    counts["all"] = sum(counts.values())
    rows = [[name, *(f"{count:,}" for count in row)] for name, row in counts.items()]
    header = ["noise", "windows", "not finite", "not converged", "over 100σ from Kalman, with std under 10σ"]
    report.table("stress", "ExactMHE on random models", header, rows)


def main(windows: int = 4000) -> None:
    rows = [[case.name, f"{share_found(case, windows):.2%}"] for case in HARD + OTHERS]
    report.table("global-minimum", f"Against {STARTS} starts, in {windows:,} windows", ["case", "found"], rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["stress"]:
        stress()
    else:
        main()
