"""The moving-horizon estimator of a state-space model."""

import warnings
from typing import ClassVar

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.estimators.base import BuiltInEstimator, smoothed
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.estimators.methods import method
from jaxmhe.models.bounds import Bounds, checked_bounds, nearest_within, require_within
from jaxmhe.models.observability import warn_if_hidden
from jaxmhe.models.separate_noises import StateSpaceModel, require_state_space
from jaxmhe.trajectory.moving import MovingTrajectory


class StateSpaceMHE(BuiltInEstimator[StateSpaceEstimate]):
    """The most likely trajectory over the last `horizon` samples, by damped Newton steps.

    Samples that have left the window live on in an arrival cost, so for a linear Gaussian model this is the Kalman
    filter. If it has set aside all readings for longer than the horizon, it widens its belief and finds the plant
    again.

    Args:
        model: A `StateSpace` or a `NonlinearStateSpace`.
        horizon: The window's length N.
        prior: The covariance of the first state about `x0`: one variance, one for each state, or a matrix.
        bounds: (lower, upper), each one number or one for each state; None or an infinity is no bound. They hold over
            the whole window. Where they cannot be met, `converged` is false and the estimate is clipped to them.
        restarts: Whether to try other explanations of the window too. The cost is not convex.
        max_steps: The most Newton steps of each descent. 1 is the approximate estimator, which has no loop: it
            takes one Gauss–Newton step for each sample, clips it to the bounds, and never reports `converged`.
    """

    model: StateSpaceModel
    horizon: int = eqx.field(static=True)
    prior: Float[Array, "..."]
    bounds: Bounds | None
    restarts: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    _own_step_takes_scale: ClassVar[bool] = True

    def __init__(
        self,
        model: StateSpaceModel,
        horizon: int,
        prior: Numbers,
        bounds: tuple[Numbers, Numbers] | None = None,
        restarts: bool = True,
        max_steps: int = 200,
    ) -> None:
        require_state_space(model, "StateSpaceMHE", "ExactMHE")
        if prior is None:
            raise ValueError("StateSpaceMHE needs a prior, the covariance of the first state. A large one says little.")
        self.model = model
        self.horizon = limits.count(horizon, "horizon", 1, limits.MAX_HORIZON)
        self.prior = checks.covariance(prior, "prior", model.order)
        self.bounds = None if bounds is None else checked_bounds(bounds, model.order)
        self.restarts = bool(restarts)
        self.max_steps = limits.count(max_steps, "max_steps", 1, 10**6)
        warn_if_hidden(model)
        for name in model.equations.noise_parameters:
            warnings.warn(
                f"g depends on {name!r}, which is a state. The most likely trajectory favours a larger G, so its "
                "estimate will be biased. Learn the size of a noise with fit_noise or train.",
                RuntimeWarning,
                stacklevel=3,
            )

    @method
    def smooth(
        self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None, *, scale: Numbers | None = None
    ) -> StateSpaceEstimate:
        """Estimate every sample from the whole record, in a time that is linear in its length.

        Args:
            y: The measurements, as for `filter`.
            u: The inputs.
            x0: The expected first state.
            scale: A factor on σ for each sample, or for each entry of `y`.

        Returns:
            The estimates. `prediction`, `residual` and `log_density` stay those of `filter`.
        """
        return smoothed(self, y, u, x0, scale)  # pyright: ignore[reportReturnType]

    @property
    def _algorithm(self) -> MovingTrajectory:
        return MovingTrajectory(self.model, self.prior, self.bounds, self.horizon, self.restarts, self.max_steps)

    def _initial_state(self, x0: Numbers | None, dtype: DTypeLike) -> Float[Array, " state"]:
        start = super()._initial_state(x0, dtype)
        if self.bounds is None:
            return start
        return nearest_within(start, self.bounds) if x0 is None else require_within(start, self.bounds)
