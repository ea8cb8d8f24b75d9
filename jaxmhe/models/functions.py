"""A user's function of (x, u, params), in a form that compiled code can take and differentiate.

It is traced once, as its model is built. That fixes the values that it closes over, so a later change of a global
variable cannot meet a stale program. Those that are traced become arrays of the model, and so get their gradients.
Functions that trace to the same program are equal, so a `lambda` in a loop compiles only once.
"""

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.engine import packing, platform, trees

Function = Callable[[Array, Array, PyTree], Any]
Jaxpr = Any  #: JAX has no stable name for the type


@dataclasses.dataclass(frozen=True)
class _Trace:
    jaxpr: Jaxpr
    constants: list[Array | None]  #: None in the place of one that is traced
    skeleton: trees.Skeleton  #: of the arguments, the function's own arrays among them
    shapes: list[jax.ShapeDtypeStruct]


class Traits(NamedTuple):
    shape: tuple[int, ...]  #: of the result
    reads_state: bool
    reads_inputs: bool
    has_reverse_mode: bool


@dataclasses.dataclass(frozen=True)
class Code:
    """All of a function but its arrays."""

    origin: str  #: the name that it was defined with
    digest: str  #: of its trace
    traits: Traits
    rest: PyTree = dataclasses.field(compare=False, repr=False)  #: the function, with None for its arrays
    trace: _Trace | None = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> tuple[object, ...]:
        return Code, (self.origin, self.digest, self.traits, self.rest, None)  # a trace cannot be pickled


class UserFunction(eqx.Module):
    weights: PyTree  #: the function's own arrays, if it is a module
    captured: tuple[Array, ...]  #: the traced values that it closes over
    code: Code = eqx.field(static=True)

    @classmethod
    def of(cls, function: Function, name: str, states: int, inputs: int, params: PyTree) -> "UserFunction":
        """Trace a function. `name` is what the user knows it by."""
        if not callable(function):
            raise ValueError(f"{name} must be a function of (x, u, params), not a {type(function).__name__}.")
        weights, rest = eqx.partition(function, eqx.is_array)
        dtype = jax.dtypes.canonicalize_dtype(float)
        x = jax.ShapeDtypeStruct((states,), dtype)
        u = jax.ShapeDtypeStruct((inputs,), dtype)
        data, skeleton = trees.split((weights, x, u, params))
        shapes = trees.shapes(data)

        with checks.tracing(f"{name}, called as {name}(x, u, params),"):
            traced = jax.make_jaxpr(lambda *data: _call(rest, *skeleton.filled(data)))(*shapes)
        _require_indices_in_range(function, name, states, inputs, params)

        captured = tuple(constant for constant in traced.consts if isinstance(constant, Tracer))
        constants = [None if isinstance(constant, Tracer) else _copy(constant) for constant in traced.consts]
        trace = _Trace(traced.jaxpr, constants, skeleton, shapes)
        origin = getattr(function, "__qualname__", type(function).__qualname__)
        place_of_x = len(jax.tree.leaves(weights))
        reads = [_is_read(traced.jaxpr, argument) for argument in traced.jaxpr.invars[place_of_x : place_of_x + 2]]
        traits = Traits(traced.out_avals[0].shape, *reads, _checked_modes(traced, place_of_x, name))
        return cls(weights, captured, Code(origin, _digest(trace), traits, rest, trace))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its result."""
        return self.code.traits.shape

    @property
    def original(self) -> Function:
        """The function as the user gave it, with its present arrays."""
        return eqx.combine(self.weights, self.code.rest)

    def __call__(self, x: Float[Array, " state"], u: Float[Array, " inputs"], params: PyTree) -> Float[Array, "..."]:
        data, skeleton = trees.split((self.weights, x, u, params))
        trace = self.code.trace
        if trace is None or not self._fits(trace, data, skeleton):
            return _call(self.code.rest, self.weights, x, u, params)
        captured = iter(self.captured)
        constants = [next(captured) if constant is None else constant for constant in trace.constants]
        constants = map(_as_type, constants, [variable.aval for variable in trace.jaxpr.constvars])
        (result,) = eval_jaxpr(trace.jaxpr, list(constants), *map(_as_type, data, trace.shapes))
        return result.astype(x.dtype)

    def _fits(self, trace: _Trace, data: list[Array], skeleton: trees.Skeleton) -> bool:
        """Tell whether the trace serves for these arguments. In another precision it does only if it has to."""
        if skeleton != trace.skeleton:
            return False
        pairs = list(zip(trees.shapes(data), trace.shapes, strict=True))
        if self.captured:
            return all(given.shape == traced.shape for given, traced in pairs)
        return all(given == traced for given, traced in pairs)


@platform.precise
def _call(rest: PyTree, weights: PyTree, x: Array, u: Array, params: PyTree) -> Array:
    result = eqx.combine(weights, rest)(x, u, params)
    if result is None:
        raise TypeError("it returns nothing")
    result = jnp.asarray(result)
    if jnp.iscomplexobj(result):
        raise TypeError("it gives complex numbers")
    return result.astype(x.dtype)


def _checked_modes(traced: Jaxpr, place_of_x: int, name: str) -> bool:
    """Refuse a function that has no forward-mode derivative in x, and tell whether it has one in reverse mode."""
    if not re.search(r"while|custom_vjp|callback", str(traced.jaxpr)):
        return True

    def differentiate(mode: Callable) -> None:
        def result(*data: Array) -> Array:
            return eval_jaxpr(traced.jaxpr, traced.consts, *data)[0]

        jax.eval_shape(mode(result, place_of_x), *trees.shapes(traced.in_avals))

    try:
        differentiate(jax.jacfwd)
    except (TypeError, ValueError, NotImplementedError, RuntimeError) as error:
        raise ValueError(
            f"{name} has no forward-mode derivative ({str(error).strip().splitlines()[0]}). For a Diffrax solve, pass "
            "adjoint=diffrax.DirectAdjoint(). Give any other function a jax.custom_jvp."
        ) from error
    try:
        differentiate(jax.jacrev)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return True


def _is_read(jaxpr: Jaxpr, argument: object) -> bool:
    operands = [operand for equation in jaxpr.eqns for operand in equation.invars]
    return any(operand is argument for operand in (*operands, *jaxpr.outvars))


def _as_type(value: Array, like: jax.ShapeDtypeStruct) -> Array:
    return value if packing.is_key(value) else jnp.asarray(value, like.dtype)


def _copy(constant: Array) -> Array:
    """Keep a NumPy array safe from changes in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)  # pyright: ignore[reportReturnType]


def _require_indices_in_range(function: Function, name: str, states: int, inputs: int, params: PyTree) -> None:
    """JAX takes an index past the end for the last entry, without a word. NumPy refuses it."""

    def on_numpy_arrays() -> None:
        # Any other error only means that the function wants JAX's arrays.
        with np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError, ValueError, RuntimeError):
            function(np.ones(states), np.ones(inputs), params)  # pyright: ignore[reportArgumentType]

    try:
        jax.eval_shape(on_numpy_arrays)
    except IndexError as error:
        raise ValueError(
            f"{name} reads past the end of an array ({error}). x has {states} entries and u has {inputs}, as states "
            "and inputs say. They are counted from 0."
        ) from None


def _digest(trace: _Trace) -> str:
    """Hash the operations, without the addresses in their text, and all the numbers that they hold."""
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(trace.jaxpr)).encode())
    for value in (*trace.constants, *_inner_constants(trace.jaxpr)):
        digest.update(b"traced" if value is None else np.asarray(packing.as_numbers(value)).tobytes())
    return digest.hexdigest()


def _inner_constants(jaxpr: Jaxpr) -> Iterator[Array]:
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from getattr(inner, "consts", ())
                    yield from _inner_constants(inner)
