"""Running a moving-window filter on cache-sized tiles of a large job.

On a CPU, the page faults of whole-array intermediates cost more than the filter's arithmetic. A tile is a few whole
runs, or a stretch of one long run; stretches overlap by one window and hand on the observer's state.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.lax import dynamic_slice, dynamic_update_slice
from jaxtyping import Array

from jaxmhe.blocks import with_batch_axis

TILE = 4000  # samples

Columns = tuple[Array, ...]
StateAt = Callable[[Any], Array]  #: the observer's state at a sample, from the n-th on
Filter = Callable[[Any, Array, Columns, Array], tuple[Any, StateAt]]
"""From (parameters, y, u, x0) to results with time on their first axis."""


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def tiled(run: Filter, overlap: int, parameters: Any, y: Array, u: Columns, x0: Array) -> Any:
    """The results of `run`, of which none may depend on a residual more than `overlap` samples back."""
    found = _pooled(run, overlap)(parameters, *jax.tree.map(lambda part: part[None], (y, u, x0)))
    return jax.tree.map(lambda part: part[0], found)


@tiled.defjvp
def _tiled_jvp(run: Filter, overlap: int, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    return jax.jvp(partial(_by_scan, run, overlap), primals, tangents)


def _by_scan(run: Filter, overlap: int, parameters: Any, y: Array, u: Columns, x0: Array) -> Any:
    """The form that is differentiated. Reverse mode runs each stretch again, rather than keep its intermediates."""
    time, stretches = len(y), len(y) // max(2 * TILE, 16 * overlap)
    if stretches < 4:
        return run(parameters, y, u, x0)[0]
    stride = -(-(time - overlap) // stretches)

    def cut(array: Array) -> Array:
        array = jnp.pad(array, (0, (stretches + 1) * stride - time)).reshape(-1, stride)
        return jnp.concatenate([array[:-1], array[1:, :overlap]], 1)

    @partial(jax.checkpoint, prevent_cse=False)
    def stretch(state: Array, data: tuple[Array, Columns]) -> tuple[Array, Any]:
        found, state_at = run(parameters, *data, state)
        return state_at(stride), found

    def join(parts: Array) -> Array:
        return jnp.concatenate([parts[0, :overlap], parts[:, overlap:].reshape(-1, *parts.shape[2:])])[:time]

    return jax.tree.map(join, jax.lax.scan(stretch, x0, jax.tree.map(cut, (y, u)))[1])


def _pooled(run: Filter, overlap: int) -> Callable[..., Any]:
    """`_by_tiles`, for which `vmap` over data adds to the runs."""
    pooled = custom_vmap(lambda parameters, y, u, x0: _by_tiles(run, overlap, parameters, y, u, x0))

    @pooled.def_vmap
    def batched(size: int, mapped: list[Any], parameters: Any, *data: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(mapped[0])):
            axes = tuple(jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped))
            found = jax.vmap(jax.vmap(lambda *given: run(*given)[0], (None, 0, 0, 0)), axes)(parameters, *data)
        else:
            data = with_batch_axis(size, mapped[1:], data)
            found = pooled(parameters, *jax.tree.map(lambda part: part.reshape(-1, part.shape[-1]), data))
            found = jax.tree.map(lambda part: part.reshape(size, -1, *part.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return pooled


def _by_tiles(run: Filter, overlap: int, parameters: Any, y: Array, u: Columns, x0: Array) -> Any:
    @partial(jax.vmap, in_axes=(0, 0, 0, None))
    def many(y: Array, u: Columns, x0: Array, handover: Array | None) -> tuple[Any, Array]:
        found, state_at = run(parameters, y, u, x0)
        return found, x0 if handover is None else state_at(handover)

    runs, time = y.shape
    stretches = -(-time // max(TILE, 16 * overlap))
    length = -(-(time - overlap) // stretches) + overlap
    rows = min(runs, max(1, TILE // length // 2 * 2))
    if (rows, length) == y.shape:
        return many(y, u, x0, None)[0]
    starts = jnp.asarray(np.linspace(0, time - length, stretches).round(), int)

    def tile(number: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        (results, state), (group, stretch) = carry, divmod(number, stretches)
        first, start = jnp.minimum(group * rows, runs - rows), starts[stretch]

        def corner(array: Array, skip: int = 0) -> tuple[Array, ...]:
            return first, start + skip, *[jnp.zeros_like(start)] * (array.ndim - 2)

        def cut(array: Array) -> Array:
            return dynamic_slice(array, corner(array), (rows, length, *array.shape[2:]))

        def store(whole: Array, part: Array) -> Array:
            if stretches == 1:
                return dynamic_update_slice(whole, part, corner(whole))
            # The stretch before had full windows where this one is still filling its own.
            return dynamic_update_slice(whole, part[:, overlap:], corner(whole, overlap))

        def store_head(whole: Array, part: Array) -> Array:
            old = dynamic_slice(whole, corner(whole), part[:, :overlap].shape)
            return dynamic_update_slice(whole, jnp.where(stretch > 0, old, part[:, :overlap]), corner(whole))

        state = jnp.where(stretch > 0, state, jax.lax.dynamic_slice_in_dim(x0, first, rows))
        handover = starts[jnp.minimum(stretch + 1, stretches - 1)] - start if stretches > 1 else None
        found, state = many(cut(y), tuple(map(cut, u)), state, handover)
        if stretches > 1:
            results = jax.tree.map(store_head, results, found)
        return jax.tree.map(store, results, found), state

    empty = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(many, y, u, x0, None)[0])
    return jax.lax.fori_loop(0, -(-runs // rows) * stretches, tile, (empty, x0[:rows]))[0]
