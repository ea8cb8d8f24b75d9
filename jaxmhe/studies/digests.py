"""Telling whether a user's code has changed, by the program that JAX traces from it."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, subjaxprs
from jaxtyping import PyTree

from jaxmhe.engine import packing, platform, trees
from jaxmhe.studies.parts import Part

_PACKAGE = Path(__file__).parents[1]
# What calls a user's code. The operations that these add to its trace are part of the checkpoint's format.
_CALLERS = (
    "studies",
    "arguments",
    "engine/trees.py",
    "estimators/users.py",
    "models/simulation.py",
    "models/samplers.py",
)


class Digest(NamedTuple):
    text: str = ""  #: empty if there is no code of the user's
    calls_jaxmhe: bool = False  #: if so, another release of jaxmhe may give the same code another digest


def of_call(call: Callable[..., PyTree], value: object, *argument_shapes: PyTree) -> Digest:
    """Hash the program of `call(value, *arguments)` on a batch. It is traced for a CPU, so that every machine agrees.

    Checkpoints store this hash, so the lowered text is part of their format. It holds the name of the jitted function,
    which must stay a lambda, and the names of the result's fields.
    """
    batch = trees.with_first_axis(argument_shapes, 2)
    batched_call = jax.jit(lambda part, batch: jax.vmap(lambda arguments: call(part.value, *arguments))(batch))
    with platform.as_on_a_cpu():
        traced = batched_call.trace(trees.shapes(Part.of(value)), batch)
        digest = hashlib.sha256(traced.lower(lowering_platforms=("cpu",)).as_text().encode())
    for constant in traced.jaxpr.consts:
        digest.update(np.asarray(packing.as_numbers(constant)).tobytes())
    return Digest(digest.hexdigest(), any(map(_is_ours, _equations(traced.jaxpr.jaxpr))))


def joined(digests: list[Digest]) -> Digest:
    return Digest("".join(digest.text for digest in digests), any(digest.calls_jaxmhe for digest in digests))


@functools.cache
def of_release() -> bytes:
    """Hash jaxmhe's own source."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).digest()


def _equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    yield from program.eqns
    for inner in subjaxprs(program):
        yield from _equations(inner)


def _is_ours(equation: JaxprEqn) -> bool:
    """Tell whether jaxmhe's arithmetic made this operation, by the innermost of its files in the traceback."""
    traceback = equation.source_info.traceback
    folder = f"{_PACKAGE}{os.sep}"  # as text, since a `Path` for each frame would take as long as the tracing
    for frame in traceback.frames if traceback else ():
        if frame.file_name.startswith(folder):
            module = frame.file_name.removeprefix(folder).replace(os.sep, "/")
            return not module.startswith(_CALLERS)
    return False
