"""The closed-form moving-horizon estimators: a fixed gain on weighted residuals (the paper's Theorem 1)."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.blocks import anywhere, on_cpu
from jaxmhe.checks import Numbers
from jaxmhe.estimators.base import Correction, Corrections, checked_prior
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.growing import Recursion, gaussian_draws
from jaxmhe.estimators.horizon import HorizonEstimator, checked_horizon
from jaxmhe.estimators.state import Memory
from jaxmhe.filtering import add_head, multiply
from jaxmhe.model import ARMAX
from jaxmhe.noise import Gaussian, Noise
from jaxmhe.observer import carry_forward
from jaxmhe.window import linalg, sliding
from jaxmhe.window.design import filling_gains, linear_gain


class LinearMHE(HorizonEstimator[Estimate]):
    model: ARMAX
    horizon: int | None = eqx.field(static=True)
    prior: Float[Array, "..."] | None

    _linear: ClassVar[bool] = True

    def __init__(self, model: ARMAX, horizon: int | None, prior: Numbers | None = None) -> None:
        self.model = model
        self.prior = checked_prior(prior, model)
        self.horizon = checked_horizon(horizon, model, prior)

    @property
    @abc.abstractmethod
    def _noise(self) -> Noise:
        """The noise that the estimator is designed for."""

    @property
    def _recursion(self) -> Recursion:
        return Recursion(self.model, self.prior, 1 / self._noise.information, kalman=False)

    def _start(self) -> Memory:
        return self._recursion.start_live() if self.horizon is None else self._empty_window()

    def _constants(self) -> Float[Array, "state sample 1"] | None:
        if self.horizon is None:
            return None
        return linear_gain(self.model, self._noise, self.prior, jnp.ones((self.horizon, 1), bool))

    def _correct(self, constants: Any, memory: Memory, residual: Array, observed: Array) -> tuple[Memory, Correction]:
        if self.horizon is None:
            return self._recursion.correct(memory, self._noise.influence(residual), observed)
        memory, residuals, present = self._slide(memory, residual, observed)
        gain = jax.lax.cond(
            present.all(), lambda: constants, lambda: linear_gain(self.model, self._noise, self.prior, present)
        )
        return memory, self._weigh(gain, residuals, observed)

    def _correct_complete(
        self, constants: Any, memory: Memory, residual: Array, observed: Array
    ) -> tuple[Memory, Correction]:
        memory, residuals, _ = self._slide(memory, residual, observed)
        return memory, self._weigh(constants, residuals, observed)

    def _weigh(self, gain: Array, residuals: Float[Array, "sample 1"], observed: Array) -> Correction:
        now = (gain * self._noise.influence(residuals)).sum((1, 2))
        return Correction(now, carry_forward(self.model, now, observed), {})

    def _solve_windows(self, residuals: Array, observed: Array) -> tuple[Array, dict[str, Array]]:
        gain = linear_gain(self.model, self._noise, self.prior, observed)
        return linalg.times(gain, self._noise.influence(residuals)), {}

    def _corrections(self, residuals: Float[Array, " time"], observed: Bool[Array, " time"] | None) -> Corrections:
        if self.horizon is None:
            return self._recursion.corrections(self._noise.influence(residuals), observed)
        return self._moving_corrections(residuals, observed, self.horizon)

    def _slide_over(self, residuals: Array, present: Array, horizon: int, gaps: bool) -> Corrections:
        gain = linear_gain(self.model, self._noise, self.prior, jnp.ones((horizon, 1), bool))

        def solve(residuals: Array, present: Array) -> tuple[Array, dict[str, Array]]:
            """Only a block of windows with a gap needs gains of its own."""
            return jax.lax.cond(
                anywhere(~present),
                lambda: self._solve_windows(residuals, present),
                lambda: (linalg.times(gain, self._noise.influence(residuals)), {}),
            )

        found = sliding.map_windows(solve, (residuals, present), horizon, 32 if on_cpu() else 1024)
        return self._from_lanes(found, present[horizon - 1 :])

    def _fixed_gains(self, length: int) -> Float[Array, "state sample horizon"] | None:
        if self.horizon is None:
            return None
        return filling_gains(self.model, self._noise, self.prior, min(self.horizon, length))

    def _apply_gains(
        self, gains: Float[Array, "state sample horizon"], residuals: Float[Array, " time"]
    ) -> Corrections:
        horizon, weighted = gains.shape[-1], self._noise.influence(residuals)
        time = jnp.arange(horizon)
        place = horizon - 1 + time[:, None] - time  # of each of the first samples in each of the first windows

        def apply(gains: Float[Array, "*out sample horizon"]) -> Float[Array, "*out time"]:
            """The last gain everywhere, and what the first windows' own gains add to it."""
            excess = (gains - gains[..., -1:]).at[..., place, time].get(mode="fill", fill_value=0)
            early = jnp.einsum("...jk,j->...k", excess, weighted[:horizon], precision="highest")
            return add_head(multiply(gains[..., ::-1, -1], weighted), early)

        next_gains = carry_forward(self.model, gains, jnp.ones((), bool))
        return Corrections(apply(gains).T, apply(gains[0]), apply(next_gains[0]), {})

    def _draw_errors(self, memory: Memory, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        if self.horizon is None:
            return gaussian_draws(memory["covariance"], key, count)
        return self._draw_window_errors(memory, key, count)


class InfluenceMHE(LinearMHE):
    """The influence-function approximation of the moving-horizon maximum-likelihood estimate.

    `horizon` is the window's length N, or None for growing memory. `prior` is the covariance of the state about the
    observer at the start of a window, or None for no prior knowledge.
    """

    def __init__(self, model: ARMAX, horizon: int | None, prior: Numbers | None = None) -> None:
        super().__init__(model, horizon, prior)

    @property
    def _noise(self) -> Noise:
        return self.model.noise


class LeastSquaresMHE(LinearMHE):
    """Moving-window least squares: `InfluenceMHE` designed for Gaussian noise of the model's σ."""

    def __init__(self, model: ARMAX, horizon: int | None, prior: Numbers | None = None) -> None:
        super().__init__(model, horizon, prior)

    @property
    def _noise(self) -> Noise:
        return Gaussian(self.model.noise.sigma)
