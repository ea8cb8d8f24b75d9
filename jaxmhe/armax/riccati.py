"""How the uncertainty of the deviation from the observer evolves, and the Kalman gain that follows from it.

After a measurement the deviation moves with no noise, since the measurement has revealed Ωe. The Ωe that goes unseen in
a gap is the observer's concern, except in the Kalman filter, which adds it to its own covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.armax import unseen
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import factors
from jaxmhe.engine.recursion import until_faded
from jaxmhe.kalman import companion, kernel
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.polynomials import companion_times


class Diffuse(NamedTuple):
    """Without a prior the covariance gains κ·`directions``directions`ᵀ, with κ → ∞ (Koopman's diffuse start)."""

    directions: Float[Array, "state state"]
    rank: Int[Array, ""]  #: how many directions no sample has seen


class Uncertainty(NamedTuple):
    covariance: Float[Array, "state state"]
    has_started: Bool[Array, ""]  #: whether the deviation has a time to belong to
    diffuse: Diffuse | None = None


class KalmanGain(NamedTuple):
    gain: Float[Array, " state"]  #: 0 in a gap
    innovation_variance: Float[Array, ""]  #: infinite while the sample sees a diffuse direction


class Riccati(NamedTuple):
    """It sees which samples are missing, but not their values. Without a prior it starts at the minimum norm."""

    model: ARMAX
    prior: Float[Array, "..."] | None
    variance: Float[Array, ""]  #: of the noise
    adds_unseen_noise: bool  #: as the Kalman filter does

    def start(self) -> Uncertainty:
        order = self.model.order
        if self.prior is not None:
            return Uncertainty(factors.covariance_matrix(self.prior, order), jnp.asarray(True))
        identity = jnp.eye(order, dtype=self.variance.dtype)
        return Uncertainty(jnp.zeros_like(identity), jnp.asarray(False), Diffuse(identity, jnp.int32(order)))

    def step(self, uncertainty: Uncertainty, residual: Residual) -> tuple[Uncertainty, KalmanGain]:
        """Find this sample's gain, and move the uncertainty on to the next."""
        covariance, has_started, diffuse = uncertainty
        observed = residual.observed
        coefficients = unseen.deviation_coefficients(self.model, residual)
        has_started |= observed
        innovation_variance = jnp.maximum(covariance[0, 0], 0) + self.variance
        gain = KalmanGain(jnp.where(observed, covariance[0] / innovation_variance, 0), innovation_variance)
        if diffuse is not None:
            diffuse, gain = self._diffuse_step(diffuse, gain, observed)
            moved = companion_times(coefficients, diffuse.directions)
            diffuse = diffuse._replace(directions=jnp.where(has_started, moved, diffuse.directions))

        updated = companion.update(covariance, gain.gain, self.variance)
        predicted = companion.predict(coefficients, kernel.symmetric(updated))
        if self.adds_unseen_noise:
            predicted = companion.add_noise(predicted, self.model.noise_gain, jnp.where(observed, 0, self.variance))
        return Uncertainty(jnp.where(has_started, predicted, updated), has_started, diffuse), gain

    def _diffuse_step(
        self, diffuse: Diffuse, finite: KalmanGain, observed: Bool[Array, ""]
    ) -> tuple[Diffuse, KalmanGain]:
        """A sample that sees a diffuse direction fixes that direction, and says nothing of the others."""
        seen = diffuse.directions[0]
        square = (seen**2).sum()
        fixes_one = observed & (diffuse.rank > 0) & (square > jnp.finfo(square.dtype).eps)
        gain = (diffuse.directions * seen[None]).sum(1) / jnp.where(fixes_one, square, 1)

        directions = diffuse.directions - jnp.outer(jnp.where(fixes_one, gain, 0), seen)
        rank = jnp.where(fixes_one, diffuse.rank - 1, diffuse.rank)
        return (
            Diffuse(jnp.where(rank > 0, directions, 0), rank),
            KalmanGain(
                jnp.where(fixes_one, gain, finite.gain), jnp.where(fixes_one, jnp.inf, finite.innovation_variance)
            ),
        )

    def gains_without_gaps(self, length: int) -> Float[Array, "time state"]:
        """Give the gains of a complete record. They die out faster than Φᵏ, and are 0 once far below rounding."""
        transition = jax.lax.stop_gradient(self.model.observer_transition)
        return until_faded(_step_without_gap, self, self.start(), length, transition)


def _step_without_gap(riccati: Riccati, uncertainty: Uncertainty, _: None) -> tuple[Uncertainty, Array]:
    uncertainty, gain = riccati.step(uncertainty, unseen.ordinary(riccati.model))
    return uncertainty, gain.gain
