"""The Kalman filter and smoother, for any model."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.baselines.armax_kalman import ArmaxKalman
from jaxmhe.baselines.general_kalman import GeneralKalman
from jaxmhe.estimators.algorithm import Algorithm
from jaxmhe.estimators.base import BuiltInEstimator, smoothed
from jaxmhe.estimators.estimate import Estimate, EstimateWithCovariance
from jaxmhe.estimators.methods import method
from jaxmhe.models.noise import as_gaussian
from jaxmhe.models.observability import warn_if_hidden
from jaxmhe.models.protocol import Model, require_model
from jaxmhe.models.separate_noises import require_state_space


class KalmanFilter(BuiltInEstimator[Estimate]):
    """The Kalman filter, exact in gaps. It takes each noise to be Gaussian with the model's σ.

    Its error bars allow for the noise that the model really has. For a nonlinear model it is the extended Kalman
    filter, which linearises h at each prediction and f at each estimate.

    Args:
        model: Any model.
        prior: The covariance of the first state about `x0`: one variance, one for each state, or a matrix. For an ARMAX
            model None is an exact diffuse start, and for a state-space model a very wide prior.
        gate: A state-space model's reading is skipped if it is more than so many standard deviations from its
            prediction. Its `sensor_weight` is then 0.
    """

    model: Model
    prior: Float[Array, "..."] | None
    gate: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    def __init__(self, model: Model, prior: Numbers | None = None, gate: Numbers | None = None) -> None:
        self.model = (
            require_model(model) if gate is None else require_state_space(model, "A gate", "FaultTolerantFilter")
        )
        self.gate = None if gate is None else checks.positive(gate, "gate", infinite=True)
        self.prior = None if prior is None else checks.covariance(prior, "prior", model.order)
        warn_if_hidden(model)

    @method
    def smooth(
        self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None, *, scale: Numbers | None = None
    ) -> EstimateWithCovariance:
        """Estimate every sample from the whole record.

        Args:
            y: The measurements, as for `filter`.
            u: The inputs.
            x0: The expected first state.
            scale: A factor on σ for each sample, or for each entry of `y`.

        Returns:
            The estimates, with their `covariance`. `prediction` and `residual` stay those of `filter`.
        """
        return smoothed(self, y, u, x0, scale)  # pyright: ignore[reportReturnType]

    @property
    def _algorithm(self) -> Algorithm:
        if self.model.is_innovation_form:
            return ArmaxKalman(self.model, self.prior, as_gaussian(self.model.sensor_noise))  # pyright: ignore[reportArgumentType]
        return GeneralKalman(self.model, self.prior, self.gate)
