"""Picking values by their order, without the sorts and gathers that are slow on a CPU."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmhe.engine import platform


def place_of_least(values: Float[Array, "item *rest"]) -> Int[Array, "*rest"]:
    """`argmin` of at most 32 float32 values that are not negative, to five digits.

    Such floats order as their bits do. With the place in the last bits, a plain minimum finds it, and that vectorises.
    """
    places = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return functools.reduce(jnp.minimum, values.view(jnp.int32) & -32 | places) & 31


def selected(items: Float[Array, "item *rest"] | list[Array], place: Int[Array, "*#rest"]) -> Float[Array, "*rest"]:
    """`items[place]` in each lane, without a gather."""
    return functools.reduce(lambda found, i: jnp.where(place == i, items[i], found), range(1, len(items)), items[0])


def quantile_of_size(values: Float[Array, "*rows count"], level: Float[Array, ""]) -> Float[Array, "*rows"]:
    """`jnp.quantile(abs(values), level, -1)`."""

    def form(sizes: Array, level: Array) -> Array:
        if not platform.on_cpu():
            return jnp.quantile(sizes, level, -1)
        return jnp.vectorize(_by_bisection, signature="(n),()->()")(sizes, level)

    return platform.specialised(form, jnp.abs(values), level)


def _by_bisection(sizes: Float[Array, " count"], level: Array) -> Array:
    """Positive floats order as their bits do, so halving a range of bits finds a cut with the right count below it."""
    place, bits = level * (len(sizes) - 1), jax.lax.stop_gradient(sizes).view(f"i{sizes.dtype.itemsize}")
    wanted = jnp.floor(place) + 1

    def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = bracket
        middle = low + (high - low) // 2
        below = (bits <= middle).astype(sizes.dtype).sum()
        enough = below >= wanted
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high), jnp.where(enough, below, count)

    start = bits.min() - 1, bits.max(), jnp.asarray(len(sizes), sizes.dtype)
    _, cut, count = jax.lax.while_loop(lambda b: (b[2] > wanted) & (b[1] - b[0] > 1), halve, start)
    lower = jnp.where(bits <= cut, sizes, 0).max()
    upper = jnp.where((count > wanted) | (wanted == len(sizes)), lower, jnp.where(bits > cut, sizes, jnp.inf).min())
    return jnp.where(jnp.isnan(sizes.sum()), jnp.nan, lower + (place - jnp.floor(place)) * (upper - lower))
