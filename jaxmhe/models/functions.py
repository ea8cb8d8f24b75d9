"""A user's function of (x, u, params), in a form that compiled code can take and differentiate.

It is traced as its model is built. That fixes the values that it closes over, so a later change of a global variable
cannot meet a stale program. Those that are traced become arrays of the model, and so get their gradients. Functions
that trace to the same program are equal, so a `lambda` in a loop compiles only once.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.engine import packing, platform, trees
from jaxmhe.models import traces

Function = Callable[[Array, Array, PyTree], Any]


class Signature(NamedTuple):
    """The arguments of a call, with the function's own arrays as the first."""

    skeleton: trees.Skeleton
    shapes: list[jax.ShapeDtypeStruct]
    has_float64: bool  #: whether JAX had it switched on

    def traced(self, rest: PyTree) -> traces.Traced:
        with jax.enable_x64(self.has_float64):
            return jax.make_jaxpr(lambda *data: _call(rest, *self.skeleton.filled(data)))(*self.shapes)


class Traits(NamedTuple):
    shape: tuple[int, ...]  #: of the result
    reads_state: bool
    reads_inputs: bool
    read_params: frozenset[Hashable]  #: the keys, if `params` is a dictionary
    has_reverse_mode: bool


class _Program(NamedTuple):
    jaxpr: traces.Traced
    constants: list[Array | None]  #: None in the place of one that is traced


@dataclasses.dataclass(frozen=True)
class Code:
    """All of a function but its arrays."""

    name: str  #: by which the model knows it
    digest: str  #: of its trace
    traits: Traits
    callbacks: tuple[Hashable, ...] = dataclasses.field(repr=False)
    rest: PyTree = dataclasses.field(compare=False, repr=False)  #: the function, with None for its arrays
    signature: Signature = dataclasses.field(compare=False, repr=False)
    program: _Program | None = dataclasses.field(compare=False, repr=False)  #: it cannot be pickled

    def is_unchanged(self) -> bool:
        """Tell whether the Python function still does what it did."""
        return traces.digest(self.signature.traced(self.rest)) == self.digest

    def __reduce__(self) -> tuple[object, ...]:
        return Code, (self.name, self.digest, self.traits, self.callbacks, self.rest, self.signature, None)

    def __deepcopy__(self, _memo: dict) -> Self:
        return self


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
        signature = Signature(skeleton, trees.shapes(data), dtype == np.float64)

        with checks.tracing(f"{name}, called as {name}(x, u, params),"):
            traced = signature.traced(rest)
        _require_indices_in_range(function, name, states, inputs, params)
        traits = _traits(traced, name, len(jax.tree.leaves(weights)), params)

        captured = tuple(constant for constant in traced.consts if isinstance(constant, Tracer))
        constants = [None if isinstance(constant, Tracer) else _copy(constant) for constant in traced.consts]
        program = _Program(traced.jaxpr, constants)
        code = Code(name, traces.digest(traced), traits, traces.callbacks(traced), rest, signature, program)
        return cls(weights, captured, code)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its result."""
        return self.code.traits.shape

    @property
    def original(self) -> Function:
        """The function as the user gave it, with its present arrays."""
        return eqx.combine(self.weights, self.code.rest)

    def __call__(self, x: Float[Array, " state"], u: Float[Array, " inputs"], params: PyTree) -> Float[Array, "..."]:
        """Run the trace. For other arguments, such as another precision, the Python function is better if it can be."""
        code = self.code
        data, skeleton = trees.split((self.weights, x, u, params))
        shapes = trees.shapes(data)
        program = code.program if skeleton == code.signature.skeleton else None
        if [given.shape for given in shapes] != [traced.shape for traced in code.signature.shapes]:
            program = None

        if (program is None or shapes != code.signature.shapes) and not self.captured and code.is_unchanged():
            return _call(code.rest, self.weights, x, u, params)
        if program is None:
            raise ValueError(
                f"{code.name} has to be traced again, but the variables that it uses are not as they were when its "
                "model was built. Build the model again."
            )
        captured = iter(self.captured)
        constants = [next(captured) if constant is None else constant for constant in program.constants]
        constants = map(_as_type, constants, [variable.aval for variable in program.jaxpr.constvars])
        (result,) = eval_jaxpr(program.jaxpr, list(constants), *map(_as_type, data, code.signature.shapes))
        return result.astype(x.dtype)


@platform.precise
def _call(rest: PyTree, weights: PyTree, x: Array, u: Array, params: PyTree) -> Array:
    result = eqx.combine(weights, rest)(x, u, params)
    if result is None:
        raise TypeError("it returns nothing")
    result = jnp.asarray(result)
    if jnp.iscomplexobj(result):
        raise TypeError("it gives complex numbers")
    return result.astype(x.dtype)


def _traits(traced: traces.Traced, name: str, place_of_x: int, params: PyTree) -> Traits:
    cause = traces.missing_derivative(traced, jax.jacfwd, place_of_x)
    if cause is not None:
        raise ValueError(
            f"{name} has no forward-mode derivative ({cause}). For a Diffrax solve, pass "
            "adjoint=diffrax.DirectAdjoint(). Give any other function a jax.custom_jvp."
        )
    reads_state, reads_inputs, *reads_params = traces.are_read(traced)[place_of_x:]
    paths = [path for path, leaf in jax.tree.leaves_with_path(params) if trees.split(leaf)[0]]
    read = [path for path, is_read in zip(paths, reads_params, strict=True) if is_read]
    keys = frozenset(path[0].key for path in read) if isinstance(params, dict) else frozenset()
    has_reverse_mode = traces.missing_derivative(traced, jax.jacrev, place_of_x) is None
    return Traits(traced.out_avals[0].shape, reads_state, reads_inputs, keys, has_reverse_mode)


def _as_type(value: Array, like: jax.ShapeDtypeStruct) -> Array:
    return value if packing.is_key(value) else jnp.asarray(value, like.dtype)


def _copy(constant: Array) -> Array:
    """Keep a NumPy array safe from changes in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)  # pyright: ignore[reportReturnType]


class _StrictArray(np.ndarray):
    """JAX takes an index past the end for the last entry, without a word. NumPy refuses it."""

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at


def _require_indices_in_range(function: Function, name: str, states: int, inputs: int, params: PyTree) -> None:
    def strict(node: PyTree) -> PyTree:
        return np.ones(node.shape).view(_StrictArray) if eqx.is_inexact_array(node) else node

    def call() -> None:
        arguments = np.ones(states), np.ones(inputs), params
        # Any other error only means that the function wants JAX's arrays.
        with np.errstate(all="ignore"), contextlib.suppress(AttributeError, TypeError, ValueError, RuntimeError):
            function(*jax.tree.map(strict, arguments, is_leaf=lambda node: isinstance(node, eqx.Module)))

    try:
        jax.eval_shape(call)
    except IndexError as error:
        raise ValueError(
            f"{name} reads past the end of an array ({error}). x has {states} entries and u has {inputs}, as states "
            "and inputs say. They are counted from 0."
        ) from None
