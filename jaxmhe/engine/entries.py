"""A function of small arrays, done with each entry as a variable of its own.

In lanes all its operations then have one shape, and a GPU's compiler joins them into a few kernels that keep their
intermediates in registers. A CPU's compiler gives a kernel only one result, so there it gains nothing.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmhe.engine import internals, lane_rules, traces
from jaxmhe.engine.traces import Equation, Jaxpr

Result = TypeVar("Result")
Entries = np.ndarray  #: of JAX's scalars, as objects

_REARRANGING = "broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack"


def one_by_one(function: Callable[..., Result], most_operations: int, *arguments: PyTree) -> Result:
    """`function(*arguments)`, entry by entry unless that takes too many operations."""
    traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if _operations(traced) > most_operations:
        return function(*arguments)
    results = _evaluate(traced, [_taken_apart(leaf) for leaf in jax.tree.leaves(arguments)])
    shapes, structure = jax.tree.flatten(like)
    return structure.unflatten(map(_put_together, results, shapes))


def _operations(traced: Jaxpr) -> int:
    def count(equation: Equation) -> int:
        if equation.primitive.name == "jit":
            return _operations(equation.params["jaxpr"])
        return 0 if equation.primitive.name in _REARRANGING.split() else equation.outvars[0].aval.size

    return sum(map(count, traced.eqns))


def _evaluate(traced: Jaxpr, arguments: Sequence[Entries]) -> list[Entries]:
    return traces.follow(traced, arguments, _taken_apart, _apply)


def _apply(equation: Equation, operands: list[Entries]) -> list[Entries]:
    name = equation.primitive.name
    if name == "jit":
        return _evaluate(equation.params["jaxpr"], operands)
    if name in _REARRANGING.split():
        return _rearranged(equation, operands)
    if name in lane_rules.ELEMENTWISE.split():
        return [_of_each(equation, operands)]
    arrays = [_put_together(entries, operand.aval) for entries, operand in zip(operands, equation.invars, strict=True)]
    return [_taken_apart(result) for result in traces.bind(equation, arrays)]


def _rearranged(equation: Equation, operands: list[Entries]) -> list[Entries]:
    """Do the operation at once on the entries' serial numbers, to see where each goes."""
    entries = np.concatenate([operand.ravel() for operand in operands])
    numbers = np.split(np.arange(len(entries), dtype=np.int32), np.cumsum([operand.size for operand in operands[:-1]]))
    with internals.eagerly():
        moved = traces.bind(equation, [part.reshape(like.shape) for part, like in zip(numbers, operands, strict=True)])
    return [entries[np.asarray(places).ravel()].reshape(places.shape) for places in moved]


def _of_each(equation: Equation, operands: list[Entries]) -> Entries:
    operands = list(np.broadcast_arrays(*operands))
    result = np.empty(operands[0].shape, object)
    for place in np.ndindex(result.shape):
        (result[place],) = traces.bind(equation, [operand[place] for operand in operands])
    return result


def _taken_apart(array: Array) -> Entries:
    entries = np.empty(jnp.shape(array), object)
    scalars = jnp.unstack(jnp.ravel(array)) if entries.ndim else [array]
    for place, scalar in zip(np.ndindex(entries.shape), scalars, strict=True):
        entries[place] = scalar
    return entries


def _put_together(entries: Entries, like: jax.ShapeDtypeStruct) -> Array:
    if not entries.size:
        return jnp.zeros(like.shape, like.dtype)
    return jnp.stack(list(entries.flat), dtype=like.dtype).reshape(like.shape)
