"""Polynomials in ascending powers of q⁻¹: their stability, their companion matrix, and how they print."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.engine import host


def padded(coefficients: Float[Array, "*rows given"], length: int) -> Float[Array, "*rows length"]:
    return jnp.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, length - coefficients.shape[-1])])


def shift_up(x: Float[Array, "state *rest"]) -> Float[Array, "state *rest"]:
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])


def companion_times(tail: Float[Array, "state *#rest"], x: Float[Array, "state *rest"]) -> Float[Array, "state *rest"]:
    """The observer-form companion matrix of the polynomial [1, *tail], times `x`, in O(n)."""
    return shift_up(x) - tail * x[0]


def from_reflections(reflections: Float[Array, "*rows order"]) -> Float[Array, "*rows order"]:
    """Levinson's recursion for the coefficients after the 1. They are stable if each reflection is inside (−1, 1)."""
    xp, tail = host.namespace(reflections), reflections[..., :0]
    for i in range(reflections.shape[-1]):
        last = reflections[..., i : i + 1]
        tail = xp.concatenate([tail + last * tail[..., ::-1], last], -1)
    return tail


def to_reflections(tail: Float[Array, " order"], limit: float) -> Float[Array, " order"]:
    """The inverse of `from_reflections`, clipped to ±`limit`, which makes an unstable polynomial stable."""
    xp, reflections = host.namespace(tail), tail[:0]
    while len(tail):
        last = xp.minimum(xp.maximum(tail[-1:], -limit), limit)
        tail, reflections = (tail[:-1] - last * tail[:-1][::-1]) / (1 - last**2), xp.concatenate([last, reflections])
    return reflections


def is_stable(polynomial: Float[np.ndarray, " length"]) -> bool:
    """The Schur–Cohn test, which repeated roots do not blur as they do a root finder."""
    rest = polynomial.astype(np.longdouble)
    while len(rest) > 1:
        last = rest[-1] / rest[0]
        if abs(last) > 1 - 1e-13:
            return False
        rest = (rest - last * rest[::-1])[:-1]
    return True


def as_text(polynomial: Float[np.ndarray, " length"]) -> str:
    raised = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
    terms = []
    for lag, value in enumerate(polynomial):
        if value:
            size = "" if lag and abs(value) == 1 else f"{abs(value):.6g}"
            power = f"q⁻{str(lag).translate(raised)}" if lag else ""
            terms.append(f"{'-' if value < 0 else '+'} {f'{size} {power}'.strip()}")
    text = " ".join(terms) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]
