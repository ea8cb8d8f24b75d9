"""Wall-clock timing of finished results."""

import os
import platform
import time
from collections.abc import Callable

import jax
import numpy as np

Job = Callable[[], object]


def machine() -> str:
    device = jax.devices()[0]
    host = f"{platform.machine()}, {os.cpu_count()} cores"
    versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
    return f"Device: {device.device_kind} ({device.platform}); host: {host}; {versions}"


def seconds(job: Job) -> float:
    """Time one call, until its results are ready."""
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def warm_seconds(job: Job, repeats: int = 3) -> float:
    """Give the median time of `repeats` calls, after a first call that compiles."""
    seconds(job)
    return float(np.median([seconds(job) for _ in range(repeats)]))
