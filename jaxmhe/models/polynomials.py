"""Polynomials in ascending powers of q⁻¹: their stability, their companion matrix, and how they print."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.engine import host

_USUAL_DIGITS = 6
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def padded(coefficients: Float[Array, "*rows given"], length: int) -> Float[Array, "*rows length"]:
    return jnp.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, length - coefficients.shape[-1])])


def shift_up(x: Float[Array, "state *rest"]) -> Float[Array, "state *rest"]:
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])


def companion_times(
    coefficients: Float[Array, " state"], x: Float[Array, "state *rest"]
) -> Float[Array, "state *rest"]:
    """Multiply `x` by the observer-form companion matrix of the polynomial [1, *coefficients], in O(n)."""
    column = jnp.expand_dims(coefficients, range(coefficients.ndim, x.ndim))
    return shift_up(x) - column * x[:1]


def from_reflections(reflections: Float[Array, "*rows order"]) -> Float[Array, "*rows order"]:
    """Find the coefficients after the 1, by Levinson's recursion. They are stable if each reflection is in (−1, 1)."""
    xp = host.namespace(reflections)
    coefficients = reflections[..., :0]
    for order in range(reflections.shape[-1]):
        reflection = reflections[..., order : order + 1]
        coefficients = xp.concatenate([coefficients + reflection * coefficients[..., ::-1], reflection], -1)
    return coefficients


def to_reflections(coefficients: Float[Array, " order"], limit: float) -> Float[Array, " order"]:
    """Invert `from_reflections`. Clipping each to ±`limit` makes an unstable polynomial stable."""
    xp = host.namespace(coefficients)
    reflections = coefficients[:0]
    while len(coefficients):
        reflection = xp.minimum(xp.maximum(coefficients[-1:], -limit), limit)
        reflections = xp.concatenate([reflection, reflections])
        lower = coefficients[:-1]
        coefficients = (lower - reflection * lower[::-1]) / (1 - reflection**2)
    return reflections


def is_stable(polynomial: Float[np.ndarray, " length"]) -> bool:
    """Apply the Schur–Cohn test, which repeated roots do not blur as they do a root finder."""
    rest = polynomial.astype(np.longdouble)
    while len(rest) > 1:
        reflection = rest[-1] / rest[0]
        if abs(reflection) > 1 - 1e-13:
            return False
        rest = (rest - reflection * rest[::-1])[:-1]
    return True


def digits_needed(polynomial: Float[np.ndarray, " length"]) -> int:
    """Count the digits, 6 or more, that keep its value at 1 and its roots' distances from the unit circle to 0.01%."""
    if not np.isfinite(polynomial).all():
        return _USUAL_DIGITS

    def margins(coefficients: np.ndarray) -> np.ndarray:
        return np.append(np.sort(1 - np.abs(np.roots(coefficients))), coefficients.sum())

    exact = margins(polynomial.astype(float))
    for digits in range(_USUAL_DIGITS, 17):
        rounded = np.array([f"{value:.{digits}g}" for value in polynomial], float)
        if np.allclose(margins(rounded), exact, 1e-4, 1e-15):
            return digits
    return 17


def as_text(polynomial: Float[np.ndarray, " length"]) -> str:
    digits = digits_needed(polynomial)
    terms = [_signed_term(value, lag, digits) for lag, value in enumerate(polynomial) if value]
    text = " ".join(terms) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]


def _signed_term(value: float, lag: int, digits: int) -> str:
    words = ["-" if value < 0 else "+"]
    if not lag or abs(value) != 1:
        words.append(f"{abs(value):.{digits}g}")
    if lag:
        words.append(f"q⁻{str(lag).translate(_SUPERSCRIPTS)}")
    return " ".join(words)
