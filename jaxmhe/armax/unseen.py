"""The noise that drove the process in a gap went unseen, so after one the observer does not know the state exactly.

The observer is the Kalman predictor that starts from a known state. P is the covariance of its error, in units of σ²:

    S = P[0, 0] + 1                    K = Ω + Φ P Hᵀ/S, or 0 in a gap
    F = Φₐ − K H                       P ← F P Fᵀ + (Ω − K)(Ω − K)ᵀ

On complete data P stays 0, so K = Ω and F = Φ, as in the paper. P covers only the states that the noise reaches.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.armax import delay
from jaxmhe.engine import branches, linalg, riccati
from jaxmhe.kalman import companion
from jaxmhe.models.armax import ARMAX, a_coefficients, c_coefficients
from jaxmhe.models.polynomials import companion_times, padded

Covariance = Float[Array, "core core"]


class Residual(NamedTuple):
    """The observer's error r = y − Hs at a sample, and what was expected of it."""

    value: Float[Array, "*sample"]  #: 0 in a gap
    observed: Bool[Array, "*sample"]
    scale: Float[Array, "*sample"] | float  #: the factor on σ
    unseen: Float[Array, "*sample core"] | None = None  #: P Hᵀ; None where P is known to be 0

    @property
    def unseen_variance(self) -> Float[Array, "*sample"] | float:
        """H P Hᵀ."""
        return 0.0 if self.unseen is None else jnp.maximum(self.unseen[..., 0], 0)

    @property
    def spread(self) -> Float[Array, "*sample"] | float:
        """√S, the factor on σ for the residual."""
        if self.unseen is None:
            return self.scale
        return self.scale * jnp.sqrt(1 + self.unseen_variance / self.scale / self.scale)


def ordinary(model: ARMAX) -> Residual:
    """Make a residual of 0 that is far from any gap."""
    return Residual(jnp.zeros((), model.dtype), jnp.ones((), bool), 1.0)


def update_gain(model: ARMAX, residual: Residual) -> Float[Array, " state"]:
    """P Hᵀ/S, which tells from a residual what the unseen noise did to the present state."""
    if residual.unseen is None:
        return jnp.zeros(model.order, model.dtype)
    variance = residual.unseen_variance + residual.scale**2
    return padded(jnp.where(residual.observed, residual.unseen / variance, 0), model.order)


def extra_gain(model: ARMAX, residual: Residual) -> Float[Array, " state"]:
    """Φ P Hᵀ/S, by which K exceeds Ω."""
    return companion_times(c_coefficients(model), update_gain(model, residual))


def deviation_coefficients(model: ARMAX, residual: Residual) -> Float[Array, " state"]:
    """Give the coefficients of the companion matrix F, which moves a deviation from the observer."""
    measured = c_coefficients(model) if residual.unseen is None else c_coefficients(model) + extra_gain(model, residual)
    return jnp.where(residual.observed, measured, a_coefficients(model))


def carry_forward(
    model: ARMAX, deviation: Float[Array, "state *rest"], residual: Residual
) -> Float[Array, "state *rest"]:
    """Move a deviation from the observer on by one sample."""
    return companion_times(deviation_coefficients(model, residual), deviation)


def no_covariance(model: ARMAX) -> Covariance:
    return jnp.zeros((delay.core_order(model),) * 2, model.dtype)


def next_covariance(model: ARMAX, covariance: Covariance, residual: Residual) -> Covariance:
    """Move P on by one sample. It becomes exactly 0 once it is below rounding, so that the faster forms serve again."""
    core = delay.core(model)
    limits = jnp.finfo(covariance.dtype)
    largest = jnp.abs(jnp.diagonal(covariance)).max()
    has_faded = largest < limits.eps * jnp.minimum(residual.scale, 1) ** 2
    would_overflow = largest > limits.max**0.4  # as for an unstable process in a long gap
    factor = linalg.once(jnp.where(has_faded, 0, jnp.where(would_overflow, 0.01, 1)).astype(covariance.dtype))

    # The slack keeps rounding from making P negative.
    slack = 1 + 4 * core.order * limits.eps * jnp.eye(core.order, dtype=covariance.dtype)
    moved = companion.predict(deviation_coefficients(core, residual), slack * covariance)
    missed = jnp.where(residual.observed, factor * extra_gain(core, residual), core.noise_gain)
    return companion.add_noise(factor * moved, linalg.once(missed), residual.scale**2)


class Track(NamedTuple):
    """P through a record."""

    unseen: Float[Array, "time core"]  #: P Hᵀ
    covariance: Covariance  #: P at one chosen sample


def track(
    model: ARMAX,
    first: Covariance,
    observed: Bool[Array, " time"],
    scales: Float[Array, " time"] | None,
    chosen: Int[Array, ""],
) -> Track:
    """Follow P from `first`. It depends on which samples are missing, and not on the values of the others."""

    def follow(core: ARMAX, first: Covariance, samples: tuple[Array, Array | None], chosen: Array) -> Track:
        return Track(*riccati.first_rows(_step, core, first, samples, chosen))

    def stays_zero(_core: ARMAX, first: Covariance, samples: tuple[Array, Array | None], _chosen: Array) -> Track:
        return Track(jnp.zeros((len(samples[0]), len(first)), first.dtype), jnp.zeros_like(first))

    is_uncertain = ~observed.all() | (first != 0).any()
    arguments = delay.core(model), first, (observed, scales), chosen
    return branches.general_or_special(is_uncertain, follow, stays_zero, *arguments)


def _step(core: ARMAX, covariance: Covariance, sample: tuple[Array, Array | None]) -> riccati.Step:
    observed, scale = sample
    residual = Residual(jnp.zeros((), core.dtype), observed, 1.0 if scale is None else scale, covariance[0])
    return riccati.Step(
        covariance=next_covariance(core, covariance, residual),
        transition=carry_forward(core, jnp.eye(core.order, dtype=core.dtype), residual),
        precision=jnp.where(observed, 1 / residual.spread**2, 0),
    )
