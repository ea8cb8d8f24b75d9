"""Passing any tree to compiled code: its arrays and floats are data, and the rest is part of the program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmhe.engine import platform


class Skeleton(NamedTuple):
    """A tree without its data."""

    structure: Any
    leaves: tuple[Any, ...]  #: None in the place of data

    def filled(self, data: Sequence[Any]) -> Any:
        rest = iter(data)
        return self.structure.unflatten([next(rest) if leaf is None else leaf[1] for leaf in self.leaves])


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    kinds = (jax.Array, np.ndarray, np.generic, float, jax.ShapeDtypeStruct)
    fixed = tuple(None if isinstance(leaf, kinds) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf, kept in zip(leaves, fixed, strict=True) if kept is None], Skeleton(structure, fixed)


def shapes(tree: Any) -> Any:
    """Shapes and types alone, without a place on a mesh."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), getattr(a, "dtype", None) or jnp.result_type(a)), tree
    )


class compiled:
    """`jax.jit` for a function of any trees, with full precision in matrix products."""

    def __init__(self, function: Callable[..., Any]) -> None:
        def run(data: list[Any], skeleton: Skeleton, _engine: bool | None) -> Any:
            return platform.precise(function)(*skeleton.filled(data))

        run.__name__ = getattr(function, "__name__", "run")
        self._program = jax.jit(run, static_argnums=(1, 2))
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._program(*split(arguments), platform.override())

    def trace(self, *arguments: Any) -> jax.stages.Traced:
        return self._program.trace(*split(arguments), platform.override())

    def result_shapes(self, *arguments: Any) -> Any:
        data, skeleton = split(arguments)
        return shapes(self._program.eval_shape(shapes(data), skeleton, platform.override()))
