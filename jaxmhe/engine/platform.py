"""Which forms a program takes, those of a CPU or of an accelerator, and how much memory it may use."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Scratch space for one piece of work, in numbers. A CPU is fastest when the piece stays in one of its caches.
SMALL, MEDIUM, LARGE, HUGE = 2**16, 2**19, 2**21, 2**24
_ACCELERATOR = 2**27
_AN_HOUR = 7e10  # steps of an elimination whose matrices do not fit in a cache
_forms: ContextVar[tuple[bool | None, bool]] = ContextVar("forms", default=(None, False))


def override() -> bool | None:
    """Whether JAXMHE_ENGINE asks for the CPU's forms; None if it is not set."""
    name = os.environ.get("JAXMHE_ENGINE") or None
    if name not in (None, "cpu", "accelerator"):
        raise ValueError(f'JAXMHE_ENGINE must be "cpu" or "accelerator", or be unset; it is {name!r}.')
    return None if name is None else name == "cpu"


def on_cpu() -> bool:
    """Inside `specialised`, the platform that it was given. Elsewhere, that of the default device."""
    return next((cpu for cpu in (override(), _forms.get()[0]) if cpu is not None), devices()[0].platform == "cpu")


def differentiating() -> bool:
    return _forms.get()[1]


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with matrix products at full precision. By default a GPU rounds float32 factors to ten bits."""

    @functools.wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return run


def specialised(
    function: Callable[..., Any], *arguments: Any, cpu: bool | None = None, derivative: bool = False
) -> Any:
    """Trace `function` in one platform's forms. If the platform is still open, both, for the compiler to choose."""

    def form(cpu: bool, *arguments: Any) -> Any:
        token = _forms.set((cpu, derivative))
        try:
            return precise(function)(*arguments)
        finally:
            _forms.reset(token)

    known = [choice for choice in (override(), cpu, _forms.get()[0]) if choice is not None]
    if known or jax.default_backend() == "cpu":
        return form(known[0] if known else True, *arguments)
    forms = {"cpu": functools.partial(form, True), "default": functools.partial(form, False)}
    return jax.lax.platform_dependent(*arguments, **forms)


def budget(cache: int) -> int:
    """How many numbers one piece of work may hold. Up to four pieces can lie inside one another."""
    if on_cpu():
        return max(cache, MEDIUM // 4) if differentiating() else cache  # a gradient's many sums are slow if small
    return int(min(_ACCELERATOR, _accelerator_bytes() / 8 / 16)) // (4 if differentiating() else 1)


def devices() -> list[Any]:
    """All devices of the default kind, on every host."""
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.devices(getattr(default, "platform", default))


def require_room(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the device has."""
    room = _host_bytes() if on_cpu() and devices()[0].platform == "cpu" else _accelerator_bytes()
    if needed > room:
        raise ValueError(f"{what} needs {needed / 1e9:.3g} GB, and the device has {room / 1e9:.3g} GB. {remedy}")


def require_patience(operations: float, what: str, remedy: str) -> None:
    """Refuse work that would keep a CPU busy for about an hour, or far longer, however short the record."""
    if operations > _AN_HOUR and on_cpu():
        raise ValueError(f"{what} would take an hour or more on a CPU. {remedy}")


def planned_bytes(program: jax.stages.Compiled) -> int:
    plan = program.memory_analysis()
    return 0 if plan is None else plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes


def _accelerator_bytes() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def _host_bytes() -> float:
    with contextlib.suppress(ImportError, ValueError):  # Windows has neither figure
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), limit if limit > 0 else math.inf)
    return math.inf
