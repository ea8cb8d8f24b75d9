"""Parabolas of a trajectory's cost, as the readings and the process noises of a Kalman filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import linalg
from jaxmhe.kalman.kernel import Motion, Readings
from jaxmhe.models.protocol import LinearTransition
from jaxmhe.trajectory.losses import Parabolas
from jaxmhe.trajectory.samples import Samples
from jaxmhe.trajectory.sensors import LinearReadings

_dot_each = jax.vmap(linalg.dot)


def readings(linear: LinearReadings, inverse_scale: Float[Array, "time sensor"], parabolas: Parabolas) -> Readings:
    """Make one reading of each sensor. The bend of a joint noise is one more, with a negative precision."""
    errors, weights, curvatures, bends = parabolas
    slope = (weights - curvatures) * errors * inverse_scale
    own = Readings(linear.rows, linear.values, curvatures * inverse_scale**2, slope)
    if bends is None:
        return own
    shares = bends.direction * inverse_scale[:, None]
    values = _dot_each(shares, jnp.where(weights > 0, linear.values, 0)) - _dot_each(bends.direction, errors)
    return joined(own, Readings(_dot_each(shares, linear.rows), values, -bends.size, jnp.zeros_like(values)))


def motions(
    linear: LinearTransition, sigma: Float[Array, "#time noise"], parabolas: Parabolas, samples: Samples
) -> tuple[Motion, Float[Array, "time noise column"] | None]:
    """Make one process noise of each entry of w. The bend of a joint noise is one more, along its errors.

    Returns:
        The motions, and the matrix that gives w from their noises, or None if they are w.
    """
    errors, weights, curvatures, bends = parabolas
    curvatures = _away_from_zero(curvatures, weights)
    kept_share = 1 - weights / curvatures
    if bends is None:
        mean = sigma * errors * kept_share
        return Motion(linear.a, linear.drift, linear.g, mean, sigma**2 / curvatures, samples.is_real), None

    # By Sherman and Morrison, (a I − b d dᵀ)⁻¹ = I/a + b d dᵀ/(a · (a − b |d|²)).
    squares = bends.direction**2
    lengths = squares.sum(2)
    across = _dot_each(squares, curvatures) / jnp.where(lengths > 0, lengths, 1)
    across = jnp.where(lengths > 0, across, 1)
    variances = bends.size / (across * _away_from_zero(across - bends.size * lengths, across))
    means = -variances * _dot_each(bends.direction, weights * errors)

    time, size = errors.shape
    identity = jnp.broadcast_to(jnp.eye(size, dtype=errors.dtype), (time, size, size))
    basis = sigma[:, :, None] * jnp.concatenate([identity, bends.direction.mT], 2)
    g = _dot_each(jnp.broadcast_to(linear.g, (time, *linear.g.shape[1:])), basis)
    mean = jnp.hstack([errors * kept_share, means])
    return Motion(linear.a, linear.drift, g, mean, jnp.hstack([1 / curvatures, variances]), samples.is_real), basis


def of_each_state(value: Float[Array, "time state"], precision: Float[Array, "time state"]) -> Readings:
    rows = jnp.eye(value.shape[1], dtype=value.dtype)[None]
    return Readings(rows, value, precision, jnp.zeros_like(value))


def joined(*parts: Readings) -> Readings:
    """Put several sets of readings side by side."""
    time = max(len(part.row) for part in parts)
    parts = tuple(part._replace(row=jnp.broadcast_to(part.row, (time, *part.row.shape[1:]))) for part in parts)
    return jax.tree.map(lambda *fields: jnp.concatenate(fields, 1), *parts)


def _away_from_zero(curvatures: Array, weights: Array) -> Array:
    """A process noise enters by its variance, which must not swamp all others."""
    eps = jnp.finfo(curvatures.dtype).eps
    least = eps**0.4 * weights + eps**0.7
    return jnp.where(jnp.abs(curvatures) < least, least, curvatures)
