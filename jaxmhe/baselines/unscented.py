"""The unscented Kalman filter and smoother.

The filter fits a straight line to f and to h at a few points around its belief, and counts what the line misses as more
noise. With that linearisation in place of the tangent, it is the Kalman filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.baselines.general_kalman import GeneralKalman, Spread
from jaxmhe.engine import derivatives, factors, linalg, trees
from jaxmhe.engine.linalg import once
from jaxmhe.estimators.base import BuiltInEstimator, smoothed
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.estimators.methods import method
from jaxmhe.kalman.kernel import Belief, Motion
from jaxmhe.models import angles
from jaxmhe.models.observability import warn_if_hidden
from jaxmhe.models.protocol import Equations, LinearOutput, Model
from jaxmhe.models.separate_noises import require_state_space
from jaxmhe.trajectory.general import Updated


class UnscentedKalmanFilter(BuiltInEstimator[StateSpaceEstimate]):
    """The unscented Kalman filter, with 2n + 1 sigma points. It takes each noise to be Gaussian with the model's σ.

    For a linear model it is the Kalman filter.

    Args:
        model: A `StateSpace` or a `NonlinearStateSpace`.
        prior: The covariance of the first state about `x0`: one variance, one for each state, or a matrix.
        alpha: The points lie α·√(n + κ) standard deviations from the mean.
        beta: More weight on the central point in a covariance.
        kappa: κ. None is 3 − n, but not below 0, where a covariance could lose its meaning.
        gate: A reading is skipped if it is more than so many standard deviations from its prediction.
    """

    model: Model
    prior: Float[Array, "..."]
    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]
    gate: Float[Array, ""] | None

    def __init__(
        self,
        model: Model,
        prior: Numbers,
        alpha: Numbers = 1.0,
        beta: Numbers = 0.0,
        kappa: Numbers | None = None,
        gate: Numbers | None = None,
    ) -> None:
        self.model = require_state_space(model, "UnscentedKalmanFilter", "KalmanFilter")
        if prior is None:
            raise ValueError("The sigma points are spread by the prior, so give one, such as prior=1.0.")
        self.prior = checks.covariance(prior, "prior", model.order)
        self.alpha = checks.positive(alpha, "alpha")
        self.beta = checks.floats(checks.finite(checks.scalar(beta, "beta"), "beta"))
        spread = checks.finite(checks.scalar(max(3 - model.order, 0) if kappa is None else kappa, "kappa"), "kappa")
        if not checks.is_traced(spread) and spread <= -model.order:
            raise ValueError(f"kappa must be above −n, which is {-model.order}; not {kappa}.")
        self.kappa = checks.floats(spread)
        self.gate = None if gate is None else checks.positive(gate, "gate", infinite=True)
        warn_if_hidden(model)

    @method
    def smooth(
        self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None, *, scale: Numbers | None = None
    ) -> StateSpaceEstimate:
        """Estimate every sample from the whole record, by the unscented Rauch–Tung–Striebel smoother.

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
    def _algorithm(self) -> "Unscented":
        return Unscented(self.model, self.prior, self.gate, self.alpha, self.beta, self.kappa)


class _Line(NamedTuple):
    """A function is about `mean` + `slope`·(x − the belief's mean), and misses by the weighted `misses`."""

    mean: Float[Array, " entry"]
    slope: Float[Array, "entry state"]
    misses: Float[Array, "entry point"]
    weights: Float[Array, " point"]
    is_defined: Bool[Array, " entry"]


class Unscented(GeneralKalman):
    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]

    def expected_output(self, belief: Belief, u: Float[Array, " inputs"]) -> Float[Array, " sensor"]:
        line = self._output_line(belief, u)
        return jnp.where(line.is_defined, line.mean, jnp.nan)

    def linear_output(self, belief: Belief, u: Float[Array, " inputs"]) -> tuple[LinearOutput, Spread]:
        line = self._output_line(belief, u)
        output = LinearOutput(line.slope, line.mean - linalg.dot(line.slope, belief.mean), line.is_defined)
        return trees.at((output, linalg.dot(line.misses * line.weights[None], line.misses.T)), None)

    def motion(self, updated: Updated, u: Float[Array, " inputs"]) -> Motion:
        """Where f is not finite at the mean, the state stays."""
        x = updated.belief.mean
        line = self._line(lambda equations, x, u: equations.without_noise(x, u), updated.belief, u, None)
        moves = line.is_defined.all()
        a = jnp.where(moves, line.slope, jnp.eye(len(x), dtype=x.dtype))
        drift = jnp.where(moves, line.mean - linalg.dot(line.slope, x), 0)

        g = jnp.hstack([self.model.equations.safe_g(x, u), line.misses])
        variances = jnp.concatenate([updated.noise_variance, line.weights])
        return Motion(a, drift, g, jnp.zeros_like(variances), variances, jnp.asarray(True))

    def _output_line(self, belief: Belief, u: Float[Array, " inputs"]) -> _Line:
        return self._line(lambda equations, x, u: equations.measurement(x, u), belief, u, self.model.equations.wrap)

    def _line(
        self, function: Callable[[Equations, Array, Array], Array], belief: Belief, u: Array, wrap: angles.Periods
    ) -> _Line:
        """Fit the line. A point where the function is not finite takes the value that its opposite suggests."""
        order = len(belief.mean)
        squared_reach = self.alpha**2 * (order + self.kappa)
        lower, inverse, variances = map(once, factors.ldl(belief.covariance))
        lengths = jnp.sqrt(squared_reach * jnp.where(variances > 0, variances, 1))
        steps = once(lower.T * jnp.where(variances > 0, lengths, 0)[:, None])
        points = once(belief.mean[None] + jnp.concatenate([jnp.zeros_like(steps[:1]), steps, -steps]))
        values = once(jax.vmap(lambda x: derivatives.shielded(function, self.model.equations, x, u)[0])(points))

        is_defined = jnp.isfinite(values[0])
        counts = jnp.isfinite(values[1:]) & is_defined[None]
        changes = once(jnp.where(counts, angles.shortest(values[1:] - values[:1], wrap), 0))
        changes = jnp.where(counts, changes, -jnp.roll(changes, order, 0))
        forward, backward = map(once, jnp.split(changes, 2))

        shift = linalg.total(forward + backward) / (2 * squared_reach)
        slope = once(linalg.dot(((forward - backward) / (2 * lengths[:, None])).T, inverse))
        misses = once(jnp.concatenate([jnp.zeros_like(shift)[None], (forward + backward) / 2]) - shift[None])
        central_weight = 2 - order / squared_reach - self.alpha**2 + self.beta
        weights = jnp.append(central_weight, jnp.full(order, 1 / squared_reach))
        return _Line(jnp.where(is_defined, values[0], 0) + shift, slope, misses.T, weights, is_defined)
