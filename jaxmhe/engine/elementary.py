"""Functions that JAX has, in forms that a CPU can vectorise. They agree with JAX's own to rounding."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmhe.engine.linalg import once

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Σ coefficients[k] xᵏ. Estrin's scheme has short chains of steps that wait for each other."""
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def cos_pi(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """cos πx for x in [0, 1], by the sine's series."""
    angle = jnp.pi * (0.5 - x)
    return angle * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)], angle * angle)


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For positive x."""
    return _log(jnp.asarray(x), x - 1) if x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x above −1."""
    return _log(jnp.asarray(1 + x), x) if x.dtype == jnp.float64 else jnp.log1p(x)


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1 + x))


def _log(x: Array, less_one: Array) -> Array:
    """With x = 2ᵏm and m near 1, log m is a short series in (m − 1)/(m + 1)."""
    power = (x.view(jnp.int64) - np.sqrt(0.5).view(np.int64)) >> 52
    excess = jnp.where(power == 0, less_one, (x.view(jnp.int64) - (power << 52)).view(x.dtype) - 1)
    ratio = excess / (excess + 2)
    series = ratio * polynomial([2 / (2 * k + 1) for k in range(11)], ratio * ratio)
    return jnp.where(x < jnp.inf, power.astype(jnp.int32).astype(x.dtype) * math.log(2) + series, x)


def rough_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """To within 0.06, for float32 x of 1 or more: its bits are a straight line between the powers of two."""
    return (x.view(jnp.int32) - np.float32(1).view(np.int32)).astype(x.dtype) * (math.log(2) / 2**23)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """`jax.random.uniform`, bit for bit. JAX runs the generator's rounds as a loop on a CPU, through memory."""
    usual = str(jax.random.key_impl(key)) == "threefry2x32" and jax.threefry_partitionable.value
    if not usual or dtype != jnp.float64 or math.prod(shape) >= 2**32 or jax.random.key_data(key).ndim > 1:
        return jax.random.uniform(key, shape, dtype)
    high, low = _threefry(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=jnp.uint32))
    bits = high.astype(jnp.uint64) << 20 | low.astype(jnp.uint64) >> 12
    return once((bits | np.float64(1).view(np.uint64)).view(dtype) - 1).reshape(shape)


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2×32 with 20 rounds (Salmon and others, 2011)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    high, low = jnp.broadcast_to(key[0], counter.shape), counter + key[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            high += low
            low = (low << turn | low >> 32 - turn) ^ high
        high, low = high + keys[group % 3], low + keys[(group + 1) % 3] + group
    return high, low
