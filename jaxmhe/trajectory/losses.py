"""The cost of a trajectory's errors, which are in units of their σ, and the parabolas that stand in for it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import elementary, linalg
from jaxmhe.models.multivariate import JointNoise
from jaxmhe.models.noise import Noise, StandardNoise

ABSURD = 1e12  # in σ; beyond it a heavy-tailed error has no weight and a fixed cost, so nothing overflows

Entries = Float[Array, "time entry"]


class Bends(NamedTuple):
    """Along its own errors, a joint noise's cost curves less than across them: by `size` · `direction` `direction`ᵀ."""

    direction: Float[Array, "time block entry"]
    size: Float[Array, "time block"]


class Parabolas(NamedTuple):
    errors: Entries  #: where they touch the cost
    weights: Entries  #: the slope over the error
    curvatures: Entries
    bends: Bends | None = None


class IndependentLoss(NamedTuple):
    """Each entry has a cost of its own."""

    noise: StandardNoise

    def total(self, errors: Entries) -> Float[Array, ""]:
        errors = _clipped(self.noise, errors)
        if self.noise.inverse_nu.ndim == 2:  # each sample has its own
            return self.noise.cost(errors).sum()
        return linalg.total(self.noise.total_cost(errors))

    def weights(self, errors: Entries) -> Entries:
        """Give the factor on each entry's precision: about 1 for an ordinary error, and near 0 for a fault."""
        return self.parabolas(errors, None).weights

    def parabolas(self, errors: Entries, damping: Float[Array, ""] | None) -> Parabolas:
        """At `damping` 0 they have the cost's own curvature. At 1, or with None, they have the weights for it."""
        noise = self.noise.with_rank(2)
        errors = _clipped(noise, errors)
        counts = _is_sane(noise, errors)
        weights = jnp.where(counts, noise.weight(errors), 0)
        curvatures = weights if damping is None else jnp.where(counts, noise.curvature(errors, damping), 0)
        return Parabolas(errors, weights, curvatures)


class JointLoss(NamedTuple):
    """The d entries of a block that count cost (ν + d)/2 · log(1 + |e|²/ν) together, and have one weight."""

    noise: StandardNoise
    membership: Bool[np.ndarray, "block entry"]
    counts: Bool[Array, "#time entry"]

    def total(self, errors: Entries) -> Float[Array, ""]:
        inverse_nu, sizes, squares = self._of_blocks(errors)
        return ((1 + sizes * inverse_nu) / 2 * elementary.log1p_over(squares, inverse_nu)).sum()

    def weights(self, errors: Entries) -> Entries:
        return self.parabolas(errors, None).weights

    def parabolas(self, errors: Entries, damping: Float[Array, ""] | None) -> Parabolas:
        inverse_nu, sizes, squares = self._of_blocks(errors)
        errors = self._counted(errors)
        is_sane = self._summed((~_is_sane(self.noise, errors)).astype(errors.dtype)) == 0
        weights = jnp.where(is_sane, (1 + sizes * inverse_nu) / (1 + squares * inverse_nu), 0)
        each_weight = weights[:, self.membership.argmax(0)]
        if damping is None:
            return Parabolas(errors, each_weight, each_weight)

        # The directions are scaled to a length below 1, where their squares cannot overflow.
        directions = jnp.where(self.membership[None], errors[:, None], 0) / jnp.sqrt(1 + squares)[..., None]
        bends = 2 * (1 - damping) * weights * inverse_nu * (1 + squares) / (1 + squares * inverse_nu)
        return Parabolas(errors, each_weight, each_weight, Bends(directions, bends))

    def _of_blocks(self, errors: Entries) -> tuple[Array, Array, Array]:
        """Give 1/ν, d and |e|² of each block."""
        inverse_nu = self.noise.with_rank(2).inverse_nu[:, self.membership.argmax(1)]
        sizes = self._summed(self.counts.astype(errors.dtype))
        return inverse_nu, sizes, self._summed(self._counted(errors) ** 2)

    def _counted(self, errors: Entries) -> Entries:
        return jnp.where(self.counts, _clipped(self.noise, errors), 0)

    def _summed(self, values: Entries) -> Float[Array, "time block"]:
        return jnp.stack([linalg.total(values.T[np.flatnonzero(members)]) for members in self.membership], 1)


Loss = IndependentLoss | JointLoss


def loss_of(noise: Noise, observed: Bool[Array, "time entry"] | None = None) -> Loss:
    """Make the loss of a process noise, or of the sensors that are `observed`."""
    if not isinstance(noise, JointNoise):
        return IndependentLoss(noise.standard)
    return JointLoss(noise.standard, noise.membership, jnp.atleast_2d(noise.varies) if observed is None else observed)


def _clipped(noise: StandardNoise, errors: Entries) -> Entries:
    return jnp.where(noise.with_rank(2).inverse_nu > 0, errors.clip(-ABSURD, ABSURD), errors)


def _is_sane(noise: StandardNoise, errors: Entries) -> Bool[Array, "time entry"]:
    return (jnp.abs(errors) < ABSURD) | (noise.with_rank(2).inverse_nu == 0)
