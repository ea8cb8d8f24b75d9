"""What the processes of one job must do together: hear from the first, and stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

Result = TypeVar("Result")


def on_first(work: Callable[[], Result]) -> Result | None:
    """`work()` on the first process, and None on the others. If it fails, they all do, so that none is left waiting."""
    found, failure = None, None
    try:
        found = work() if jax.process_index() == 0 else None
    except (ValueError, OSError) as error:
        failure = error
    if anywhere(failure is not None):
        raise failure or ValueError("The first process could not go on; see its message.")
    return found


def anywhere(flag: bool) -> bool:
    return flag if jax.process_count() == 1 else bool(multihost_utils.process_allgather(np.int32(flag)).any())


def from_first(array: np.ndarray) -> np.ndarray:
    """It travels as bits, since JAX may be in float32."""
    if jax.process_count() == 1 or not array.size:
        return array
    bits = multihost_utils.broadcast_one_to_all(array.ravel().view(np.uint32))
    return np.array(bits).view(array.dtype).reshape(array.shape)


@contextmanager
def termination_deferred(wanted: bool) -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether any process has had SIGTERM. If so, leaving the block ends the program."""
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    heard, before = [], signal.getsignal(signal.SIGTERM)

    def asked() -> bool:
        if agreed := anywhere(bool(heard)):
            heard.append(signal.SIGTERM)
        return agreed

    if before is not signal.SIG_IGN:
        signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        yield asked
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
    if heard:
        if callable(before):
            before(signal.SIGTERM, None)
        raise SystemExit(128 + signal.SIGTERM)
