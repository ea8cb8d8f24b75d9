"""How often `ExactMHE` finds the global minimum. With the word `stress`, how often it fails at all in 10⁸ windows."""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import jaxmhe
from experiments import models, report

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


def least_costs(basis: np.ndarray, windows: np.ndarray, nu: float, random: np.random.Generator) -> np.ndarray:
    """Each window's lowest Σ log(1 + e²/ν), by reweighted least squares in NumPy from fits to random subsets.

    `basis` has an orthonormal matrix for each window, with a zero row in a gap. The cheaper starts go on for longer.
    """
    order, costs = basis.shape[2], []
    for rows, window in zip(basis, windows, strict=True):
        products, present = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1), np.flatnonzero(rows.any(1))[:24]
        weights, errors = np.zeros((STARTS, len(rows))), window[None]
        ranks = random.random((STARTS, len(present))).argsort(1)
        weights[:, present] = ranks < order + np.arange(STARTS)[:, None] % 3
        for kept in [STARTS] * 3 + [60] * 6 + [8] * 30:
            normal = (weights @ products).reshape(-1, order, order) + 1e-13 * np.eye(order)
            errors = errors - np.linalg.solve(normal, ((weights * errors) @ rows)[..., None])[..., 0] @ rows.T
            cost = np.log1p(errors**2 / nu).sum(1)
            errors = errors[np.argsort(cost)[:kept]]
            weights = 1 / (nu + errors**2)
        costs.append(cost.min())
    return np.array(costs)


def _bases(model: jaxmhe.ARMAX, present: np.ndarray) -> np.ndarray:
    """A deviation moves by Φ after a measurement, and by Φₐ after a gap."""
    moves = np.array([model.transition, model.observer_transition])
    power, rows = np.tile(np.eye(model.order), (len(present), 1, 1)), []
    for seen in present.T:
        rows.append(power[:, 0] * seen[:, None])
        power = moves[seen.astype(int)] @ power
    return np.linalg.qr(np.stack(rows, 1))[0] * present[..., None]


def share_found(case: Case, windows: int, seed: int = 0) -> float:
    """Of windows that do not overlap, for Example 1's polynomials, the share where no start does better."""
    random, example, size = np.random.default_rng(seed), models.example1(), windows * case.horizon
    model = jaxmhe.ARMAX(example.a, None, example.c, jaxmhe.StudentT(case.nu, 1))
    y = np.where(random.random(size) < case.gap_rate, np.nan, lfilter(model.c, model.a, case.noise(random, size)))
    residuals = np.asarray(jaxmhe.observer_residuals(model, y)).reshape(windows, -1)
    found = np.asarray(jaxmhe.ExactMHE(model, case.horizon).filter(y).cost)[case.horizon - 1 :: case.horizon]
    present = ~np.isnan(residuals)
    best = (case.nu + 1) / 2 * least_costs(_bases(model, present), np.nan_to_num(residuals), case.nu, random)
    return float(np.mean(found < best - present.sum(1) * stats.t.logpdf(0, case.nu) + 1e-6))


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
    random, shapes = np.random.default_rng(0), [(1, 3), (2, 6), (3, 10), (4, 20), (5, 12)]
    counts = {name: np.zeros(3, int) for name in noises}
    for (order, horizon), (name, (nu, noise)), record in itertools.product(shapes, noises.items(), range(records)):
        model = _random_model(order, nu, random)
        y = np.asarray(lfilter(model.c, model.a, float(model.noise.sigma) * noise(random, length)))
        y[random.random(length) < 0.02 * (record % 5 == 0)] = np.nan
        found = jaxmhe.ExactMHE(model, horizon).filter(y)
        finite = np.isfinite(found.x).all(1) & np.isfinite(found.cost)
        counts[name] += length, np.sum(~finite), np.sum(~np.asarray(found.converged))
    rows = [[name, *(f"{count:,}" for count in row)] for name, row in (*counts.items(), ("all", sum(counts.values())))]
    report.table("stress", "ExactMHE on random models", ["noise", "windows", "not finite", "not converged"], rows)


def main(windows: int = 4000) -> None:
    rows = [[case.name, f"{share_found(case, windows):.2%}"] for case in HARD + OTHERS]
    report.table("global-minimum", f"Against {STARTS} starts, in {windows:,} windows", ["case", "found"], rows)


if __name__ == "__main__":
    stress() if sys.argv[1:] == ["stress"] else main()
