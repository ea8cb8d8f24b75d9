"""Functions that JAX has, in forms that a CPU can vectorise. They agree with JAX's own to rounding."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmhe.engine import platform
from jaxmhe.engine.linalg import once, total

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_SHARING_A_LOGARITHM = 12  # so many terms; their product stays within float64's range


def _polynomial(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Evaluate Σ coefficients[k] xᵏ. Estrin's scheme has short chains of steps that wait for each other."""
    terms: list[Array | float] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = x * x
    return jnp.asarray(terms[0])


def cos_pi(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """cos πx, for x in [0, 1]."""
    if platform.is_plain():
        return jnp.cos(jnp.pi * x)
    angle = jnp.pi * (0.5 - x)
    sine_series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
    return angle * _polynomial(sine_series, angle * angle)


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x, for a positive x that is not subnormal. It has no derivative."""
    if x.dtype != jnp.float64 or platform.is_plain():
        return jnp.log(x)
    bits = x.view(jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = (bits - (exponent << 52)).view(x.dtype)  # from 1/√2 to √2
    ratio = (mantissa - 1) / (mantissa + 1)
    artanh_series = [1 / (2 * k + 1) for k in range(10)]
    of_mantissa = 2 * ratio * _polynomial(artanh_series, ratio * ratio)
    return of_mantissa + math.log(2) * exponent.astype(jnp.int32).astype(x.dtype)


def log1p_over(x: Float[Array, "*shape"], t: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """log(1 + t x)/t, which is x at t = 0 and smooth there."""
    is_small = t * x < jnp.finfo(x.dtype).eps ** 0.25
    small = jnp.where(is_small, t * x, 0)
    series = x * (1 - small * (1 / 2 - small * (1 / 3 - small / 4)))
    # Ending on the division keeps the compiler from recomputing all this wherever the result is used.
    return jnp.where(is_small, series, jnp.log1p(t * x)) / jnp.where(is_small, 1, t)


def sum_of_log1p_over(x: Float[Array, "term *rest"], t: Float[Array, "*#rest"]) -> Float[Array, "*rest"]:
    """`log1p_over(x, t).sum(0)`. In float64 a logarithm is slow and the range is wide, so several terms share one."""
    t = t[None] if t.ndim else t
    if x.dtype != jnp.float64 or platform.is_plain():
        return log1p_over(x, t).sum(0)
    groups = math.ceil(len(x) / _SHARING_A_LOGARITHM)
    padding = [(0, -len(x) % groups)] + [(0, 0)] * (x.ndim - 1)
    first, *others = jnp.pad(x, padding).reshape(-1, groups, *x.shape[1:])
    combined = first  # (Π(1 + t x) − 1)/t, which keeps its digits as t goes to 0
    for term in others:
        combined = term + combined * (1 + t * term)
    return total(log1p_over(combined, t))


def expm1_over(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """(eˣ − 1)/x for x ≥ 0, which is 1 at x = 0 and smooth there."""
    is_small = x < jnp.finfo(x.dtype).eps ** 0.25
    series = 1 + x * (1 / 2 + x * (1 / 6 + x / 24))
    return jnp.where(is_small, series, jnp.expm1(x) / jnp.where(is_small, 1, x))


def rough_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x to within 0.06, for float32 x of 1 or more: its bits are a straight line between the powers of two."""
    if platform.is_plain():
        return jnp.log(x)
    return (x.view(jnp.int32) - np.float32(1).view(np.int32)).astype(x.dtype) * (math.log(2) / 2**23)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """`jax.random.uniform`, bit for bit. JAX runs the generator's rounds as a loop on a CPU, through memory."""
    is_usual = str(jax.random.key_impl(key)) == "threefry2x32" and jax.threefry_partitionable.value
    is_one_key = jax.random.key_data(key).ndim == 1
    if not (is_usual and is_one_key) or dtype != jnp.float64 or math.prod(shape) >= 2**32 or platform.is_plain():
        return jax.random.uniform(key, shape, dtype)
    high, low = _threefry(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=jnp.uint32))
    mantissa = high.astype(jnp.uint64) << 20 | low.astype(jnp.uint64) >> 12
    one_to_two = (mantissa | np.float64(1).view(np.uint64)).view(dtype)
    return once(one_to_two - 1).reshape(shape)


def _threefry(key: UInt32[Array, " 2"], counter: UInt32[Array, " draw"]) -> tuple[Array, Array]:
    """Threefry-2×32 with 20 rounds (Salmon and others, 2011)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    high = jnp.broadcast_to(key[0], counter.shape)
    low = counter + key[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            high += low
            low = (low << rotation | low >> 32 - rotation) ^ high
        high = high + keys[group % 3]
        low = low + keys[(group + 1) % 3] + group
    return high, low
