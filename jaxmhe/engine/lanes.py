"""`jax.vmap` that keeps the batch on the last axis of every array, where a compiler vectorises it.

The code above the engine is written for one small problem. `jax.vmap` would put the batch first, and leave the
innermost loops a handful of entries. Here the function is traced once, and each of its operations is done again with
one more axis at the end. An entry of that axis is a *lane*. What is the same in all lanes is computed once.

This file follows the trace into its calls, loops and branches. `lane_rules.py` does the operations on arrays.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxmhe.engine import lane_rules, platform, traces
from jaxmhe.engine.lane_rules import Value
from jaxmhe.engine.traces import Equation, Jaxpr

Result = TypeVar("Result")
Tree = TypeVar("Tree")
Flags = Sequence[bool]  #: which of some values have lanes


def vmap(function: Callable[..., Result], in_axes: PyTree = -1) -> Callable[..., Result]:
    """`jax.vmap(function, in_axes, out_axes=-1)`, where each of `in_axes` is −1 or None."""
    if platform.is_plain():
        return jax.vmap(function, in_axes, -1)

    def mapped(*arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.map(lambda axis: axis is not None, in_axes, is_leaf=lambda axis: axis is None)
        has_lanes = jax.tree.leaves(jax.tree.broadcast(flags, arguments))
        batched = [leaf for leaf, flag in zip(leaves, has_lanes, strict=True) if flag]
        lanes = batched[0].shape[-1]

        def of_one_lane(*entries: Array) -> Result:
            remaining = iter(entries)
            filled = [next(remaining) if flag else leaf for leaf, flag in zip(leaves, has_lanes, strict=True)]
            return function(*structure.unflatten(filled))

        one_lane = [lax.index_in_dim(leaf, 0, -1, keepdims=False) for leaf in batched]
        traced, like = jax.make_jaxpr(of_one_lane, return_shape=True)(*one_lane)
        results = _evaluate(traced, [Value(leaf, True) for leaf in batched], lanes)
        return jax.tree.structure(like).unflatten(result.in_lanes(lanes) for result in results)

    return mapped


def to_first(tree: Tree) -> Tree:
    """Move the lanes to the first axis."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def to_last(tree: Tree) -> Tree:
    """Move the first axis to the lanes."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def _evaluate(traced: Jaxpr, arguments: Sequence[Value], lanes: int) -> list[Value]:
    shared = partial(Value, has_lanes=False)
    return traces.follow(traced, arguments, shared, partial(_apply, lanes=lanes))


def _apply(equation: Equation, operands: list[Value], lanes: int) -> list[Value]:
    name = equation.primitive.name
    if not any(_flags(operands)):
        return [Value(result, False) for result in traces.bind(equation, _arrays(operands))]
    if name == "jit":
        return _evaluate(equation.params["jaxpr"], operands, lanes)
    if name == "custom_vmap_call":
        with contextlib.suppress(ValueError):  # a rule such as that of `branches.anywhere` leaves no lanes
            return [Value(result, False) for result in lane_rules.by_vmap(equation, operands, lanes, out_axes=None)]
    if name not in _CONTROL_FLOW or (name == "cond" and operands[0].has_lanes):
        return [Value(result, True) for result in lane_rules.apply(equation, operands, lanes)]
    flags = _spread(equation, _flags(operands))
    return _values(_CONTROL_FLOW[name](equation, operands, flags, lanes), flags)


def _on_arrays(traced: Jaxpr, given: Flags, wanted: Flags, lanes: int) -> Callable[..., list[Array]]:
    """Make a function of a trace, whose arguments have lanes where `given`, and whose results where `wanted`."""

    def run(*arrays: Array) -> list[Array]:
        results = _evaluate(traced, _values(arrays, given), lanes)
        return _with_lanes(results, wanted, lanes)

    return run


# Control flow. Each rule gives results that have lanes where `flags` says so.


def _checkpoint(equation: Equation, operands: list[Value], flags: Flags, lanes: int) -> list[Array]:
    run = _on_arrays(equation.params["jaxpr"], _flags(operands), flags, lanes)
    options = {name: equation.params[name] for name in ("prevent_cse", "policy")}
    return jax.checkpoint(run, **options)(*_arrays(operands))


def _cond(equation: Equation, operands: list[Value], flags: Flags, lanes: int) -> list[Array]:
    index, *arguments = operands
    if "branches_platforms" in equation.params:  # only the compiler can make this choice
        return lane_rules.by_vmap(equation, operands, lanes)
    branches = [_on_arrays(branch, _flags(arguments), flags, lanes) for branch in equation.params["branches"]]
    return lax.switch(index.array, branches, *_arrays(arguments))


def _custom_jvp(equation: Equation, operands: list[Value], flags: Flags, lanes: int) -> list[Array]:
    """The rule of the derivative is done in lanes too, and only for the operands that change."""
    given = _flags(operands)
    run = jax.custom_jvp(_on_arrays(equation.params["call_jaxpr"], given, flags, lanes))

    @partial(run.defjvp, symbolic_zeros=True)
    def _(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_one_lane(primals: list[Array], changes: list[Array]) -> tuple[list[Array], list[Array]]:
            def call(*moved: Array) -> list[Array]:
                replaced = dict(zip(moving, moved, strict=True))
                return traces.bind(equation, [replaced.get(place, old) for place, old in enumerate(primals)])

            return jax.jvp(call, [primals[place] for place in moving], changes)

        like = [jax.ShapeDtypeStruct(name.aval.shape, name.aval.dtype) for name in equation.invars]
        traced = jax.make_jaxpr(of_one_lane)(like, [like[place] for place in moving])
        rule = _on_arrays(traced, (*given, *(given[place] for place in moving)), (*flags, *flags), lanes)
        results = rule(*primals, *(tangents[place] for place in moving))
        return results[: len(flags)], results[len(flags) :]

    return run(*_arrays(operands))


def _scan(equation: Equation, operands: list[Value], flags: Flags, lanes: int) -> list[Array]:
    constants, start, items = (operands[part] for part in traces.ScanParts.of(equation))
    carry_flags = flags[: len(start)]
    body = _on_arrays(equation.params["jaxpr"], (*_flags(constants), *carry_flags, *_flags(items)), flags, lanes)

    def step(carry: list[Array], entries: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*_arrays(constants), *carry, *entries)
        return results[: len(carry)], results[len(carry) :]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, outputs = lax.scan(step, _with_lanes(start, carry_flags, lanes), _arrays(items), **options)
    return [*carry, *outputs]


_CONTROL_FLOW = {"cond": _cond, "custom_jvp_call": _custom_jvp, "remat2": _checkpoint, "scan": _scan}


# Which values get lanes


def _spread(equation: Equation, given: Flags) -> Flags:
    """Tell which results of an operation may have lanes."""
    name = equation.primitive.name
    settings = equation.params
    if not any(given):
        return (False,) * len(equation.outvars)
    if name in ("jit", "remat2"):
        return _spread_through(settings["jaxpr"], given)
    if name == "cond" and not given[0] and "branches_platforms" not in settings:
        return _either(*(_spread_through(branch, given[1:]) for branch in settings["branches"]))
    if name == "scan":
        return _spread_through_scan(equation, given)
    return (True,) * len(equation.outvars)


def _spread_through(traced: Jaxpr, given: Flags) -> Flags:
    return tuple(traces.follow(traced, given, lambda _constant: False, _spread))


def _spread_through_scan(equation: Equation, given: Flags) -> Flags:
    """A part of the carry stays shared if no step gives it lanes, as a Kalman filter's covariance on complete data."""
    constants, carry, items = (given[part] for part in traces.ScanParts.of(equation))
    while True:
        results = _spread_through(equation.params["jaxpr"], (*constants, *carry, *items))
        after = _either(carry, results[: len(carry)])
        if after == tuple(carry):
            return (*carry, *results[len(carry) :])
        carry = after


def _either(*flags: Flags) -> Flags:
    return tuple(map(any, zip(*flags, strict=True)))


def _flags(values: Sequence[Value]) -> Flags:
    return tuple(value.has_lanes for value in values)


def _arrays(values: Sequence[Value]) -> list[Array]:
    return [value.array for value in values]


def _values(arrays: Sequence[Array], flags: Flags) -> list[Value]:
    return [Value(array, flag) for array, flag in zip(arrays, flags, strict=True)]


def _with_lanes(values: Sequence[Value], flags: Flags, lanes: int) -> list[Array]:
    return [value.in_lanes(lanes) if flag else value.array for value, flag in zip(values, flags, strict=True)]
