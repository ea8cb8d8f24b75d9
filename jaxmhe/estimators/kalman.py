"""The Kalman filter."""

from typing import ClassVar

from jaxtyping import Array, Float

from jaxmhe.checks import Numbers
from jaxmhe.estimators.base import checked_prior
from jaxmhe.estimators.recursive import RecursiveEstimator
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian


class KalmanFilter(RecursiveEstimator):
    """The Kalman filter, with the process noise Ωe correlated to the measurement noise e, and exact in gaps.

    It takes the noise to be Gaussian with the model's σ. `prior` is the covariance of the first state about `x0`;
    None is an exact diffuse start.
    """

    model: ARMAX
    prior: Float[Array, "..."] | None

    _kalman: ClassVar[bool] = True

    def __init__(self, model: ARMAX, prior: Numbers | None = None) -> None:
        self.model = model
        self.prior = checked_prior(prior, model)

    @property
    def _noise(self) -> Gaussian:
        return Gaussian(self.model.noise.sigma)
