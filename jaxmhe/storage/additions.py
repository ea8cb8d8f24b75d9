"""What format 4 of a saved state adds to a memory: the traces of gaps, and what keeps error bars honest.

An older state gets the values that they have before the first sample. It carries on as if no noise had gone unseen.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.armax.correction import ObserverMemory
from jaxmhe.armax.horizon import HorizonMemory
from jaxmhe.estimators.sample import Window
from jaxmhe.trajectory.general import BeliefMemory
from jaxmhe.trajectory.moving import TrajectoryWindow

_FIELDS: dict[type, tuple[str, ...]] = {
    ObserverMemory: ("covariance",),
    HorizonMemory: ("unseen", "mismatch_in_gap", "age", "is_settled"),
    BeliefMemory: ("excess", "updated", "witnesses"),
    TrajectoryWindow: ("arrival_excess", "watch", "revision", "models", "multipliers"),
}


def split(memory: PyTree) -> tuple[PyTree, list[Array]]:
    """Give the memory with None for each addition, and the additions' arrays."""
    added = []

    def without(part: PyTree) -> PyTree:
        if not _has_additions(part):
            return part
        names = _FIELDS[type(part)]
        added.extend(jax.tree.leaves([getattr(part, name) for name in names]))
        part = part._replace(**dict.fromkeys(names))
        return part._replace(own=without(part.own)) if hasattr(part, "own") else part

    return jax.tree.map(without, memory, is_leaf=_has_additions), added


def joined(older: PyTree, added: list[Array] | None, first: PyTree) -> PyTree:
    """Invert `split`. `first` is the memory before the first sample, which stands in if nothing was `added`."""
    arrays: Iterator[Array] = iter(split(first)[1] if added is None else added)

    def with_additions(like: PyTree, part: PyTree) -> PyTree:
        if not _has_additions(like):
            return part
        values = [getattr(like, name) for name in _FIELDS[type(like)]]
        values = jax.tree.map(lambda leaf: next(arrays).astype(leaf.dtype), values)
        part = part._replace(**dict(zip(_FIELDS[type(like)], values, strict=True)))
        if added is None and isinstance(part, HorizonMemory):
            return part._replace(age=_apparent_age(part.window))
        return part._replace(own=with_additions(like.own, part.own)) if hasattr(part, "own") else part

    return jax.tree.map(with_additions, first, older, is_leaf=_has_additions)


def are_needed(memory: PyTree) -> Bool[Array, ""]:
    """Tell whether an older format would lose something of this memory."""
    needs = [jnp.asarray(False)]
    for part in jax.tree.leaves(memory, is_leaf=_has_additions):
        if isinstance(part, BeliefMemory):
            return jnp.asarray(True)
        if isinstance(part, ObserverMemory) and part.covariance is not None:
            needs.append((part.covariance != 0).any())
        if isinstance(part, ObserverMemory) and isinstance(part.own, HorizonMemory):
            own = part.own
            has_other_age = own.age != _apparent_age(own.window)
            needs.append((has_other_age | ~own.is_settled | (own.mismatch_in_gap != 0)).any())
    return jnp.stack(needs).any()


def _has_additions(part: PyTree) -> bool:
    return type(part) in _FIELDS


def _apparent_age(window: Window) -> Float[Array, "*bank"]:
    """Count the samples from the window's first measured one. A full window is taken to have moved."""
    count = (window.observed.cumsum(-1) > 0).sum(-1, dtype=window.values.dtype)
    return jnp.where(window.observed[..., 0], count + 1, count)
