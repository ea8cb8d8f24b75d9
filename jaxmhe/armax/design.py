"""The part of a window's problem that the measured values do not touch: its regressors, and coordinates for them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import branches, factors, linalg, loops
from jaxmhe.models.armax import ARMAX, c_coefficients
from jaxmhe.models.noise import Noise


class Pattern(NamedTuple):
    """All that a design needs to know of a window's samples."""

    observed: Bool[Array, " sample"]
    weights: Float[Array, " sample"]  #: σ over the scale of each residual, and 0 for one that is left out
    coefficients: Float[Array, "sample state"]  #: of each F
    has_begun: Bool[Array, " sample"]  #: d belongs to the first sample for which this holds
    is_determined: Bool[Array, ""] | None  #: true only if the samples that are used certainly see all of d

    @classmethod
    def without_gaps(cls, model: ARMAX, is_real: Bool[Array, " sample"]) -> "Pattern":
        """Make that of a window on complete data, which may not be full yet."""
        coefficients = jnp.broadcast_to(c_coefficients(model), (len(is_real), model.order))
        return cls(is_real, is_real.astype(model.dtype), coefficients, is_real, is_determined=None)


class Regressors(NamedTuple):
    rows: Float[Array, "sample state"]  #: the paper's O, with rows H, HΦ, …, each times its weight
    to_last: Float[Array, "state state"]  #: Φ^(N−1), which carries d to the end of the window


class Design(NamedTuple):
    """Coordinates z for the deviation, d = `to_deviation` z, in which the expected Hessian of the cost is ρI.

    The regressors become `basis` = O·`to_deviation`, and the prior's term becomes ½ρ zᵀ`penalty` z. Newton's method is
    then well conditioned, whatever the condition of O. Without a prior, `penalty` is the projector on the directions
    that no sample sees.
    """

    basis: Float[Array, "sample state"]
    penalty: Float[Array, "state state"]
    to_deviation: Float[Array, "state state"]
    observed: Bool[Array, " sample"]

    @property
    def output_gain(self) -> Float[Array, " sample"]:
        """The effect of each residual on a least-squares estimate of H d."""
        return self.basis @ self.to_deviation[0]


def regressors(pattern: Pattern) -> Regressors:
    """Find how the deviation d shows in each residual. Near a gap, a product of the Fs stands for a power of Φ."""

    def step(power: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        coefficients, has_begun = sample
        moved = linalg.shifted_up(power) - jnp.outer(coefficients, power[0])
        return jnp.where(has_begun, moved, power), power[0]

    identity = jnp.eye(pattern.coefficients.shape[1], dtype=pattern.coefficients.dtype)
    power, rows = loops.short_scan(step, identity, (pattern.coefficients[:-1], pattern.has_begun[:-1]))
    rows = jnp.concatenate([rows, power[:1]])
    weights = pattern.weights[:, None]
    return Regressors(jnp.where(weights > 0, rows, 0) * weights, power)


def whiten(
    rows: Float[Array, "sample state"],
    observed: Bool[Array, " sample"],
    noise: Noise,
    prior: Float[Array, "..."] | None,
    is_determined: Bool[Array, ""] | None = None,
) -> Design:
    """Factor O by QR. Neither OᵀO nor an inverse of Φ or of the prior is formed."""
    samples, order = rows.shape
    identity = jnp.eye(order, dtype=rows.dtype)
    if prior is None:  # the minimum-norm d has no part in the directions that no sample sees
        prior_rows = _unseen_directions(rows, is_determined)
        to_deviation = identity - prior_rows
    else:
        to_deviation = factors.square_root(prior, order)
        rows = rows @ to_deviation
        prior_rows = identity / jnp.sqrt(noise.information)
    # With [O; prior_rows] = QR, dividing the whole stack by R leaves Q on top, and the new coordinates' map below it.
    table = factors.orthonormalise(jnp.concatenate([rows, prior_rows, to_deviation]), samples + order)
    prior_rows = table[samples:-order]
    return Design(table[:samples], prior_rows.T @ prior_rows, table[-order:], observed)


def _unseen_directions(rows: Float[Array, "sample state"], is_determined: Bool[Array, ""] | None) -> Array:
    if is_determined is None:
        return factors.null_projector(rows)

    def none(rows: Array) -> Array:
        return jnp.zeros_like(rows, shape=(rows.shape[1],) * 2)

    return jnp.where(is_determined, 0, branches.general_or_special(~is_determined, factors.null_projector, none, rows))


def window_design(noise: Noise, prior: Float[Array, "..."] | None, pattern: Pattern) -> Design:
    """Make the design of a window, whose `to_deviation` gives the deviation at its last sample.

    A sample with a scale of its own is an ordinary one once its row and its residual are divided by that scale.
    """
    rows, to_last = regressors(pattern)
    design = whiten(rows, pattern.observed, noise, prior, pattern.is_determined)
    return design._replace(to_deviation=to_last @ design.to_deviation)


def design_size(horizon: int, order: int) -> int:
    """Give the scratch memory, in numbers, that making one design takes."""
    return 6 * (horizon + 2 * order) * order


def design_work(horizon: int, order: int, solved: bool) -> int:
    """Count the operations for all designs of a filling window. A `solved` window, with restarts, costs ten."""
    return horizon * (horizon + 2 * order) * order**2 * (10 if solved else 1)
