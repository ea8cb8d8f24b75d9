"""One compiled program for records of many lengths: concrete data is padded, and the program is told where it ends."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxmhe.engine import host

_SHORTEST = 1792  # so that no boundary lies near a round number, where people's lengths cluster
_LONG = 10**5

Length = Any
"""How many samples of a padded record are real, as an array; None if all are."""


def padded_length(length: int) -> int:
    """The lengths double, and from where a run takes long they grow by eighths."""
    step = _SHORTEST
    while 2 * step < length:
        step *= 2
    step //= 8 if step > _LONG else 1
    return -(-length // step) * step


def at_any_length(program: Callable[..., Any], fixed: Any, record: tuple[Any, ...], *, series: bool = True) -> Any:
    """`program(*record, length)`, on the record padded.

    The program must be causal, and `fixed` is all else that it uses. With `series`, its results have time on their
    first axis and are cut to the record's length. A traced or sharded record has a program of its own anyway.
    """
    arrays = [leaf for leaf in jax.tree.leaves((fixed, record)) if isinstance(leaf, jax.Array)]
    if any(isinstance(array, Tracer) or len(array.devices()) > 1 for array in arrays):
        return program(*record, None)
    length = len(record[0])

    def extend(xp: Any, array: Any) -> Any:
        return xp.concatenate([array, xp.zeros((padded_length(length) - length, *array.shape[1:]), array.dtype)])

    found = program(*jax.tree.map(lambda array: host.elementwise(extend, array), record), np.int32(length))
    return jax.tree.map(lambda part: host.elementwise(lambda _, a: a[:length], part), found) if series else found
