"""Estimators, models and functions, each split into data and a program. Those with one program can be stacked."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxmhe.engine import packing, trees

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Program:
    """All of a part but its numbers. Parts with equal programs can share compiled code."""

    identity: Hashable
    skeleton: trees.Skeleton = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part(Generic[Value]):
    """Any value, even a plain function, in a form that can be passed to compiled code."""

    data: list[ArrayLike]
    program: Program = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, value: Value) -> "Part[Value]":
        """A leaf that is no integer or string need not be hashable, so it counts by its identity."""
        data, skeleton = trees.split(value)
        leaves = [leaf if leaf is None or isinstance(leaf[1], int | str) else id(leaf[1]) for leaf in skeleton.leaves]
        return cls(data, Program((skeleton.structure, *trees.shapes(data), *leaves), skeleton))

    @property
    def value(self) -> Value:
        return self.program.skeleton.filled(self.data)


def group_by_program(parts: Sequence[Part], alone: int | None = None) -> list[list[int]]:
    """Group the indices of the parts that differ only in numbers. The index `alone` is the first group by itself."""
    groups: dict[Program, list[int]] = {}
    for index, part in enumerate(parts):
        if index != alone:
            groups.setdefault(part.program, []).append(index)
    if alone is None:
        return list(groups.values())
    return [[alone], *groups.values()]


def stack(parts: Sequence[Part[Value]]) -> Part[Value]:
    """Stack the data of parts that share a program along a new first axis."""

    def stack_leaves(*leaves: ArrayLike) -> ArrayLike:
        return jnp.stack(leaves) if packing.is_key(leaves[0]) else np.stack(leaves)

    return jax.tree.map(stack_leaves, *parts)
