"""What training moves in a module, as unconstrained numbers, and the maps back that keep the constraints."""

import dataclasses
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmhe.engine import factors, platform
from jaxmhe.learning.maximum_likelihood import MAX_REFLECTION
from jaxmhe.models import polynomials
from jaxmhe.models.kinds import output_sigma
from jaxmhe.models.state_space import StateSpace

_NAMES = (
    "weights",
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
_USUAL = ("weights", "nu", "sigma")


class _Parameter(NamedTuple):
    place: int  #: among the module's leaves
    free: Array
    constrain: Callable[[Array], Array]


class Trainable:
    """A point maps each name to its unconstrained value, or to a list of them if there are several, as of "weights"."""

    def __init__(self, module: Any, learn: Collection[str] | None) -> None:
        names = _USUAL if learn is None else [learn] if isinstance(learn, str) else list(learn)
        if unknown := [name for name in names if name not in _NAMES]:
            raise ValueError(f"Cannot learn {unknown[0]!r}. Choose from {', '.join(_NAMES)}.")
        self._leaves, self._structure = jax.tree.flatten(module)
        self._found: dict[str, list[_Parameter]] = {}
        for place, (owner, name) in enumerate(_named_leaves(module, None)):
            if name is not None and name in names:
                self._found.setdefault(name, []).append(_Parameter(place, *_freed(owner, name, self._leaves[place])))
        if learn is not None and (absent := [name for name in names if name not in self._found]):
            raise ValueError(
                f"This {type(module).__name__} has no {absent[0]} to learn. Give it one to start from, or take it out "
                "of learn."
            )
        if not self._found:
            raise ValueError(
                'Nothing would move. Give a module with arrays, or name some in learn, such as ("nu", "sigma").'
            )

    def start(self) -> dict[str, Any]:
        point = {name: [parameter.free for parameter in found] for name, found in self._found.items()}
        return {name: free[0] if len(free) == 1 and name != "weights" else free for name, free in point.items()}

    def module(self, point: dict[str, Any]) -> Any:
        leaves = list(self._leaves)
        for name, found in self._found.items():
            for (place, _, constrain), free in zip(found, jax.tree.leaves(point[name]), strict=True):
                leaves[place] = constrain(free)
        return self._structure.unflatten(leaves)


def _named_leaves(tree: Any, owner: Any) -> Iterator[tuple[Any, str | None]]:
    """For each leaf, the module that holds it and its name. A float array in the user's own field is a weight."""
    owner = tree if isinstance(tree, eqx.Module) else owner
    ours = [
        kind for kind in type(owner).__mro__ if kind.__module__.startswith("jaxmhe.") and dataclasses.is_dataclass(kind)
    ]
    fields = {field.name for kind in ours for field in dataclasses.fields(kind)}
    for path, node in jax.tree.leaves_with_path(tree, lambda node: node is not tree and isinstance(node, eqx.Module)):
        if isinstance(node, eqx.Module):
            yield from _named_leaves(node, owner)
        elif path and (name := getattr(path[0], "name", None)) in fields:
            yield owner, name
        else:
            yield owner, "weights" if eqx.is_inexact_array(node) else None


def _freed(owner: Any, name: str, value: Array) -> tuple[Array, Callable[[Array], Array]]:
    if name == "weights":
        return jnp.asarray(value, value.dtype), lambda free: free
    if isinstance(owner, StateSpace):
        if name == "y_offset":
            return jnp.zeros_like(value), lambda free: value + output_sigma(owner) * free
        return value, lambda free: jnp.where(value != 0, free, 0)
    if name == "a":
        return value[1:], lambda free: jnp.append(1, free)
    if name == "b":
        after_delay = jnp.cumsum(value != 0, -1) >= (value != 0).any(-1, keepdims=True)
        return value, lambda free: jnp.where(after_delay, free, 0)
    if name == "c":
        free = jnp.arctanh(polynomials.to_reflections(value[1:], MAX_REFLECTION**2) / MAX_REFLECTION)
        return free, lambda free: jnp.append(1, polynomials.from_reflections(MAX_REFLECTION * jnp.tanh(free)))
    if name == "y_offset":
        return jnp.zeros_like(value), lambda free: value + owner.noise.sigma * free
    if name.endswith("rate"):  # the two share what is left below 1
        room = value + (1 - owner.spike_rate - owner.jump_rate) / 2
        return jax.scipy.special.logit(jnp.maximum(value / room, 1e-6)), lambda free: room * jax.nn.sigmoid(free)
    if value.ndim == 2:
        root = factors.square_root(value, len(value))

        @platform.precise
        def covariance(free: Array) -> Array:
            factor = root @ (jnp.tril(free, -1) + jnp.diag(jnp.exp(jnp.diag(free))))
            return factor @ factor.T

        return jnp.zeros_like(value), covariance
    return jnp.log(jnp.minimum(value, 1000) if name == "nu" else jnp.maximum(value, 1e-30)), jnp.exp
