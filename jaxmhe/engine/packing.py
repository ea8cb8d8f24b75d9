"""A tree of arrays as one vector. Each array that enters or leaves compiled code costs more than a filter's step."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jaxtyping import Array, Float

from jaxmhe.engine import platform, trees


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numbers(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def shape_in_numbers(leaf: Any) -> tuple[int, ...]:
    return jax.eval_shape(jax.random.key_data, leaf).shape if is_key(leaf) else np.shape(leaf)


def _by_bits(dtype: Any) -> bool:
    """A float cannot hold every wide integer, so such a value is packed 16 bits at a time."""
    return dtype.itemsize > 2 and not jnp.issubdtype(dtype, jnp.floating)


def pack(tree: Any, dtype: Any) -> Float[Array, " size"]:
    leaves = (jnp.ravel(as_numbers(leaf)) for leaf in jax.tree.leaves(tree))
    return jnp.concatenate([leaf.view(np.uint16) if _by_bits(leaf.dtype) else leaf for leaf in leaves], dtype=dtype)


class Layout:
    """The inverse of `pack` for trees like one, on NumPy and JAX vectors alike."""

    def __init__(self, like: Any) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self.like, self.size, self._readers = like, 0, []
        for leaf in leaves:
            size = math.prod(leaf.shape) * (leaf.dtype.itemsize // 2 if _by_bits(leaf.dtype) else 1)
            self._readers.append(_reader(leaf, slice(self.size, self.size + size)))
            self.size += size

    def unpack(self, vector: Any) -> Any:
        return self._structure.unflatten([read(vector) for read in self._readers])


def _reader(like: Any, span: slice) -> Callable[[Any], Any]:
    if is_key(like):
        kind = jax.random.key_impl(jnp.zeros_like(like))
        read = _reader(jax.eval_shape(jax.random.key_data, like), span)
        return lambda vector: jax.random.wrap_key_data(read(vector), impl=kind)
    if _by_bits(like.dtype):
        return lambda vector: vector[span].astype(np.uint16).view(like.dtype).reshape(like.shape)[()]
    if jnp.issubdtype(like.dtype, jnp.floating):
        part = operator.itemgetter(span if like.shape else span.start)
        return part if like.ndim < 2 else lambda vector: part(vector).reshape(like.shape)
    if like.dtype == bool and not like.shape:
        return lambda vector: vector[span.start] != 0
    return lambda vector: vector[span].astype(like.dtype).reshape(like.shape)[()]


def quick(function: Callable[..., Any], *parameters: Any) -> Callable[[np.ndarray], Any]:
    """`partial(function, *parameters)` for many calls from Python on a NumPy vector, with NumPy results."""
    data, skeleton = trees.split(parameters)
    program, layout = _program(function, skeleton, tuple(trees.shapes(data)), platform.override())
    with eval_context():  # the first call may come from inside a trace
        constants = _pack(data, jnp.result_type(float))

    def call(vector: np.ndarray) -> Any:
        packed = program(vector, constants)
        return layout[0].unpack(packed if isinstance(packed, Tracer) else np.asarray(packed))

    return call


_pack = jax.jit(pack, static_argnums=1)


@functools.lru_cache(256)
def _program(
    function: Callable[..., Any], skeleton: trees.Skeleton, like: Any, _engine: Any
) -> tuple[Any, list[Layout]]:
    layout = []  # known once the program has been traced

    def run(vector: Array, constants: Array) -> Array:
        found = platform.precise(function)(*skeleton.filled(Layout(like).unpack(constants)), vector)
        layout[:] = [Layout(trees.shapes(found))]
        return pack(found, vector.dtype)

    return jax.jit(run), layout
