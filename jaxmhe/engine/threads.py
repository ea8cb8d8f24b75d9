"""A CPU's cores, for work that is called from Python."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

_MAX_THREADS = 16


def in_threads(
    function: Callable[[Any], Any], items: Iterable[Any], devices: Iterable[Any], ahead: int = 2
) -> Iterator[Any]:
    """`map`. If `devices` is one CPU, whose compiled loops use about one core, each core takes an item.

    While one item is slow, each core may run `ahead` by so many.
    """
    if [device.platform for device in devices] != ["cpu"]:
        yield from map(function, items)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers, double = min(cores, _MAX_THREADS), jax.config.read("jax_enable_x64")

    def work(item: Any) -> Any:
        with jax.enable_x64(double):  # a thread does not inherit the caller's setting
            return jax.tree.map(np.asarray, function(item))

    with ThreadPoolExecutor(workers) as pool:
        pending = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > ahead * workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
