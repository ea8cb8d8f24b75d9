"""Cutting a record into its windows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Shaped


def windows(series: Shaped[Array, " time"], horizon: int) -> Shaped[Array, "sample time-horizon+1"]:
    """Every full window of `series`, one in each lane."""
    count = len(series) - horizon + 1
    if horizon > (32 if count > 500 else 8):  # a slice for each sample is faster to run, but slow to compile
        return series[jnp.arange(horizon)[:, None] + jnp.arange(count)]
    return jnp.stack([series[i : i + count] for i in range(horizon)])


def with_history(series: Shaped[Array, " time"], horizon: int) -> Shaped[Array, " time+horizon-1"]:
    """`series` after enough missing samples that a window ends at each of its own."""
    return jnp.pad(series, (horizon - 1, 0))


def filling(horizon: int) -> Bool[Array, "sample horizon"]:
    """Which samples the first `horizon` windows of a record hold."""
    return jnp.arange(horizon)[:, None] >= horizon - 1 - jnp.arange(horizon)


def map_windows(function: Callable[..., Any], series: tuple[Array, ...], horizon: int, width: int) -> Any:
    """`function` of the full windows of each series, about `width` at a time. Its results have time on the last axis.

    Only one block of windows exists at once, in a gradient too.
    """
    count = len(series[0]) - horizon + 1
    if count <= width:
        return function(*(windows(part, horizon) for part in series))
    blocks = -(-count // width)
    width = -(-count // blocks)
    series = tuple(jnp.pad(part, (0, blocks * width - count)) for part in series)

    @jax.checkpoint
    def block(pieces: tuple[Array, ...]) -> Any:
        return function(*(windows(piece, horizon) for piece in pieces))

    places = jnp.arange(blocks)[:, None] * width + jnp.arange(width + horizon - 1)
    results = jax.lax.map(block, tuple(part[places] for part in series))
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1)[..., :count], results)
