"""What an estimator keeps between live steps."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

Memory = dict[str, Array]
"""Named floating-point arrays."""

FOREIGN_STATE = "This is not a state of this estimator. Start with its init(), and pass on what step returns."


class State(NamedTuple):
    """An estimator's live state. It is one opaque vector, since each array adds to the cost of a call from Python."""

    packed: Float[Array, " size"]


def pack(memory: Mapping[str, Any]) -> State:
    return State(jnp.concatenate([jnp.ravel(memory[name]) for name in sorted(memory)]))


def unpack(state: State, layout: Mapping[str, Any]) -> Memory:
    """The inverse of `pack`. Only the shapes in `layout` are used."""
    if not isinstance(state, State) or state.packed.shape != (sum(math.prod(a.shape) for a in layout.values()),):
        raise ValueError(FOREIGN_STATE)
    memory, start = {}, 0
    for name in sorted(layout):
        end = start + math.prod(layout[name].shape)
        memory[name], start = state.packed[start:end].reshape(layout[name].shape), end
    return memory
