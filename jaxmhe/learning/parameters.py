"""The parameters that training moves in a module, and the constraint that each of them keeps."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmhe.engine import factors
from jaxmhe.learning import constraints
from jaxmhe.learning.constraints import Constraint
from jaxmhe.models.separate_noises import StateSpaceModel

_LEARNABLE = (
    "weights",
    "params",
    "nu",
    "sigma",
    "prior",
    "a",
    "b",
    "c",
    "d",
    "g",
    "y_offset",
    "spike_rate",
    "jump_rate",
    "fault_scale",
)
_LEARNED_BY_DEFAULT = ("weights", "nu", "sigma")
_ALIASES = {"scale": "sigma", "_g": "g"}  # fields that are learned by another name

FreeParameters = dict[str, Array | list[Array]]
"""The free numbers of each name. "weights" has a list, and so has any other name that occurs more than once."""


class _NamedLeaf(NamedTuple):
    owner: PyTree  #: the innermost module that holds the leaf
    names: tuple[str, ...]  #: by which it can be learned; the last says what it is


class _LearnedLeaf(NamedTuple):
    position: int  #: among the leaves of the whole module
    constraint: Constraint


class Trainable:
    """Converts between a module and the free numbers that an optimiser moves.

    Args:
        module: Any tree. What is not learned keeps its value from here.
        learn: The names of what moves, or None for the default ones.
    """

    def __init__(self, module: PyTree, learn: Collection[str] | None) -> None:
        named_leaves = list(_named_leaves(module, None, ()))
        names = _checked_names(learn, {name for leaf in named_leaves if "params" in leaf.names for name in leaf.names})
        self._leaves, self._structure = jax.tree.flatten(module)
        self._learned: dict[str, list[_LearnedLeaf]] = {}
        present = set()
        for position, (owner, own_names) in enumerate(named_leaves):
            chosen = [name for name in own_names if name in names]
            present.update(chosen)
            if chosen:
                constraint = _constraint_of(owner, own_names[-1], self._leaves[position])
                self._learned.setdefault(chosen[-1], []).append(_LearnedLeaf(position, constraint))

        absent = [name for name in names if name not in present]
        if learn is not None and absent:
            raise ValueError(
                f"This {type(module).__name__} has no {absent[0]} to learn. Give it one to start from, or take it out "
                "of learn."
            )
        if not self._learned:
            raise ValueError(
                'Nothing would move. Give a module with arrays, or name some in learn, such as ("nu", "sigma").'
            )

    def start(self) -> FreeParameters:
        """The free numbers of the module as it was given."""
        point: FreeParameters = {}
        for name, learned in self._learned.items():
            free = [leaf.constraint.unconstrain(jnp.asarray(self._leaves[leaf.position])) for leaf in learned]
            is_single = len(free) == 1 and name != "weights"
            point[name] = free[0] if is_single else free
        return point

    def module(self, point: FreeParameters) -> PyTree:
        """The module that these free numbers stand for."""
        leaves = list(self._leaves)
        for name, learned in self._learned.items():
            for leaf, free in zip(learned, jax.tree.leaves(point[name]), strict=True):
                leaves[leaf.position] = leaf.constraint.constrain(free)
        return self._structure.unflatten(leaves)


def _checked_names(learn: Collection[str] | None, in_params: set[str]) -> list[str]:
    if learn is None:
        return list(_LEARNED_BY_DEFAULT)
    names = [learn] if isinstance(learn, str) else list(learn)
    known = list(dict.fromkeys([*_LEARNABLE, *sorted(in_params)]))
    for name in names:
        if name not in known:
            raise ValueError(f"Cannot learn {name!r}. Choose from {', '.join(known)}.")
    return names


def _named_leaves(tree: PyTree, owner: PyTree, outer_names: tuple[str, ...]) -> Iterator[_NamedLeaf]:
    """Name each leaf, in order. A leaf in one of our fields has the field's name; other float arrays are weights.

    Those in a model's `params` are weights too, and also go by "params" and by their keys there.
    """
    if isinstance(tree, eqx.Module):
        owner = tree
    our_fields = _library_fields(type(owner))

    def is_inner_module(node: object) -> bool:
        return node is not tree and isinstance(node, eqx.Module)

    for path, node in jax.tree.leaves_with_path(tree, is_inner_module):
        field = getattr(path[0], "name", None) if path else None
        is_ours = field in our_fields
        names = outer_names
        if is_ours and field == "params":
            names = (*(key.key for key in path[1:2] if isinstance(getattr(key, "key", None), str)), "params")
            is_ours = False
        if isinstance(node, eqx.Module):
            yield from _named_leaves(node, owner, names)
        elif is_ours and field is not None:
            yield _NamedLeaf(owner, (_ALIASES.get(field, field),))
        elif eqx.is_inexact_array(node):
            yield _NamedLeaf(owner, (*names, "weights"))
        else:
            yield _NamedLeaf(owner, ())


def _library_fields(kind: type) -> set[str]:
    """The fields that a class has from jaxmhe, as against those that a user's subclass adds."""
    names = set()
    for base in kind.__mro__:
        if base.__module__.startswith("jaxmhe.") and dataclasses.is_dataclass(base):
            names.update(field.name for field in dataclasses.fields(base))
    return names


def _constraint_of(owner: PyTree, name: str, value: Array) -> Constraint:
    if name == "weights":
        return constraints.Unconstrained()
    if name == "y_offset":
        sigma = owner.sensor_noise.sigma
        return constraints.Offset(value, sigma)
    if isinstance(owner, StateSpaceModel):
        return constraints.Sparse(value != 0)
    if name == "a":
        return constraints.Monic()
    if name == "b":
        return constraints.Sparse(_after_delay(value))
    if name == "c":
        return constraints.OpenStable()
    if name in ("spike_rate", "jump_rate"):
        # Each may grow by half of what is left below 1, so their sum stays a probability.
        return constraints.OpenInterval(value + (1 - owner.spike_rate - owner.jump_rate) / 2)
    if name == "nu":
        return constraints.Positive(max_start=constraints.MAX_NU)
    if value.ndim == 2:
        return constraints.PositiveDefinite(factors.square_root(value, len(value)))
    return constraints.Positive()


def _after_delay(b: Array) -> Array:
    """Mark each row of B from its first nonzero coefficient on. A row of zeros has no delay to keep."""
    nonzero = b != 0
    return (jnp.cumsum(nonzero, -1) > 0) | ~nonzero.any(-1, keepdims=True)
