"""How much gaps cost the ARMAX estimators, on random models: `python -m experiments.gaps`.

The yardstick is the root of the summed squares of two errors: the Kalman filter's with the gaps, and the estimator's
own on complete data.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.signal import lfilter

import jaxmhe
from experiments import report

STEPS = 2000
SETTLING = 100
HORIZON = 12

PATTERNS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "2% at random": lambda random, steps: random.random(steps) < 0.02,
    "30% at random": lambda random, steps: random.random(steps) < 0.3,
    "every second": lambda _, steps: np.arange(steps) % 2 == 1,
    "25 in a row": lambda _, steps: np.arange(steps) % 100 >= 75,
}
KINDS = {"IF": jaxmhe.InfluenceMHE, "exact": jaxmhe.ExactMHE, "least squares": jaxmhe.LeastSquaresMHE}


def _roots(order: int, random: np.random.Generator) -> np.ndarray:
    count = random.integers(order // 2 + 1)
    pairs = random.uniform(0.2, 0.95, count) * np.exp(1j * random.uniform(0, np.pi, count))
    return np.r_[pairs, pairs.conj(), random.uniform(-0.95, 0.95, order - 2 * count)]


def random_model(order: int, noise: jaxmhe.StudentT, random: np.random.Generator) -> jaxmhe.ARMAX:
    """One in three has a C close to its A, and the others have an unrelated one."""
    poles = _roots(order, random)
    zeros = poles * random.uniform(0.85, 1) if random.random() < 1 / 3 else _roots(order, random)
    return jaxmhe.ARMAX(np.poly(poles).real, None, np.poly(zeros).real, noise)


def simulated(
    model: jaxmhe.ARMAX, random: np.random.Generator, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Give y and the noise-free output."""
    nu = float(model.noise.nu)
    noise = float(model.noise.sigma) * (random.normal(size=shape) if np.isinf(nu) else random.standard_t(nu, shape))
    y = np.asarray(lfilter(model.c, model.a, noise))
    return y, y - noise


def ratios(estimator: jaxmhe.Estimator, random: np.random.Generator, steps: int = STEPS) -> list[float]:
    """Give the estimator's RMS error over the yardstick, for each pattern of gaps."""
    y, signal = simulated(estimator.model, random, (steps,))

    def error(estimator: jaxmhe.Estimator, y: np.ndarray) -> float:
        return float(np.sqrt(np.mean((np.asarray(estimator.filter(y).y) - signal)[SETTLING:] ** 2)))

    own = error(estimator, y)
    kalman = jaxmhe.KalmanFilter(estimator.model)
    records = [np.where(is_missing(random, steps), np.nan, y) for is_missing in PATTERNS.values()]
    return [error(estimator, record) / np.hypot(error(kalman, record), own) for record in records]


def main(models: int = 40) -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, kind in KINDS.items():
        random = np.random.default_rng(0)
        noises = jaxmhe.StudentT(np.inf, 1), jaxmhe.StudentT(3, 1)
        plants = [random_model(order, noises[count % 2], random) for order in range(1, 6) for count in range(models)]
        table = np.array([ratios(kind(model, HORIZON), random) for model in plants])
        rows.append([name, *(f"{np.median(column):.2f} ({column.max():.2f})" for column in table.T)])
    title = f"RMS error over the yardstick in {5 * models} models: the median, and the worst"
    report.table("gaps", title, ["estimator", *PATTERNS], rows)


if __name__ == "__main__":
    main()
