"""What can be read from the trace of a user's function: a digest, the arguments that it uses, and its derivatives."""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array

from jaxmhe.engine import packing, trees

Traced = Any  #: a closed jaxpr; JAX has no stable name for the type
_NO_DERIVATIVE = TypeError, ValueError, NotImplementedError, RuntimeError


def digest(traced: Traced) -> str:
    """Hash the operations, all the numbers that they hold, and any rules of the user's own for their derivatives."""
    programs = [traced]
    if "custom_jvp" in str(traced.jaxpr):
        programs.append(jax.make_jaxpr(lambda *data: _derivative(traced, data))(*trees.shapes(traced.in_avals)))
    hashed = hashlib.sha256()
    for program in programs:
        hashed.update(re.sub(r" at 0x\w+", "", str(program.jaxpr)).encode())
        for value in _constants(program):
            hashed.update(b"traced" if isinstance(value, Tracer) else np.asarray(packing.as_numbers(value)).tobytes())
    return hashed.hexdigest()


def callbacks(traced: Traced) -> tuple[Hashable, ...]:
    """List the Python functions that it calls as it runs. No digest can see into those."""
    return tuple(equation.params["callback"] for equation in _equations(traced) if "callback" in equation.params)


def are_read(traced: Traced) -> tuple[bool, ...]:
    """Tell for each argument whether any operation takes it."""
    jaxpr = traced.jaxpr
    operands = {id(operand) for equation in jaxpr.eqns for operand in equation.invars} | set(map(id, jaxpr.outvars))
    return tuple(id(argument) in operands for argument in jaxpr.invars)


def missing_derivative(traced: Traced, mode: Callable, place: int) -> str | None:
    """Say why `mode`, such as `jax.jacfwd`, fails in one argument. It is None if that works."""
    if not re.search(r"while|custom_vjp|callback", str(traced.jaxpr)):
        return None
    try:
        jax.eval_shape(mode(lambda *data: _result(traced, data), place), *trees.shapes(traced.in_avals))
    except _NO_DERIVATIVE as error:
        return str(error).strip().partition("\n")[0]
    return None


def _result(traced: Traced, data: tuple[Array, ...]) -> Array:
    return eval_jaxpr(traced.jaxpr, traced.consts, *data)[0]


def _derivative(traced: Traced, data: tuple[Array, ...]) -> Array | None:
    are_floats = [jnp.issubdtype(value.dtype, jnp.floating) for value in data]
    changes = [
        value if is_float else np.zeros(value.shape, jax.dtypes.float0)
        for value, is_float in zip(data, are_floats, strict=True)
    ]
    try:
        return jax.jvp(lambda *data: _result(traced, data), list(data), changes)[1]
    except _NO_DERIVATIVE:
        return None


def _inner_programs(equation: Traced) -> Iterator[Traced]:
    for parameter in equation.params.values():
        for inner in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(inner, "eqns"):
                yield inner


def _equations(program: Traced) -> Iterator[Traced]:
    for equation in program.eqns:
        yield equation
        for inner in _inner_programs(equation):
            yield from _equations(inner)


def _constants(program: Traced) -> Iterator[Array]:
    yield from program.consts
    for equation in _equations(program):
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        for inner in _inner_programs(equation):
            yield from getattr(inner, "consts", ())
