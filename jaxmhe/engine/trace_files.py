"""Traced programs in files, which a later process reads rather than trace them again.

JAX's own cache keeps compiled code, but finds it by the traced program, and tracing takes about a second. A file here
is found by the arguments' types and by the library's source. It would not notice a change in a user's own code, so only
the command turns this on.
"""

import functools
import hashlib
import os
import pickle
import sys
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import equinox
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from jaxmhe.engine import platform, settings

_FOLDER = "JAXMHE_COMMAND_CACHE"

Program = Callable[..., PyTree]  #: called with a list of data, and then with its static arguments


class _Trace(NamedTuple):
    exported: bytearray
    results: PyTree  #: with 0 for each array. A bare structure would not do: Equinox's do not survive pickling.


def in_use(function: Callable[..., PyTree], data: list[PyTree]) -> bool:
    """Tell whether a call goes through a file. Only one from plain Python does, if the only device is a CPU."""
    if _FOLDER not in os.environ or not _is_known_by_its_name(function):
        return False
    if [device.platform for device in jax.devices()] != ["cpu"]:
        return False
    probe = jax.device_put(0)  # a tracer inside `jit`, even where all data are constants
    return not any(isinstance(leaf, Tracer) for leaf in (probe, *data))


def _is_known_by_its_name(function: Callable[..., PyTree]) -> bool:
    """A closure is not, and nor is a gradient, which takes the name of its function."""
    named = getattr(sys.modules.get(function.__module__), getattr(function, "__qualname__", ""), None)
    return function is named or function is getattr(named, "__wrapped__", None)


def call(function: Callable[..., PyTree], program: Program, data: list[PyTree], *static: Hashable) -> PyTree:
    """Give `program(data, *static)`, where `program` is the compiled form of `function`."""
    types = tuple(map(jax.typeof, data))
    return _callable(function, program, types, static, repr(settings.current()))(data)


@functools.lru_cache(256)
def _callable(
    function: Callable[..., PyTree], program: Program, types: tuple[PyTree, ...], static: tuple, options: str
) -> Callable[[list[PyTree]], PyTree]:
    def directly(data: list[PyTree]) -> PyTree:
        return program(data, *static)

    try:
        path = _path(function, repr(types), static, options)
        trace = _read(path) or _written(path, _traced(directly, types))
    except (ValueError, NotImplementedError, pickle.PicklingError, AttributeError, TypeError):
        return directly  # It holds a lambda or a callback. If the fault is another, the call raises it again.

    run = jax.jit(jax.export.deserialize(trace.exported).call)
    structure = jax.tree.structure(trace.results)
    return lambda data: structure.unflatten(run(data))


def _traced(function: Callable[[list[PyTree]], PyTree], types: tuple[PyTree, ...]) -> _Trace:
    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in types]
    exported = jax.export.export(jax.jit(lambda data: jax.tree.leaves(function(data))))(shapes)
    return _Trace(exported.serialize(), jax.tree.map(lambda _: 0, jax.eval_shape(function, shapes)))


def _path(function: Callable[..., PyTree], *all_else: object) -> Path:
    name = f"{function.__module__}.{function.__qualname__}"
    key = pickle.dumps((name, all_else, _source_digest(), platform.room()))
    return Path(os.environ[_FOLDER], f"trace-{hashlib.sha256(key).hexdigest()}-cache")


@functools.cache
def _source_digest() -> bytes:
    digest = hashlib.sha256(repr([package.__version__ for package in (jax, np, equinox)]).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _read(path: Path) -> _Trace | None:
    """A file that is damaged, or half written, fails its checksum."""
    with suppress(OSError, zlib.error):
        return pickle.loads(zlib.decompress(path.read_bytes()))
    return None


def _written(path: Path, trace: _Trace) -> _Trace:
    with suppress(OSError):
        path.write_bytes(zlib.compress(pickle.dumps(trace), 1))
    return trace
