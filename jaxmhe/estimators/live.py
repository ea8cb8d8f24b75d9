"""Live data: one sample at a time, with the memory packed into one vector between calls."""

import dataclasses
import enum
import math
import weakref
import zlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import branches, derivatives, internals, jobs, packing, platform, trees
from jaxmhe.engine.exports import exportable
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators import guards
from jaxmhe.estimators.algorithm import Algorithm
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import Record, sample_of
from jaxmhe.models import series

Owner = TypeVar("Owner")

Operands = Float[Array, " state+2*outputs+inputs"]
"""The one argument of a compiled step: the packed state, the sample's scales, y and u."""

_FOREIGN = "This is not a state of this estimator. Start with its init(), and pass on what step returns."


@exportable
class State(NamedTuple):
    """An estimator's live state. It is one opaque vector, since each array adds to the cost of a call from Python.

    Its first number marks the shapes of the memory that follows, since two estimators' can be of one size.
    """

    packed: Float[Array, " size"]


class Half(enum.IntEnum):
    """Which part of a step to take."""

    CORRECT = enum.auto()
    PREDICT = enum.auto()
    BOTH = enum.auto()


@trees.compiled
def first_memory(algorithm: Algorithm, x0: Float[Array, " state"]) -> PyTree:
    return checks.in_precision(algorithm, x0.dtype).start(x0)


@trees.compiled
def first_state(algorithm: Algorithm, x0: Float[Array, " state"]) -> State:
    return state_of(first_memory(algorithm, x0), x0.dtype)


@trees.compiled
def catch_up(algorithm: Algorithm, record: Record, x0: Float[Array, " state"], length: Length) -> State:
    algorithm = checks.in_precision(algorithm, x0.dtype)
    return state_of(algorithm.catch_up(guards.usable(algorithm.model, record), x0, length), x0.dtype)


def state_of(memory: PyTree, dtype: DTypeLike) -> State:
    return State(jnp.pad(packing.pack(memory, dtype), (1, 0), constant_values=_mark(memory)))


def require_state(state: State) -> State:
    if not isinstance(state, State):
        raise ValueError(_FOREIGN)
    return state


def memory_of(algorithm: Algorithm, state: State) -> PyTree:
    memory_layout = layout(algorithm, require_state(state).packed.dtype)
    if state.packed.shape != (1 + memory_layout.size,):
        raise ValueError(_FOREIGN)
    if not checks.is_traced(state) and np.asarray(state.packed)[0] != _mark(memory_layout.like):
        raise ValueError(_FOREIGN)
    return memory_layout.unpack(state.packed[1:])


def layout(algorithm: Algorithm, dtype: DTypeLike) -> packing.Layout:
    x0 = jax.ShapeDtypeStruct((algorithm.model.order,), dtype)
    return packing.Layout(first_memory.result_shapes(algorithm, x0))


def _mark(memory: PyTree) -> float:
    shapes = [packing.shape_in_numbers(leaf) for leaf in jax.tree.leaves(memory)]
    return float(zlib.crc32(repr(shapes).encode()) >> 8)  # float32 holds 24 bits


def _step(half: Half, algorithm: Algorithm, operands: Operands) -> tuple[Array, Estimate | None]:
    """Take a step from one vector, and give the next packed state and the estimate."""
    algorithm = checks.in_precision(algorithm, operands.dtype)
    model = algorithm.model
    packed, measured, u = jnp.split(operands, [_state_size(algorithm, operands), len(operands) - model.inputs])
    scale, y = measured.reshape(2, *model.output_shape)
    sample = sample_of(y, u, scale if algorithm.takes_scale else None)
    usable = guards.usable(model, sample)
    memory = memory_of(algorithm, State(packed))

    if half is Half.PREDICT:
        return state_of(algorithm.predict(memory, usable.u), operands.dtype).packed, None
    memory, estimate = algorithm.take(memory, usable) if half is Half.BOTH else algorithm.correct(memory, usable)
    converged = estimate.converged & jnp.isfinite(u).all() & ~guards.is_unusable(sample).any()
    return state_of(memory, operands.dtype).packed, dataclasses.replace(estimate, converged=converged)


@trees.compiled
def _traced_step(
    half: Half, algorithm: Algorithm, shortcut: Algorithm | None, operands: Operands
) -> tuple[Array, Estimate | None]:
    def step(algorithm: Algorithm, operands: Operands) -> tuple[Array, Estimate | None]:
        return jobs.call_on_any_mesh(_step, half, algorithm, operands)

    if shortcut is None:
        return step(algorithm, operands)
    flags = operands[_flags(algorithm, _state_size(algorithm, operands))]
    # The shortcut ignores the scales, so it has no derivative in them.
    needs_general = (flags != 1).any() | ~jnp.isfinite(operands).all() | derivatives.is_differentiated(flags)
    return branches.general_or_special(
        needs_general,
        lambda algorithm, _, operands: step(algorithm, operands),
        lambda _, shortcut, operands: step(shortcut, operands),
        algorithm,
        shortcut,
        operands,
    )


def _state_size(algorithm: Algorithm, operands: Operands) -> int:
    return len(operands) - 2 * math.prod(algorithm.model.output_shape) - algorithm.model.inputs


def _flags(algorithm: Algorithm, state_size: int) -> slice:
    """Find the operands that must be 1 for the shortcut: the last numbers of the state, and the sample's scale."""
    return slice(state_size - algorithm.shortcut_flag_count, state_size + 1)


@trees.compiled
def _shortcut(algorithm: Algorithm) -> Algorithm | None:
    return algorithm.shortcut()


class Driver:
    """All that is worth doing only once for an estimator's live calls."""

    def __init__(self, algorithm: Algorithm) -> None:
        memory_layout = layout(algorithm, algorithm.model.dtype)
        self._algorithm = algorithm
        self._shortcut = _shortcut(algorithm) if algorithm.shortcut_flag_count else None
        self._is_traced = checks.is_traced(algorithm)
        self._size = 1 + memory_layout.size
        self._mark = _mark(memory_layout.like)
        self._inputs = algorithm.model.inputs
        self._outputs = math.prod(algorithm.model.output_shape)
        self._flags = _flags(algorithm, self._size)
        self._ones = [1.0] * algorithm.shortcut_flag_count
        self._on_host = cache(self._build_for_host)
        self._program = cache(self._compile)

    def __call__(self, half: Half, state: State, y: Numbers, u: Numbers, scale: Numbers) -> tuple[State, PyTree]:
        sample = series.sample(self._outputs, self._inputs, y, u)
        if not isinstance(state, State) or state.packed.shape != (self._size,):
            raise ValueError(_FOREIGN)
        packed = state.packed
        if self._is_traced or isinstance(packed, Tracer) or isinstance(sample, Tracer) or isinstance(scale, Tracer):
            packed, estimate = self._under_transformation(half, packed, sample, scale)
        else:
            packed, estimate = self._from_python(half, packed, sample, scale)
        return State(packed), estimate

    def _from_python(self, half: Half, packed: Array, sample: Numbers, scale: Numbers) -> tuple[Numbers, PyTree]:
        state = np.asarray(packed)
        if state[0] != self._mark:
            raise ValueError(_FOREIGN)
        takes_shortcut = (
            self._shortcut is not None
            and state[self._flags].tolist() == self._ones
            and scale == 1
            and math.isfinite(sample[0])
        )
        if takes_shortcut and half is Half.BOTH and not platform.is_plain():
            return self._on_host(state.dtype)(state, sample)

        first_y = self._size + self._outputs
        operands = np.empty(first_y + len(sample), state.dtype)
        operands[: self._size] = state
        operands[self._size : first_y] = scale
        operands[first_y:] = sample
        return self._program(half, bool(takes_shortcut))(operands)

    def _under_transformation(self, half: Half, packed: Array, sample: Numbers, scale: Numbers) -> tuple[Array, PyTree]:
        # JAX cannot concatenate a constant and a sharded batch outside a mesh, but it can select between them.
        scales = jnp.broadcast_to(jnp.asarray(scale, packed.dtype), (self._outputs,))
        sample = jnp.asarray(sample, packed.dtype)
        is_scale = np.arange(self._outputs + len(sample)) < self._outputs
        measured = jnp.where(is_scale, jnp.pad(scales, (0, len(sample))), jnp.pad(sample, (self._outputs, 0)))
        return _traced_step(half, self._algorithm, self._shortcut, jnp.concatenate([packed, measured]))

    def _build_for_host(self, dtype: np.dtype) -> Callable[[np.ndarray, Numbers], tuple[np.ndarray, Estimate]]:
        assert self._shortcut is not None
        with internals.eagerly():
            places = layout(self._algorithm, dtype).unpack(np.arange(1.0, self._size))
            return checks.in_precision(self._shortcut, dtype).on_host(places)

    def _compile(self, half: Half, takes_shortcut: bool) -> Callable[[np.ndarray], tuple[Array, PyTree]]:
        return packing.quick(_step, half, self._shortcut if takes_shortcut else self._algorithm)


_drivers: dict[int, Driver] = {}


def driver(estimator: Owner, algorithm_of: Callable[[Owner], Algorithm]) -> Driver:
    """Give an estimator's driver. That of a concrete one is kept for as long as the estimator lives."""
    if id(estimator) not in _drivers:
        if checks.is_traced(estimator):
            return Driver(algorithm_of(estimator))
        copy = jax.tree.map(lambda leaf: leaf, estimator)  # so that the estimator itself can be freed
        with internals.eagerly():
            _drivers[id(estimator)] = Driver(algorithm_of(copy))
        weakref.finalize(estimator, _drivers.pop, id(estimator))
    return _drivers[id(estimator)]
