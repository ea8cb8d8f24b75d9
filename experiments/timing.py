"""Wall-clock timing of finished results."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def seconds(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def warm_seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    """The median, after a first call that compiles."""
    return float(np.median([seconds(job) for _ in range(repeats + 1)][1:]))
