"""The paper's two models."""

import numpy as np

import jaxmhe


def example1() -> jaxmhe.ARMAX:
    return jaxmhe.ARMAX(np.poly([-0.855] * 5), [0, 0.1], np.poly([-0.8] * 5), jaxmhe.StudentT(3, 0.5))


def example2() -> jaxmhe.ARMAX:
    """Example 3 uses it too."""
    return jaxmhe.ARMAX([1, -0.9], [0, 1], [1, -0.85], jaxmhe.StudentT(3, 1))


def regressors(model: jaxmhe.ARMAX, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's O, and Φ^(N−1)."""
    powers = [np.linalg.matrix_power(np.asarray(model.observer_transition), i) for i in range(horizon)]
    return np.array([power[0] for power in powers]), powers[-1]
