"""The influence-function estimator: a fixed gain on the weighted residuals of a window (the paper's Theorem 1)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory, Report, checked_prior
from jaxmhe.armax.design import Pattern, window_design
from jaxmhe.armax.horizon import HorizonMemory, MovingHorizon, checked_horizon
from jaxmhe.armax.host_step import HostStep, Matrices
from jaxmhe.armax.recursive import RecursiveFilter
from jaxmhe.armax.unseen import Residual
from jaxmhe.armax.window import Solved, WindowSolver
from jaxmhe.engine import trees
from jaxmhe.estimators.base import BuiltInEstimator
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import AnySample, Window
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Noise, as_gaussian


class Gain(NamedTuple):
    matrix: Float[Array, "state sample"]  #: Φ^(N−1) (OᵀO + prior⁻¹/ρ)⁻¹ Oᵀ
    variance: Float[Array, ""]  #: of ŷ: the first entry of Φ^(N−1) (ρ OᵀO + prior⁻¹)⁻¹ Φ^(N−1)ᵀ

    @property
    def output_gain(self) -> Float[Array, " sample"]:
        return self.matrix[0]


class InfluenceSolver(WindowSolver):
    """One Newton step from d = 0, with the expected Hessian: d = (OᵀO)⁻¹ Oᵀ w(r), where w = ψ/ρ."""

    model: ARMAX
    prior: Float[Array, "..."] | None
    noise: Noise

    is_linear: ClassVar[bool] = True

    def design(self, pattern: Pattern) -> Gain:
        design = window_design(self.noise, self.prior, pattern)
        matrix = design.to_deviation @ design.basis.T  # the basis is orthonormal, so (OᵀO)⁻¹ needs no solve
        return Gain(matrix, (design.to_deviation[0] ** 2).sum() / self.noise.information)

    def solve(self, design: Gain, residuals: Float[Array, " sample"], wanted: Bool[Array, ""]) -> Solved:
        """Take the IF step. On a record without gaps, `all_windows.py` applies the same gain as a convolution."""
        return design.matrix @ self.noise.influence(residuals), Report(design.variance)


class LinearHorizon(MovingHorizon):
    """While the window is far from any gap and has no scales, every live step has the same gain."""

    @property
    def shortcut_flag_count(self) -> int:
        return 0 if self.solver.spare_states else 2 * self.horizon + 1  # `observed`, `scales` and `is_settled`

    def shortcut(self) -> "_FullWindow":
        return _FullWindow(self.solver, self.horizon, self.solver.design_without_gaps(jnp.ones(self.horizon, bool)))


class _FullWindow(MovingHorizon):
    gain: Gain

    def correct(self, memory: ObserverMemory, sample: AnySample) -> tuple[ObserverMemory, Estimate]:
        """P is 0, and stays so."""
        after, estimate = super().correct(memory._replace(covariance=None), sample)
        return after._replace(covariance=memory.covariance), estimate

    def estimate_deviation(self, own: HorizonMemory, residual: Residual) -> tuple[HorizonMemory, Correction]:
        values = trees.slide(own.window.values, residual.value)
        deviation, report = self.solver.solve(self.gain, values, jnp.ones((), bool))
        # The flags are known, and as constants they let the whole step fuse.
        window = Window(values, jnp.ones(self.horizon, bool), jnp.ones_like(values))
        own = own._replace(age=self.next_age(own), window=window, is_settled=jnp.asarray(True))
        return own, self.correction(deviation, report, residual)

    def on_host(self, places: ObserverMemory) -> HostStep:
        return HostStep(_matrices(self), places)


@trees.compiled
def _matrices(window: _FullWindow) -> Matrices:
    return Matrices.of(window.model, window.noise, window.gain.matrix, window.standard_error(window.gain.variance))


class LinearMHE(BuiltInEstimator[Estimate]):
    model: ARMAX
    horizon: int | None = eqx.field(static=True)
    prior: Float[Array, "..."] | None

    def __init__(self, model: ARMAX, horizon: int | None, prior: Numbers | None = None) -> None:
        self.model = model
        self.prior = checked_prior(prior, model, self)
        self.horizon = checked_horizon(horizon, model, prior)

    @property
    def _noise(self) -> Noise:
        """The noise that the estimator is designed for."""
        return self.model.noise

    @property
    def _algorithm(self) -> ObserverAlgorithm:
        if self.horizon is None:
            return RecursiveFilter(self.model, self.prior, self._noise)
        return LinearHorizon(InfluenceSolver(self.model, self.prior, self._noise), self.horizon)


class InfluenceMHE(LinearMHE):
    """The influence-function approximation of the moving-horizon maximum-likelihood estimate.

    Args:
        model: An ARMAX model.
        horizon: The window's length N, or None for growing memory.
        prior: The covariance of the state about the observer's at the start of a window: one variance, one for each
            state, or a matrix. None is no prior knowledge.
    """

    __init__ = LinearMHE.__init__


class LeastSquaresMHE(LinearMHE):
    """Moving-window least squares: `InfluenceMHE` designed for Gaussian noise of the model's σ.

    Args:
        model: An ARMAX model.
        horizon: The window's length N, or None for growing memory.
        prior: As for `InfluenceMHE`.
    """

    __init__ = LinearMHE.__init__

    @property
    def _noise(self) -> Noise:
        return as_gaussian(self.model.noise)
