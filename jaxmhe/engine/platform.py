"""Which engine a program is traced for, and how much memory and time it may use."""

import contextlib
import enum
import functools
import math
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from jaxmhe.engine import internals, memory

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Scratch space for one piece of work, in numbers. A CPU is fastest when the piece stays in one of its caches.
SMALL = 2**16
MEDIUM = 2**19
LARGE = 2**21
HUGE = 2**24
_ACCELERATOR = 2**27
MANY = 256  #: runs or problems in a batch whose code `is_hot`
_AN_HOUR = 7e10  # steps of an elimination whose matrices do not fit in a cache


class Engine(enum.Enum):
    PLAIN = "plain"
    CPU = "cpu"
    ACCELERATOR = "accelerator"


class _Trace(NamedTuple):
    """What is known about the code that is being traced."""

    in_job: bool = False
    engine: Engine | None = None
    differentiating: bool = False


_ENGINES = {engine.value: engine for engine in Engine}
_OUTSIDE = _Trace()
_trace: ContextVar[_Trace] = ContextVar("trace", default=_OUTSIDE)
_hot: ContextVar[bool] = ContextVar("hot", default=False)
_forced: ContextVar[str | None] = ContextVar("forced", default=None)


def requested() -> Engine | None:
    """Find the engine that JAXMHE_ENGINE or this JAX forces. None leaves the choice to the device."""
    name = _forced.get() or os.environ.get("JAXMHE_ENGINE")
    if name and name not in _ENGINES:
        raise ValueError(f'JAXMHE_ENGINE must be "plain", "cpu" or "accelerator", or be unset; it is {name!r}.')
    if name != "plain" and internals.missing():
        internals.warn_of_fall_back()
        return Engine.PLAIN
    return _ENGINES[name] if name else None


@contextlib.contextmanager
def as_on_a_cpu() -> Iterator[None]:
    """Trace code for a CPU, whatever the device and JAXMHE_ENGINE. JAX keeps apart the traces for a default device."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        device = jax.local_devices()[0]
    token = _forced.set(Engine.CPU.value)
    try:
        with jax.default_device(device):
            yield
    finally:
        _forced.reset(token)


def is_plain() -> bool:
    return requested() is Engine.PLAIN


def on_cpu() -> bool:
    """Tell whether the code is for a CPU: the job's platform inside a job, and elsewhere the default device's."""
    for engine in (requested(), _trace.get().engine):
        if engine in (Engine.CPU, Engine.ACCELERATOR):
            return engine is Engine.CPU
    return devices()[0].platform == "cpu"


def in_job() -> bool:
    """Tell whether the code is part of a job."""
    return _trace.get().in_job


def differentiating() -> bool:
    return _trace.get().differentiating


def is_hot() -> bool:
    """Tell whether the code will run so often that a faster form is worth some seconds of compiling."""
    return _hot.get()


@contextlib.contextmanager
def hot(is_so: bool) -> Iterator[None]:
    """Say whether the code that is traced here `is_hot`."""
    token = _hot.set(is_so)
    try:
        yield
    finally:
        _hot.reset(token)


@contextlib.contextmanager
def tracing_job(engine: Engine | None = None, differentiating: bool = False) -> Iterator[None]:
    """Mark the code that is traced here as a job's."""
    token = _trace.set(_Trace(True, engine or _trace.get().engine, differentiating))
    try:
        yield
    finally:
        _trace.reset(token)


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give `function` matrix products at full precision. By default a GPU rounds float32 factors to ten bits."""

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return run


def specialised(
    function: Callable[..., Result], *arguments: PyTree, engine: Engine | None = None, differentiating: bool = False
) -> Result:
    """Trace `function` for one engine. If the platform is still open, trace it for both, for the compiler to choose."""

    def traced_for(engine: Engine, *arguments: PyTree) -> Result:
        with tracing_job(engine, differentiating):
            return precise(function)(*arguments)

    engine = requested() or engine or _trace.get().engine
    if engine is not None or jax.default_backend() == "cpu":
        return traced_for(engine or Engine.CPU, *arguments)
    return jax.lax.platform_dependent(
        *arguments,
        cpu=functools.partial(traced_for, Engine.CPU),
        default=functools.partial(traced_for, Engine.ACCELERATOR),
    )


def budget(cache: int) -> int:
    """Give how many numbers one piece of work may hold. Up to four pieces can lie inside one another."""
    if on_cpu():
        # A gradient's many sums are slow if they are small.
        return max(cache, MEDIUM // 4) if differentiating() else cache
    numbers = int(min(_ACCELERATOR, _accelerator_bytes() / 8 / 16))
    return numbers // 4 if differentiating() else numbers


def devices() -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    """List all devices of the default kind, on every host."""
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.devices(getattr(default, "platform", default))


def room() -> float:
    """Give the bytes that this process may use on its device."""
    return memory.host_bytes() if on_cpu() and devices()[0].platform == "cpu" else _accelerator_bytes()


def require_room(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than that."""
    available = room()
    if needed > available:
        raise ValueError(f"{what} needs {needed / 1e9:.3g} GB, and the device has {available / 1e9:.3g} GB. {remedy}")


def check_work_limit(operations: float, what: str, remedy: str) -> None:
    """Refuse work that would keep a CPU busy for about an hour, or far longer, however short the record."""
    if operations > _AN_HOUR and on_cpu():
        raise ValueError(f"{what} would take an hour or more on a CPU. {remedy}")


def planned_bytes(program: jax.stages.Compiled) -> int:
    plan = program.memory_analysis()
    if plan is None:
        return 0
    return plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def _accelerator_bytes() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit", math.inf)
