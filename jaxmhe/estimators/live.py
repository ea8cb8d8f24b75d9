"""The driver for live data: one sample at a time, with as little as possible between Python and the compiled step."""

import contextlib
import math
import weakref
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jaxtyping import Array

from jaxmhe import checks, observer, series
from jaxmhe.checks import Numbers
from jaxmhe.estimators.state import FOREIGN_STATE, Memory, State, pack, unpack

if TYPE_CHECKING:
    from jaxmhe.estimators.base import Estimator


def layout(estimator: "Estimator") -> Memory:
    """A state's named arrays, as shapes."""
    return _example_memory.eval_shape(estimator)


@jax.jit
def _example_memory(estimator: "Estimator") -> Memory:
    return _first_memory(estimator, estimator.model.noise_gain)


def _first_memory(estimator: "Estimator", x0: Array) -> Memory:
    return estimator._start() | {"observer": x0, "next": jnp.zeros_like(x0)}


@jax.jit
def first_state(estimator: "Estimator", x0: Array) -> State:
    return pack(_first_memory(checks.in_precision(estimator, x0.dtype), x0))


def _step(
    estimator: "Estimator", constants: Any, memory: Memory, y: Array, u: Array, part: str, complete: bool = False
) -> tuple[Memory, Any]:
    model, memory, estimate = estimator.model, dict(memory), None
    usable = jnp.isfinite(u)
    u, level = observer.known_part(model, jnp.where(usable, u, model.u_offset))
    if part != "advance":
        s, observed = memory.pop("observer"), jnp.isfinite(y)
        prediction = s[0] + level + memory.pop("next")[0]
        residual = jnp.where(observed, y - level - s[0], 0)
        correct = estimator._correct_complete if complete else estimator._correct
        memory, (now, next_, report) = correct(constants, memory, residual, observed)
        memory |= {"observer": observer.absorb(model, s, residual), "next": next_}
        output = s[0] + level + now[0]
        sound = report.get("converged", True) & jnp.isfinite(output) & usable.all() & ~jnp.isinf(y)
        estimate = estimator._estimate(s + now, output, prediction, y - prediction, **report | {"converged": sound})
    if part != "update":
        memory["observer"] += (model.input_gain * u).sum(1)
    return memory, estimate


@jax.jit
def catch_up(estimator: "Estimator", y: Array, u: Array, x0: Array) -> State:
    estimator = checks.in_precision(estimator, y.dtype)
    model, span, constants = estimator.model, estimator._span(), estimator._constants()
    if span is not None and len(y) > span:  # older samples matter to the observer alone
        centred, level = observer.known_part(model, u)
        x0 = observer.observe(model, y - level, centred, x0, jnp.isfinite(y))[0][-span]
        y, u = y[-span:], u[-span:]

    def step(memory: Memory, sample: tuple[Array, Array]) -> tuple[Memory, None]:
        return _step(estimator, constants, memory, *sample, "step")[0], None

    return pack(jax.lax.scan(step, _first_memory(estimator, x0), (y, u))[0])


class _Program:
    """The compiled steps for all estimators of one structure.

    Each array that crosses into or out of compiled code costs more than the step's arithmetic. So the parameters go in
    as one vector, the state and the sample as another, and one vector comes back, which NumPy takes apart.
    """

    def __init__(self, structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> None:
        self.structure, self.leaves = structure, leaves
        estimator, constants = jax.tree.unflatten(structure, leaves)
        self.layout = layout(estimator)
        self.size = sum(math.prod(part.shape) for part in self.layout.values())
        y, u = estimator.model.y_offset, estimator.model.u_offset
        estimate = jax.eval_shape(partial(_step, part="step"), estimator, constants, self.layout, y, u)[1]
        self.estimate, self.order, self.inputs = type(estimate), estimator.model.order, u.size
        self.casts = [
            (i, leaf.dtype.type) for i, leaf in enumerate(jax.tree.leaves(estimate)[1:]) if leaf.dtype.kind != "f"
        ]
        self.steps = cache(lambda part, complete: jax.jit(partial(self._run, part, complete)))
        self.has_shortcut = estimator._span() is not None and constants is not None

    def _run(self, part: str, complete: bool, bundle: tuple[Array, list[Array]], given: Array) -> Array:
        vector, others, leaves = bundle[0].astype(given.dtype), iter(bundle[1]), []
        for like in self.leaves:
            if jnp.issubdtype(like.dtype, jnp.floating):
                leaf, vector = jnp.split(vector, [math.prod(like.shape)])
                leaves.append(leaf.reshape(like.shape))
            else:
                leaves.append(next(others))
        memory = unpack(State(given[: self.size]), self.layout)
        estimator, constants = jax.tree.unflatten(self.structure, leaves)
        memory, estimate = _step(estimator, constants, memory, given[self.size], given[self.size + 1 :], part, complete)
        return jnp.hstack([pack(memory).packed, *jax.tree.leaves(estimate)], dtype=given.dtype)

    def __call__(self, part: str, bundle: Any, state: State, sample: Numbers) -> tuple[State, Any]:
        if not isinstance(state, State) or state.packed.shape != (self.size,):
            raise ValueError(FOREIGN_STATE)
        packed, size = state.packed, self.size
        if isinstance(packed, Tracer) or isinstance(sample, Tracer):
            given, complete = jnp.concatenate([packed, jnp.asarray(sample, packed.dtype)]), False
        else:
            given = np.empty(size + len(sample), packed.dtype)
            given[:size], given[size:] = packed, sample
            # JAX runs only a very small program on the calling thread, so the usual case gets one without the gap code.
            complete = self.has_shortcut and math.isfinite(sum(given.tolist()))
        result = self.steps(part, complete)(bundle, given)
        traced, end = isinstance(result, Tracer), size + self.order
        result = result if traced else np.asarray(result)
        state = State(result[:size])  # pyright: ignore[reportArgumentType]
        if part == "advance":
            return state, None
        scalars = [result[i] for i in range(end, len(result))]
        for i, kind in self.casts:
            scalars[i] = scalars[i].astype(kind) if traced else kind(scalars[i])
        return state, self.estimate(result[size:end], *scalars)


_program = cache(_Program)
_prepared: dict[int, tuple[_Program, Any]] = {}


def call(estimator: "Estimator", state: State, y: Numbers, u: Numbers, part: str) -> tuple[State, Any]:
    """One live call. A concrete estimator is flattened, and its constants computed, at its first step only."""
    prepared = _prepared.get(id(estimator))
    if prepared is None:
        traced = checks.is_traced(estimator)
        with contextlib.nullcontext() if traced else eval_context():
            leaves, structure = jax.tree.flatten(_with_constants(estimator))
            shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            prepared = _program(structure, shapes), _bundle(leaves)
        if not traced:
            _prepared[id(estimator)] = prepared
            weakref.finalize(estimator, _prepared.pop, id(estimator))
    program, bundle = prepared
    return program(part, bundle, state, series.sample(program.inputs, y, u))


@jax.jit
def _with_constants(estimator: "Estimator") -> tuple["Estimator", Any]:
    return estimator, estimator._constants()


@jax.jit
def _bundle(leaves: list[Array]) -> tuple[Array, list[Array]]:
    """The floating-point leaves as one vector, and the others."""
    floating = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]
    vector = jnp.concatenate([leaf.ravel() for leaf, is_float in zip(leaves, floating, strict=True) if is_float])
    return vector, [leaf for leaf, is_float in zip(leaves, floating, strict=True) if not is_float]
