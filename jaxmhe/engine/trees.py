"""Trees of arrays: indexing them, and passing any tree to compiled code, with its arrays and floats as the data."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxmhe.engine import platform, trace_files

Tree = TypeVar("Tree")
Result = TypeVar("Result")

_DATA = (jax.Array, np.ndarray, np.generic, float, jax.ShapeDtypeStruct)


class Skeleton(NamedTuple):
    """A tree without its data."""

    structure: PyTree
    leaves: tuple[tuple[type, Hashable] | None, ...]  #: None in the place of data; the type tells 1 from True

    def filled(self, data: Sequence[PyTree]) -> PyTree:
        remaining = iter(data)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf[1] for leaf in self.leaves])


def split(tree: PyTree) -> tuple[list[PyTree], Skeleton]:
    """Separate a tree's data from all that is part of the program."""
    leaves, structure = jax.tree.flatten(tree)
    data = [leaf for leaf in leaves if isinstance(leaf, _DATA)]
    fixed = tuple(None if isinstance(leaf, _DATA) else (type(leaf), leaf) for leaf in leaves)
    return data, Skeleton(structure, fixed)


def shapes(tree: Tree) -> Tree:
    """Keep only the shapes and types of the leaves, without a place on a mesh."""

    def shape_of(leaf: PyTree) -> jax.ShapeDtypeStruct:
        dtype = getattr(leaf, "dtype", None) or jnp.result_type(leaf)
        return jax.ShapeDtypeStruct(np.shape(leaf), dtype)

    return jax.tree.map(shape_of, tree)


def with_first_axis(like: Tree, length: int) -> Tree:
    """Give the shapes of `length` stacked trees like this one."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape), leaf.dtype), like)


def zeros(like: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)


def length(tree: PyTree) -> int:
    """Give the length of the first axis, which all leaves share."""
    return len(jax.tree.leaves(tree)[0])


def at(tree: Tree, index: PyTree) -> Tree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(items: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *items)


def select(condition: Bool[Array, ""], chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` for trees."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), chosen, other)


def slide(window: Tree, newest: Tree) -> Tree:
    """Drop the oldest entry of every leaf, and append a new one."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], jnp.asarray(new, old.dtype)[None]]), window, newest)


class compiled(Generic[Result]):
    """`jax.jit` for a function of any trees, with full precision in matrix products."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._program = _jitted(function)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: PyTree) -> Result:
        data, skeleton = split(arguments)
        if trace_files.in_use(self._function, data):
            return trace_files.call(self._function, self._program, data, skeleton, _engine())
        return self._program(data, skeleton, _engine())

    def trace(self, *arguments: PyTree) -> jax.stages.Traced:
        return self._program.trace(*split(arguments), _engine())

    def result_shapes(self, *arguments: PyTree) -> Result:
        data, skeleton = split(arguments)
        return shapes(self._program.eval_shape(shapes(data), skeleton, _engine()))


@functools.lru_cache(256)  # so that a function is traced once, however often it is wrapped
def _jitted(function: Callable[..., PyTree]) -> PyTree:
    def run(data: list[PyTree], skeleton: Skeleton, _engine: Hashable) -> PyTree:
        return platform.precise(function)(*skeleton.filled(data))

    run.__name__ = getattr(function, "__name__", "run")
    return jax.jit(run, static_argnums=(1, 2))


def _engine() -> Hashable:
    """Give what a trace depends on besides its arguments."""
    return platform.requested(), platform.on_cpu() if platform.in_job() else None, platform.is_hot()
