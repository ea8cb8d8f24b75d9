"""The parts of a study, ours or the user's, as data and a program: estimators, functions, noise and metrics."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmhe.engine import packing, trees


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """All of a part but its numbers. A function can change behind its name, so the digest of its trace counts too."""

    skeleton: trees.Skeleton
    shapes: tuple[Any, ...]
    digest: str = ""

    @property
    def _key(self) -> tuple[Any, ...]:
        leaves = (
            leaf if leaf is None or isinstance(leaf[1], int | str) else id(leaf[1]) for leaf in self.skeleton.leaves
        )
        return self.shapes, self.digest, *leaves

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Program) and self._key == other._key
        return same and self.skeleton.structure == other.skeleton.structure  # pyright: ignore[reportAttributeAccessIssue]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part:
    data: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, value: Any) -> "Part":
        data, skeleton = trees.split(value)
        return cls(data, Program(skeleton, tuple(trees.shapes(data))))

    @property
    def value(self) -> Any:
        return self.program.skeleton.filled(self.data)

    def signed(self, digest: str) -> "Part":
        return Part(self.data, dataclasses.replace(self.program, digest=digest))

    def digest(self, use: Callable[..., Any], *arguments: Any) -> str:
        """Of `use(value, *arguments)` on a batch. It is lowered for a CPU, so that any machine finds the same."""
        batch = jax.tree.map(lambda like: jax.ShapeDtypeStruct((2, *like.shape), like.dtype), arguments)
        program = jax.jit(lambda part, batch: jax.vmap(lambda given: use(part.value, *given))(batch))
        traced = program.trace(trees.shapes(self), batch)
        digest = hashlib.sha256(traced.lower(lowering_platforms=("cpu",)).as_text().encode())
        for constant in traced.jaxpr.consts:
            digest.update(np.asarray(packing.as_numbers(constant)).tobytes())
        return digest.hexdigest()


def alike(parts: Sequence[Part], apart: int | None) -> list[list[int]]:
    """The places of parts that differ only in numbers. The one at `apart` comes first, and alone."""
    groups: dict[Program, list[int]] = {}
    for place, part in enumerate(parts):
        if place != apart:
            groups.setdefault(part.program, []).append(place)
    return [[apart]] * (apart is not None) + list(groups.values())  # pyright: ignore[reportReturnType]


def stacked(parts: Sequence[Part]) -> Part:
    """Parts that are alike, with their data along a new first axis."""
    return jax.tree.map(lambda *data: (jnp if packing.is_key(data[0]) else np).stack(data), *parts)
