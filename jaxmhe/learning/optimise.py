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


def maximise(
    function: Callable[[Array], Array], start: Float[Array, " parameter"], samples: int, *, forward: bool = False
) -> Optimum:
    """Negative curvature is flipped, so that saddles repel, and each step is halved until it gains.

    The Hessian comes from differences of the gradient, which compiles three times as fast as a second derivative.
    They are taken along the axes of the last Hessian, a small part of a standard error long, so conditioning does not
    hurt them. `forward` differentiates in forward mode, which stores nothing: for a long scan with few parameters.
    """
    eps, eye = jnp.finfo(start.dtype).eps, jnp.eye(len(start), dtype=start.dtype)
    reach = 0.1 if eps > 1e-10 else 1e-3

    def slope(point: Array) -> tuple[Array, Array]:
        if not forward:
            return jax.value_and_grad(function)(point)
        return jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,)), out_axes=(None, 0))(eye)

    def iterate(carry: tuple[Optimum, Array, Array, Array]) -> tuple[Optimum, Array, Array, Array]:
        (point, *_), axes, number, _ = carry
        axes /= jnp.maximum(1, jnp.abs(axes).max(0))
        values, gradients = jax.lax.map(slope, point + reach * jnp.pad(axes.T, ((1, 0), (0, 0))))
        value, gradient = values[0], gradients[0]
        curvatures, turn = jnp.linalg.eigh(jnp.nan_to_num((gradient - gradients[1:]) @ axes / reach))
        axes = axes @ turn / jnp.sqrt(jnp.maximum(jnp.abs(curvatures), 1e-8))
        step = axes @ (gradient @ axes)
        promise, rounding = gradient @ step, 16 * eps * (samples + jnp.abs(value))
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

        def fails(length: Array) -> Array:
            return ~(function(point + length * step) >= value - rounding) & (length > 1e-7)

        length = jax.lax.while_loop(fails, lambda length: length / 2, jnp.ones_like(value))
        stuck, flat = length <= 1e-7, promise < jnp.maximum(1e-7, rounding)
        converged = (flat | (stuck & (promise < 1e-3))) & (curvatures[0] > -1e-2)
        found = Optimum(jnp.where(stuck, point, point + length * step), value, axes @ axes.T, converged)
        return found, axes, number + 1, (stuck | flat) & (number >= 2)

    first = Optimum(start, jnp.zeros((), start.dtype), eye, jnp.asarray(False))
    carry = first, eye / 100, jnp.asarray(0), jnp.asarray(False)
    return jax.lax.while_loop(lambda carry: ~carry[3] & (carry[2] < _MAX_STEPS), iterate, carry)[0]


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
