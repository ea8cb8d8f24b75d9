"""Filtering a long record stretch by stretch, with a small carry between them."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.core import Tracer

from jaxmhe.engine import pieces, platform, trees
from jaxmhe.engine.jobs import Scratch, job
from jaxmhe.engine.threads import in_threads

_CACHED = 4096  # samples of light work that stay in a CPU's cache
_THREADED = 2**17  # samples in the windows of one thread's stretch


class Filter(Protocol):
    """`carry, results = stretch(prepare(parameters), carry, samples, advance)`, whose carry is after `advance`."""

    def prepare(self, parameters: Any, /) -> Any: ...
    def stretch(self, prepared: Any, carry: Any, samples: Any, advance: Any, /) -> tuple[Any, Any]: ...


class Size(NamedTuple):
    prepared: int  #: scratch numbers for `prepare`
    sample: int  #: scratch numbers for each sample
    span: int  #: how far back a result or the carry looks
    light: bool  #: whether a sample is so little work that memory traffic sets the speed


def in_stretches(form: Filter, size: Size, parameters: Any, carry: Any, record: Any) -> Any:
    """The results of `form` on the whole record, which has time on its first axis.

    Called from plain Python on a CPU, heavy work is shared among the cores.
    """
    length, leaves = max(_THREADED // size.span, 8 * size.span), jax.tree.leaves((parameters, carry, record))
    if size.light or len(leaves[-1]) <= length or any(isinstance(leaf, Tracer) for leaf in leaves):
        return _as_job(form, size, parameters, carry, record)
    prepared = _prepare(form, parameters)
    first = jax.tree.leaves(prepared)[0]  # it is traced if the data are constants of a function that is being compiled
    if isinstance(first, Tracer) or [device.platform for device in leaves[-1].devices()] != ["cpu"]:
        return _as_job(form, size, parameters, carry, record)
    return _on_all_cores(form, length, prepared, carry, record)


@trees.compiled
def _as_job(form: Filter, size: Size, parameters: Any, carry: Any, record: Any) -> Any:
    cache = _CACHED * size.sample if size.light else platform.HUGE
    time, stretch = len(jax.tree.leaves(record)[0]), trees.compiled(form.stretch)

    def one_run(prepared: Any, carry: Any, record: Any) -> Any:
        count, _ = pieces.cut(time, size.sample, cache, 16 * size.span)
        return pieces.in_pieces(partial(stretch, prepared), carry, record, count)

    def all_runs(parameters: Any, carry: Any, record: Any) -> Any:
        given = form.prepare(parameters), carry, record
        return job(one_run, given, (), Scratch(time * size.sample, cache=cache), stretch.result_shapes(*given, time)[1])

    return job(all_runs, (parameters,), (carry, record), Scratch(size.prepared))


_prepare = trees.compiled(lambda form, parameters: form.prepare(parameters))
_half = trees.compiled(lambda form, half, *arguments: form.stretch(*arguments)[half])


def _on_all_cores(form: Filter, length: int, prepared: Any, carry: Any, record: Any) -> Any:
    """The carry costs little, so it runs ahead of the threads. All records share one program, for `length` samples."""
    (device,), time = jax.tree.leaves(record)[-1].devices(), len(jax.tree.leaves(record)[0])
    starts, record = range(0, time, length), jax.tree.map(np.asarray, record)

    def part_at(start: int, array: np.ndarray) -> np.ndarray:
        part = array[start : start + length]
        return np.concatenate([part, np.zeros((length - len(part), *part.shape[1:]), part.dtype)])

    def parts(carry: Any) -> Iterator[tuple[Any, Any]]:
        for start in starts:
            given = jax.device_put((carry, jax.tree.map(partial(part_at, start), record)), device)
            yield given
            carry = _half(form, 0, prepared, *given, length)

    results = None
    found = in_threads(lambda given: _half(form, 1, prepared, *given, length), parts(carry), [device], 16)
    for start, part in zip(starts, found, strict=True):
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((time, *leaf.shape[1:]), leaf.dtype), part)
        for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + length] = leaf[: time - start]
    return jax.device_put(results, device)
