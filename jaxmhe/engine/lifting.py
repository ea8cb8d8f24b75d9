"""A function as its trace, with the numbers in it lifted out as data.

Two functions that trace to the same operations then share compiled code, whatever their names and whatever numbers they
close over. The numbers inside a `jax.jit` or a custom derivative stay part of the program.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, ArrayLike, PyTree

from jaxmhe.engine import packing, platform, trees

Result = TypeVar("Result")
Internal = Any  #: a jaxpr, or an equation or operand of one; JAX has no stable names for the types
Numbers = dict[int, Array]  #: the lifted values, by the `id` of what they replace

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class Fingerprint:
    """All that a trace computes. It can be large, so it is hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._hash == other._hash and self._parts == other._parts


@dataclasses.dataclass(frozen=True)
class _Code:
    fingerprint: Fingerprint
    result_structure: PyTree
    program: Internal = dataclasses.field(compare=False, repr=False)
    lifted_dtypes: dict[int, np.dtype] = dataclasses.field(compare=False, repr=False)  #: by the keys of `Numbers`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lifted(Generic[Result]):
    """A traced function that can be passed to compiled code. It is not for differentiating."""

    numbers: list[ArrayLike]
    code: _Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Result], *argument_shapes: PyTree) -> "Lifted[Result]":
        """Trace a function. Later changes to the variables that it reads have no effect."""
        program, result = _traced(function, argument_shapes)
        lifted = None if platform.is_plain() else {}
        fingerprint = _fingerprint(program, lifted)
        numbers = {owner: value for owner, (_, value) in (lifted or {}).items()}
        dtypes = {owner: value.dtype for owner, value in numbers.items()}
        return cls(list(numbers.values()), _Code(fingerprint, jax.tree.structure(result), program, dtypes))

    @property
    def result_shapes(self) -> Result:
        return self.code.result_structure.unflatten(trees.shapes(list(self.code.program.out_avals)))

    def __call__(self, *arguments: PyTree) -> Result:
        code = self.code
        leaves = zip(jax.tree.leaves(arguments), code.program.in_avals, strict=True)
        operands = [_in_type(leaf, like.dtype) for leaf, like in leaves]
        if code.lifted_dtypes:
            numbers = map(_in_type, self.numbers, code.lifted_dtypes.values())
            results = _evaluate(code.program, dict(zip(code.lifted_dtypes, numbers, strict=True)), *operands)
        else:
            results = eval_jaxpr(code.program.jaxpr, code.program.consts, *operands)
        return code.result_structure.unflatten(results)


def _in_type(value: PyTree, dtype: np.dtype) -> Array:
    return value if value.dtype == dtype else value.astype(dtype)


def _traced(function: Callable[..., Result], shapes: tuple[PyTree, ...]) -> tuple[Internal, Result]:
    """`precise` makes a new function each time, so JAX cannot answer with an earlier trace."""
    return jax.make_jaxpr(platform.precise(function), return_shape=True)(*shapes)


def _fingerprint(program: Internal, lifted: dict[int, tuple[int, ArrayLike]] | None) -> Fingerprint:
    """Describe a program. Its numbers go into `lifted`, each with its place there, or else into the description."""
    jaxpr = getattr(program, "jaxpr", program)
    places = {variable: place for place, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def number(owner: object, value: ArrayLike, aval: Internal) -> Hashable:
        if lifted is None:
            return aval.shape, aval.dtype, np.asarray(packing.as_numbers(value)).tobytes()
        copy = value if packing.is_key(value) else np.array(value, aval.dtype)
        return aval.shape, aval.dtype, lifted.setdefault(id(owner), (len(lifted), copy))[0]

    def operand(atom: Internal) -> Hashable:
        return number(atom, atom.val, atom.aval) if hasattr(atom, "val") else places[atom]

    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    parts: list[Hashable] = [number(variable, value, variable.aval) for variable, value in constants]
    parts.append(tuple(variable.aval for variable in jaxpr.invars))
    for equation in jaxpr.eqns:
        inner_lifted = lifted if _is_control_flow(equation) else None
        settings = tuple((name, _setting(value, inner_lifted)) for name, value in _settings(equation).items())
        operands = tuple(map(operand, equation.invars))
        parts.append((equation.primitive, settings, operands, equation.ctx))
        for variable in equation.outvars:
            places[variable] = len(places)
    return Fingerprint((*parts, *map(operand, jaxpr.outvars)))


def _is_control_flow(equation: Internal) -> bool:
    """A choice between platforms is a `cond` too, but only the compiler can make it."""
    return equation.primitive.name in _CONTROL_FLOWS and "branches_platforms" not in equation.params


def _settings(equation: Internal) -> dict[str, object]:
    """A derivative's rule is a new object in each trace, and plays no part in the value."""
    if equation.primitive.name in _CUSTOM_DERIVATIVES:
        return {"call_jaxpr": equation.params["call_jaxpr"]}
    return equation.params


_inner_fingerprints: weakref.WeakKeyDictionary[Internal, Fingerprint] = weakref.WeakKeyDictionary()


def _setting(value: object, lifted: dict[int, tuple[int, ArrayLike]] | None) -> Hashable:
    if isinstance(value, tuple):
        return tuple(_setting(entry, lifted) for entry in value)
    if not hasattr(value, "eqns"):
        return value
    if lifted is not None:
        return _fingerprint(value, lifted)
    if value not in _inner_fingerprints:  # JAX keeps the trace of a jitted function, so it is met again and again
        _inner_fingerprints[value] = _fingerprint(value, None)
    return _inner_fingerprints[value]


def _evaluate(program: Internal, numbers: Numbers, *arguments: Array) -> list[Array]:
    """`eval_jaxpr`, with `numbers` in place of the program's own."""
    jaxpr = program.jaxpr
    values = {variable: numbers[id(variable)] for variable in jaxpr.constvars}
    values |= zip(jaxpr.invars, arguments, strict=True)

    def read(atom: Internal) -> Array:
        return numbers[id(atom)] if hasattr(atom, "val") else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, numbers, [read(atom) for atom in equation.invars])
        values |= zip(equation.outvars, results, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Internal, numbers: Numbers, operands: list[Array]) -> Sequence[Array]:
    """Control flow is called afresh, so that its bodies can close over the numbers."""
    primitive = equation.primitive
    if _is_control_flow(equation):
        return _CONTROL_FLOWS[primitive.name](equation, numbers, operands)
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _scan(equation: Internal, numbers: Numbers, operands: list[Array]) -> Sequence[Array]:
    """The operands are constants, carries and items. Ranks tell them apart in every release of JAX."""
    settings = equation.params
    body = settings["jaxpr"]
    items = sum(jnp.ndim(outer) > inner.ndim for outer, inner in zip(operands, body.in_avals, strict=True))
    carries = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals, strict=True))
    first_item = len(operands) - items
    first_carry = first_item - carries

    def step(carry: list[Array], item: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _evaluate(body, numbers, *operands[:first_carry], *carry, *item)
        return results[:carries], results[carries:]

    start = operands[first_carry:first_item]
    last, stacked = jax.lax.scan(
        step, start, operands[first_item:], settings["length"], settings["reverse"], settings["unroll"]
    )
    return [*last, *stacked]


def _while_loop(equation: Internal, numbers: Numbers, operands: list[Array]) -> Sequence[Array]:
    settings = equation.params
    first_of_body = settings["cond_nconsts"]
    first_carry = first_of_body + settings["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: _evaluate(settings["cond_jaxpr"], numbers, *operands[:first_of_body], *carry)[0],
        lambda carry: _evaluate(settings["body_jaxpr"], numbers, *operands[first_of_body:first_carry], *carry),
        operands[first_carry:],
    )


def _switch(equation: Internal, numbers: Numbers, operands: list[Array]) -> Sequence[Array]:
    branches = [partial(_evaluate, branch, numbers) for branch in equation.params["branches"]]
    return jax.lax.switch(operands[0], branches, *operands[1:])


_CONTROL_FLOWS = {"scan": _scan, "while": _while_loop, "cond": _switch}
