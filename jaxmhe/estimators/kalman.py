"""The Kalman filter."""

from typing import Any

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.checks import Numbers
from jaxmhe.estimators.base import Correction, Corrections, Estimator, checked_prior
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.growing import Recursion, gaussian_draws
from jaxmhe.estimators.state import Memory
from jaxmhe.model import ARMAX


class KalmanFilter(Estimator[Estimate]):
    """The Kalman filter, with the process noise Ωe correlated to the measurement noise e, and exact in gaps.

    It takes the noise to be Gaussian with the model's σ. `prior` is the covariance of the first state about `x0`;
    None is an exact diffuse start.
    """

    model: ARMAX
    prior: Float[Array, "..."] | None

    def __init__(self, model: ARMAX, prior: Numbers | None = None) -> None:
        self.model = model
        self.prior = checked_prior(prior, model)

    @property
    def _recursion(self) -> Recursion:
        return Recursion(self.model, self.prior, self.model.noise.sigma**2, kalman=True)

    def _start(self) -> Memory:
        return self._recursion.start_live()

    def _correct(self, constants: Any, memory: Memory, residual: Array, observed: Array) -> tuple[Memory, Correction]:
        return self._recursion.correct(memory, residual, observed)

    def _corrections(self, residuals: Float[Array, " time"], observed: Bool[Array, " time"] | None) -> Corrections:
        return self._recursion.corrections(residuals, observed)

    def _draw_errors(self, memory: Memory, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        return gaussian_draws(memory["covariance"], key, count)
