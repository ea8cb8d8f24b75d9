"""The paper's two models, and data from them."""

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.signal import lfilter

import jaxmhe


def example1() -> jaxmhe.ARMAX:
    return jaxmhe.ARMAX(np.poly([-0.855] * 5), [0, 0.1], np.poly([-0.8] * 5), jaxmhe.StudentT(3, 0.5))


def example2() -> jaxmhe.ARMAX:
    """Example 3 uses it too."""
    return jaxmhe.ARMAX([1, -0.9], [0, 1], [1, -0.85], jaxmhe.StudentT(3, 1))


def record(model: jaxmhe.ARMAX, shape: int | tuple[int, ...], outliers: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Simulate y and a white u, with time on the last axis. A share `outliers` of the noise is off by 20σ."""
    random = np.random.default_rng(0)
    u = random.normal(size=shape)
    outlier_sizes = random.choice([-20, 20], shape)
    gross_errors = np.where(random.random(shape) < outliers, outlier_sizes, 0)
    e = float(model.noise.sigma) * (random.standard_t(float(model.noise.nu), shape) + gross_errors)
    return np.asarray(lfilter(model.b, model.a, u) + lfilter(model.c, model.a, e)), u


def regressors(model: jaxmhe.ARMAX, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the paper's O, and Φ^(N−1)."""
    powers = [np.linalg.matrix_power(np.asarray(model.observer_transition), i) for i in range(horizon)]
    return np.array([power[0] for power in powers]), powers[-1]


def estimated_output(
    estimator: jaxmhe.Estimator, y: Float[Array, "*runs time"], u: Float[Array, "*runs time"]
) -> Float[Array, "*runs time"]:
    """Filter one record or a batch, and keep only ŷ. Under `jax.jit` the other fields are then never computed."""
    run_filter = estimator.filter if y.ndim == 1 else jax.vmap(estimator.filter)
    return run_filter(y, u).y


def random_model(seed: int, c_radii: tuple[float, float]) -> jaxmhe.ARMAX:
    """Draw a model of order 2, with σ = 1 and ν = 3. The sizes of C's roots lie between `c_radii`."""
    random = np.random.default_rng(seed)

    def polynomial(radii: tuple[float, float]) -> np.ndarray:
        sizes = random.uniform(*radii, 2)
        if random.random() < 0.5:
            return np.poly(sizes * [1, random.choice([-1, 1])])
        return np.poly(sizes[0] * np.exp([1j, -1j] * random.uniform(0.1, 1.5, 1))).real

    return jaxmhe.ARMAX(
        polynomial((0.5, 0.95)), [0, 1, random.uniform(-0.5, 0.5)], polynomial(c_radii), example2().noise
    )


def square_wave(steps: int) -> np.ndarray:
    """An input of ±1 that may switch every 10 samples."""
    return np.random.default_rng(0).choice([-1.0, 1.0], steps // 10 + 1).repeat(10)[:steps]
