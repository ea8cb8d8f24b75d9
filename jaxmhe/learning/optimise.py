"""Newton's method for the few parameters of a likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

MIN_NU, MAX_NU = 0.5, 1000.0
_MAX_STEPS = 100
_LONGEST_STEP = 2.0


class Optimum(NamedTuple):
    point: Float[Array, " parameter"]
    value: Float[Array, ""]
    covariance: Float[Array, "parameter parameter"]  #: the inverse Hessian
    converged: Bool[Array, ""]


def maximise(function: Callable[[Array], Array], start: Float[Array, " parameter"], samples: int, *, forward: bool = False) -> Optimum:
    """Negative curvature is flipped, so that saddles repel, and each step is halved until it gains.

    `forward` differentiates in forward mode alone, which stores nothing and suits a long scan with few parameters.
    """
    eps, size = jnp.finfo(start.dtype).eps, len(start)
    directions = jnp.eye(size, dtype=start.dtype)

    def slope(point: Array) -> tuple[Array, Array]:
        if not forward:
            return jax.value_and_grad(function)(point)
        return jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0))(directions)

    def iterate(carry: tuple[Optimum, Array, Array]) -> tuple[Optimum, Array, Array]:
        point = carry[0].point

        def row(direction: Array) -> tuple[Array, Array, Array]:
            (value, gradient), (_, change) = jax.jvp(slope, (point,), (direction,))
            return value, gradient, -change

        together = size if forward or samples * size < 10**6 else None
        values, gradients, hessian = jax.lax.map(row, directions, batch_size=together)
        value, gradient = values[0], gradients[0]
        unit = 1 / jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(hessian)), 1e-3))
        curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(unit[:, None] * hessian * unit))
        root = unit[:, None] * axes / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), 16 * eps))
        step = root @ (gradient @ root)
        promise, rounding = gradient @ step, 64 * eps * (samples + jnp.abs(value))
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

        def fails(length: Array) -> Array:
            return ~(function(point + length * step) >= value - rounding) & (length > 1e-7)

        length = jax.lax.while_loop(fails, lambda length: length / 2, jnp.ones_like(value))
        stuck, flat = length <= 1e-7, promise < jnp.maximum(1e-7, rounding)
        converged = (flat | (stuck & (promise < 1e-3))) & (curvatures[0] > -1e-3)
        found = Optimum(jnp.where(stuck, point, point + length * step), value, root @ root.T, converged)
        return found, carry[1] + 1, stuck | flat

    first = Optimum(start, jnp.zeros((), start.dtype), jnp.eye(size, dtype=start.dtype), jnp.asarray(False))
    carry = first, jnp.asarray(0), jnp.asarray(False)
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _MAX_STEPS), iterate, carry)[0]


# A bounded quantity is a sine or a hyperbolic cosine of its parameter. An optimum on a bound is then an ordinary
# maximum, which Newton's method reaches as fast as any other.


def to_nu(parameter: Array) -> Array:
    return 1 / (1 / MAX_NU + (1 / MIN_NU - 1 / MAX_NU) * jnp.sin(parameter) ** 2)


def from_nu(nu: Array | float) -> Array:
    return jnp.arcsin(jnp.sqrt(jnp.clip((1 / nu - 1 / MAX_NU) / (1 / MIN_NU - 1 / MAX_NU), 0.005, 0.95)))


def to_sigma(parameter: Array, floor: Array) -> Array:
    return floor * jnp.cosh(parameter)


def from_sigma(sigma: Array, floor: Array) -> Array:
    return jnp.arccosh(jnp.maximum(sigma / floor, 1.1))
