"""A CPU's cores, for work that is called from Python."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxmhe.engine import platform, settings

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_THREADS = 16


def in_threads(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    devices: Iterable[jax.Device],  # pyright: ignore[reportInvalidTypeForm]
    ahead: int = 2,
    most: int = _MAX_THREADS,
) -> Iterator[Result]:
    """`map`. If `devices` is one CPU, whose compiled loops use about one core, each core takes an item.

    While one item is slow, each core may run `ahead` by so many. No more than `most` items are at work at once.
    """
    is_one_cpu = [device.platform for device in devices] == ["cpu"]
    if not is_one_cpu or platform.is_plain() or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        yield from map(function, items)
        return
    workers = min(_cores(), _MAX_THREADS, most)
    callers = settings.current()

    def work(item: Item) -> Result:
        with settings.restored(callers):  # a thread does not inherit them
            return jax.tree.map(np.asarray, function(item))

    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > ahead * workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
