"""Following a trace, to do its operations in another way."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxtyping import Array

Value = TypeVar("Value")
# JAX has no stable names for these types.
Jaxpr = Any  #: a trace, with or without its constants
Equation = Any  #: one of its operations


class ScanParts(NamedTuple):
    """Where the operands of a scan lie. The items and the outputs are told by their extra axis."""

    constants: slice
    carry: slice
    items: slice

    @classmethod
    def of(cls, equation: Equation) -> "ScanParts":
        body = equation.params["jaxpr"].jaxpr
        items = sum(
            outer.aval.ndim > inner.aval.ndim for outer, inner in zip(equation.invars, body.invars, strict=True)
        )
        carries = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, body.outvars, strict=True))
        first_item = len(equation.invars) - items
        return cls(slice(first_item - carries), slice(first_item - carries, first_item), slice(first_item, None))


def follow(
    traced: Jaxpr,
    arguments: Sequence[Value],
    of_constant: Callable[[Array], Value],
    apply: Callable[[Equation, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Evaluate a trace on any kind of values. `apply` does one operation on them."""
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = map(of_constant, getattr(traced, "consts", ()))
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(name: Any) -> Value:
        is_literal = hasattr(name, "val")
        return of_constant(name.val) if is_literal else values[name]

    for equation in jaxpr.eqns:
        operands = [read(name) for name in equation.invars]
        values.update(zip(equation.outvars, apply(equation, operands), strict=True))
    return [read(name) for name in jaxpr.outvars]


def bind(equation: Equation, arrays: Sequence[Any]) -> list[Array]:
    """Do an operation as it stands, on these arrays."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
