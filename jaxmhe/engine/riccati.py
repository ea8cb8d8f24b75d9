"""A Kalman filter's covariance over a record, parallel in time on an accelerator.

A stretch of samples turns a covariance P into A (I + P J)⁻¹ P Aᵀ + C, where A, C and J come from a run that starts
at P = 0. Such maps compose (Särkkä and García-Fernández, 2021), so every stretch can be given its start in log depth.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmhe.engine import lanes, linalg, loops, pieces, platform, trees
from jaxmhe.engine.jobs import job
from jaxmhe.engine.pieces import Scratch
from jaxmhe.engine.recursion import is_parallel_in_time

Parameters = TypeVar("Parameters")
Item = TypeVar("Item")
Matrix = Float[Array, "state state"]

_STRETCH = 256
_LARGEST_STATE = 64


class Step(NamedTuple):
    """One step of a filter that measures the first state."""

    covariance: Matrix  #: after it
    transition: Matrix  #: of the filter's error
    precision: Float[Array, ""]  #: of its innovation, and 0 in a gap


class _Map(NamedTuple):
    transition: Float[Array, "*stretch state state"]  #: A
    covariance: Float[Array, "*stretch state state"]  #: C
    information: Float[Array, "*stretch state state"]  #: J


Stepper = Callable[[Parameters, Matrix, Item], Step]
Rows = tuple[Float[Array, "time state"], Matrix]


def first_rows(
    step: Stepper[Parameters, Item], parameters: Parameters, start: Matrix, inputs: Item, chosen: Int[Array, ""]
) -> Rows:
    """Give the first row of the covariance before each step, and the whole of it before step `chosen`."""
    time = trees.length(inputs)
    like = trees.with_first_axis(start[0], time), trees.shapes(start)

    def run(parameters: Parameters, start: Matrix, inputs: Item, chosen: Array) -> Rows:
        is_parallel = is_parallel_in_time() and time > 2 * _STRETCH and len(start) <= _LARGEST_STATE
        return (_in_parallel if is_parallel else _in_order)(partial(step, parameters), start, inputs, chosen)

    scratch = Scratch(time * len(start), time * start.size, in_lanes=True)
    return job(run, (parameters, start, inputs, chosen), (), scratch, like)


def _in_order(step: Callable[[Matrix, Item], Step], start: Matrix, inputs: Item, chosen: Int[Array, ""]) -> Rows:
    def turn(carry: tuple[Matrix, Matrix], numbered: tuple[Array, Item]) -> tuple[tuple[Matrix, Matrix], Array]:
        covariance, kept = carry
        count, item = numbered
        after = step(covariance, item).covariance
        return (after, jnp.where(count == chosen, after, kept)), covariance[0]

    counts = jnp.arange(1, trees.length(inputs) + 1, dtype=jnp.int32)
    (_, kept), rows = loops.scan(
        turn if platform.is_plain() else pieces.recomputed(turn), (start, start), (counts, inputs)
    )
    return rows, kept


def _in_parallel(step: Callable[[Matrix, Item], Step], start: Matrix, inputs: Item, chosen: Int[Array, ""]) -> Rows:
    time = trees.length(inputs)
    count = math.ceil(time / _STRETCH)

    def in_lanes(array: Array) -> Array:
        return jnp.pad(array, (0, -time % _STRETCH), "edge").reshape(count, _STRETCH).T

    stretches = jax.tree.map(in_lanes, inputs)
    maps = lanes.to_first(lanes.vmap(partial(_map_of, step, start))(trees.at(stretches, (..., slice(-1)))))
    to_start = _Map(jnp.zeros_like(start), start, jnp.zeros_like(start))
    maps = jax.tree.map(lambda first, others: jnp.concatenate([first[None], others]), to_start, maps)
    starts = jax.lax.associative_scan(_composed, maps).covariance

    firsts = _STRETCH * jnp.arange(count, dtype=jnp.int32)
    rows, kept = lanes.vmap(partial(_in_order, step))(lanes.to_last(starts), stretches, chosen - firsts)
    holder = jnp.minimum(chosen // _STRETCH, count - 1)
    return jax.lax.collapse(lanes.to_first(rows), 0, 2)[:time], kept[..., holder]


def _map_of(step: Callable[[Matrix, Item], Step], like: Matrix, stretch: Item) -> _Map:
    def turn(so_far: _Map, item: Item) -> tuple[_Map, None]:
        covariance, transition, precision = step(so_far.covariance, item)
        row = so_far.transition[0]
        information = so_far.information + precision * jnp.outer(row, row)
        return _Map(linalg.dot(transition, so_far.transition), covariance, information), None

    zeros = jnp.zeros_like(like)
    return loops.scan(pieces.recomputed(turn), _Map(jnp.eye(len(like), dtype=like.dtype), zeros, zeros), stretch)[0]


def _composed(earlier: _Map, later: _Map) -> _Map:
    identity = jnp.eye(earlier.covariance.shape[-1], dtype=earlier.covariance.dtype)[None]
    damping = jnp.linalg.inv(identity + earlier.covariance @ later.information)
    through = later.transition @ damping
    covariance = through @ earlier.covariance @ later.transition.mT + later.covariance
    information = earlier.transition.mT @ damping.mT @ later.information @ earlier.transition + earlier.information
    return _Map(through @ earlier.transition, (covariance + covariance.mT) / 2, information)
