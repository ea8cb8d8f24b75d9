"""Newton's method for the few parameters of a likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import host

MIN_NU, MAX_NU = 0.5, 1000.0
_MAX_HESSIANS = 40
_LONGEST_STEP, _SHORTEST_SHARE = 2.0, 1e-7

Slope = Callable[[Array], tuple[Array, Array]]  #: gives the value and the gradient


class Optimum(NamedTuple):
    point: Float[Array, " parameter"]
    value: Float[Array, ""]
    covariance: Float[Array, "parameter parameter"]  #: the inverse Hessian
    converged: Bool[Array, ""]


def maximise(slope: Slope, start: Float[Array, " parameter"], samples: Any) -> Optimum:
    """A Hessian, and BFGS steps from it, until a fresh Hessian shows a maximum. Saddles repel.

    The Hessian comes from differences of the gradient, which need no program of their own. They are taken along the
    axes of the last Hessian, a small part of a standard error long, so conditioning does not hurt them.
    """
    xp, eps, eye = host.namespace(start), np.finfo(start.dtype).eps, np.eye(len(start), dtype=start.dtype)
    reach = 0.1 if eps > 1e-10 else 1e-3

    def iterate(carry: tuple[Optimum, Array, Any, Any]) -> tuple[Optimum, Array, Any, Any]:
        (point, *_), axes, number, _ = carry
        axes = axes / xp.maximum(1, xp.abs(axes).max(0))
        values, gradients = host.each(slope, point + reach * xp.pad(axes.T, ((1, 0), (0, 0))))
        value, gradient, hessian = values[0], gradients[0], (gradients[0] - gradients[1:]) @ axes / reach
        curvatures, turn = xp.linalg.eigh(xp.where(xp.isfinite(hessian).all(), hessian + hessian.T, 0) / 2)
        axes = axes @ turn / xp.sqrt(xp.maximum(xp.abs(curvatures), 1e-8))
        covariance, rounding = axes @ axes.T, 16 * eps * (samples + xp.abs(value))
        promise, enough = gradient @ covariance @ gradient, xp.maximum(1e-7, rounding)
        end = _climb(
            slope, _Walk(point, value, gradient, covariance, xp.ones_like(value), 0 * number), enough, rounding
        )
        stuck, flat = end.steps == 0, promise < enough
        converged = (flat | (stuck & (promise < 1e-3))) & (curvatures[0] > -1e-2)
        return Optimum(end.point, end.value, covariance, converged), axes, number + 1, (stuck | flat) & (number > 0)

    first = Optimum(start, xp.zeros((), start.dtype), xp.asarray(eye), xp.asarray(False))
    carry = first, xp.asarray(eye / 100), xp.asarray(0), xp.asarray(False)
    return host.while_loop(lambda carry: ~carry[3] & (carry[2] < _MAX_HESSIANS), iterate, carry)[0]


class _Walk(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    inverse: Array  #: of the Hessian
    share: Array  #: of the full step, to try next
    steps: Any


def _climb(slope: Slope, walk: _Walk, enough: Array, rounding: Array) -> _Walk:
    """BFGS steps, each shortened until it gains, for about the price of another Hessian."""
    xp = host.namespace(walk)

    def busy(now: _Walk) -> Any:
        promising = (now.steps == 0) | (now.gradient @ now.inverse @ now.gradient > enough / 10)
        return promising & (now.share > _SHORTEST_SHARE) & (now.steps < len(now.point) + 8)

    def attempt(now: _Walk) -> _Walk:
        step = now.inverse @ now.gradient
        step = step * now.share / xp.maximum(1, xp.abs(step).max() / _LONGEST_STEP)
        value, gradient = slope(now.point + step)
        change = now.gradient - gradient
        turn = xp.eye(len(step), dtype=step.dtype) - xp.outer(step, change) / (step @ change)
        inverse = xp.where(
            step @ change > 0, turn @ now.inverse @ turn.T + xp.outer(step, step) / (step @ change), now.inverse
        )
        moved = _Walk(now.point + step, value, gradient, inverse, xp.minimum(4 * now.share, 1), now.steps + 1)
        gains = (value >= now.value - rounding) & xp.isfinite(gradient).all()
        return host.either(gains, moved, now._replace(share=now.share / 4))

    return host.while_loop(busy, attempt, walk)


# A bounded quantity is a sine or a hyperbolic cosine of its parameter. An optimum on a bound is then an ordinary
# maximum, which Newton's method reaches as fast as any other.


def to_nu(parameter: Array) -> Array:
    return 1 / (1 / MAX_NU + (1 / MIN_NU - 1 / MAX_NU) * host.namespace(parameter).sin(parameter) ** 2)


def from_nu(nu: Array | float) -> Array:
    xp = host.namespace(nu)
    return xp.arcsin(xp.sqrt(xp.clip((1 / nu - 1 / MAX_NU) / (1 / MIN_NU - 1 / MAX_NU), 0.005, 0.95)))


def to_sigma(parameter: Array, floor: Array) -> Array:
    return floor * host.namespace(parameter).cosh(parameter)


def from_sigma(sigma: Array, floor: Array) -> Array:
    xp = host.namespace(sigma, floor)
    return xp.arccosh(xp.maximum(sigma / floor, 1.1))
