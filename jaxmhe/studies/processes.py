"""What the processes of one job must do together: hear from the first, and stop."""

import ctypes
import io
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import UInt8

_SIGACTION_BYTES = 1024  # more than any system's `struct sigaction`


def run_on_first(work: Callable[[], object]) -> None:
    """Call `work` on the first process alone. If it fails, all processes do, so that none is left waiting."""
    failure = None
    if jax.process_index() == 0:
        try:
            work()
        except (ValueError, OSError) as error:
            failure = error
    if true_on_any(failure is not None):
        raise failure or ValueError("The first process could not go on; see its message.")


def true_on_any(flag: bool) -> bool:
    """Whether the flag is set on any process."""
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.int32(flag)).any())


def read_on_first(read: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Give every process the arrays that the first one reads. They travel as bytes, since JAX may be in float32."""
    if jax.process_count() == 1:
        return read()
    stream = io.BytesIO()
    run_on_first(lambda: np.savez(stream, **read()))  # pyright: ignore[reportArgumentType]
    content = np.frombuffer(stream.getvalue(), np.uint8)
    (size,) = _broadcast(np.array([len(content)], np.int64).view(np.uint8)).view(np.int64)
    with np.load(io.BytesIO(_broadcast(np.pad(content, (0, size - len(content)))).tobytes())) as arrays:
        return dict(arrays)


def _broadcast(content: UInt8[np.ndarray, " byte"]) -> UInt8[np.ndarray, " byte"]:
    words = np.pad(content, (0, -len(content) % 4)).view(np.uint32)
    return np.array(multihost_utils.broadcast_one_to_all(words), np.uint32).view(np.uint8)[: len(content)]


@contextmanager
def deferring_sigterm(enabled: bool) -> Iterator[Callable[[], bool]]:
    """Hold SIGTERM back until the block ends, then pass it to its handler, if it has one, and end the program.

    It yields a function that tells whether any process has had the signal.
    """
    if not enabled or threading.current_thread() is not threading.main_thread():
        yield lambda: False
        return
    received = False

    def note_signal(*_: object) -> None:
        nonlocal received
        received = True

    def should_stop() -> bool:
        received_by_any = true_on_any(received)
        if received_by_any:
            note_signal()
        return received_by_any

    with _restoring_sigterm() as previous_handler:
        if previous_handler != signal.SIG_IGN:
            signal.signal(signal.SIGTERM, note_signal)
        yield should_stop
    if received:
        if previous_handler != signal.SIG_DFL:
            signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def _restoring_sigterm() -> Iterator[int]:
    """Put SIGTERM's handler back when the block ends, and yield its address.

    JAX sets its preemption handler from C++, which the `signal` module cannot see. So the C library is asked too.
    """
    python_handler = signal.getsignal(signal.SIGTERM)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: None
    action = ctypes.create_string_buffer(_SIGACTION_BYTES)
    sigaction(signal.SIGTERM, None, action)
    try:
        yield address_of(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if python_handler is None else python_handler)
        sigaction(signal.SIGTERM, action, None)
