"""A function of small arrays, done with each entry as a variable of its own.

In lanes all its operations then have one shape, and a GPU's compiler joins them into a few kernels that keep their
intermediates in registers. A CPU's compiler gives a kernel only one result, so there it gains nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmhe.engine import internals, lane_rules, platform, traces
from jaxmhe.engine.traces import Equation, Jaxpr

Result = TypeVar("Result")
Entries = np.ndarray  #: of JAX's scalars, as objects

_REARRANGING = "broadcast_in_dim concatenate reshape rev slice split squeeze stack transpose unstack"
_MOST_OPERATIONS = 16_000  # on single entries, which take about a minute to compile


def where_it_pays(function: Callable[..., Result], copies: int = 1) -> Callable[..., Result]:
    """Make `function` go `one_by_one` in hot code for an accelerator, if so many `copies` of it compile in time."""
    if platform.on_cpu() or not platform.is_hot() or platform.is_plain():
        return function
    return partial(one_by_one, function, _MOST_OPERATIONS // copies)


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
        if equation.primitive.name == "jit" or _is_repetition(equation):
            return _operations(equation.params["jaxpr"])
        if equation.primitive.name in _REARRANGING.split():
            return 0
        return sum(result.aval.size for result in equation.outvars)

    return sum(map(count, traced.eqns)) + sum(map(jnp.size, getattr(traced, "consts", ())))


def _is_repetition(equation: Equation) -> bool:
    """Tell whether it is a scan with a carry alone, as Runge–Kutta's substeps are."""
    if equation.primitive.name != "scan":
        return False
    carry = traces.ScanParts.of(equation).carry
    return carry.stop == len(equation.invars) and carry.stop - carry.start == len(equation.outvars)


def _evaluate(traced: Jaxpr, arguments: Sequence[Entries]) -> list[Entries]:
    return traces.follow(traced, arguments, _taken_apart, _apply)


def _apply(equation: Equation, operands: list[Entries]) -> list[Entries]:
    name = equation.primitive.name
    if name == "jit":
        return _evaluate(equation.params["jaxpr"], operands)
    if _is_repetition(equation):
        return _repeated(equation, operands)
    if name in _REARRANGING.split():
        return _rearranged(equation, operands)
    if name in lane_rules.ELEMENTWISE.split():
        return [_of_each(equation, operands)]
    arrays = [_put_together(entries, operand.aval) for entries, operand in zip(operands, equation.invars, strict=True)]
    return [_taken_apart(result) for result in traces.bind(equation, arrays)]


def _repeated(equation: Equation, operands: list[Entries]) -> list[Entries]:
    """Keep the loop, and carry each entry by itself."""
    constants, start, _ = (operands[part] for part in traces.ScanParts.of(equation))

    def listed(carry: list[Entries]) -> list[list[Array]]:
        return [list(entries.flat) for entries in carry]

    def shaped(carry: list[list[Array]]) -> list[Entries]:
        return [_in_shape(scalars, like.shape) for scalars, like in zip(carry, start, strict=True)]

    def step(carry: list[list[Array]], _: None) -> tuple[list[list[Array]], None]:
        return listed(_evaluate(equation.params["jaxpr"], [*constants, *shaped(carry)])), None

    return shaped(jax.lax.scan(step, listed(start), length=equation.params["length"])[0])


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
    return _in_shape(jnp.unstack(jnp.ravel(array)) if jnp.ndim(array) else [array], jnp.shape(array))


def _in_shape(scalars: Sequence[Array], shape: tuple[int, ...]) -> Entries:
    entries = np.empty(shape, object)
    for place, scalar in zip(np.ndindex(shape), scalars, strict=True):
        entries[place] = scalar
    return entries


def _put_together(entries: Entries, like: jax.ShapeDtypeStruct) -> Array:
    if not entries.size:
        return jnp.zeros(like.shape, like.dtype)
    return jnp.stack(list(entries.flat), dtype=like.dtype).reshape(like.shape)
