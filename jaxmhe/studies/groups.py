"""Estimators that differ only in numbers, and so share a compiled body. Each is traced before any run is made."""

import contextlib
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxmhe.arguments import checks
from jaxmhe.engine import platform, trees
from jaxmhe.engine.lifting import Lifted
from jaxmhe.estimators.base import Estimator, has_built_in_step
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import Sample
from jaxmhe.models.simulation import Run
from jaxmhe.studies import draws, parts, user_code
from jaxmhe.studies.options import Controller, Metric, Options
from jaxmhe.studies.own_estimator import Steps
from jaxmhe.studies.parts import Part

STEP_INDEX = jax.ShapeDtypeStruct((), jnp.int32)


class Group(NamedTuple):
    """The estimators, and the user's functions as they are traced for their kind of estimate."""

    members: Part | list[ArrayLike]  #: stacked estimators; with `steps`, their models and arrays; for functions, arrays
    function: Lifted[Estimate | Array] | None = None  #: of (arrays, key, y, u), if the members are functions
    steps: Steps | None = None  #: if the members have a step of the user's
    controller: Lifted[Array] | None = None
    metrics: tuple[Lifted[Array], ...] = ()

    def member(self, place: int | Array) -> "Group":
        """Pick the member for which `estimator` and `filter` stand."""
        return self._replace(members=trees.at(self.members, place))

    def estimator(self, key: PRNGKeyArray) -> Estimator:
        assert isinstance(self.members, Part)
        if self.steps is None:
            return draws.reseed(self.members.value, key)
        model, data = self.members.value
        return self.steps.estimator(model, data, key)

    def filter(
        self,
        key: PRNGKeyArray,
        y: Float[Array, "steps *outputs"],
        u: Float[Array, "steps inputs"],
        gaps: bool | None,
        x0: Float[Array, " state"] | None,
    ) -> Estimate:
        if self.function is None:
            return user_code.apply_estimator(self.estimator(key), y, u, gaps, x0)
        return user_code.as_estimate(self.function(self.members, key, y, u), y)


class TracedGroup(NamedTuple):
    group: Group
    estimate_shapes: Estimate  #: for one run
    is_bare: bool = False  #: whether its members give only ŷ
    memory_size: int = 0  #: of a member's step, in numbers


def trace(name: str, members: Sequence[Part], run: Run, u: Array, options: Options) -> TracedGroup:
    """Check a group on the shapes of a run and its inputs. `name` is that of its first member."""
    if isinstance(members[0].value, Estimator):
        traced = _trace_estimators(name, members, run.y, is_in_loop=options.controller is not None)
    else:
        traced = _trace_functions(name, members, run.y, u)
    estimate = traced.estimate_shapes
    controller = None if options.controller is None else _trace_controller(options.controller, name, estimate, u)
    metrics = tuple(_trace_metric(*named, run, estimate) for named in (options.metrics or {}).items())
    return traced._replace(group=traced.group._replace(controller=controller, metrics=metrics))


def sample_shapes(estimator: Estimator, y: Array) -> Sample:
    measurement = jax.ShapeDtypeStruct(estimator.model.output_shape, y.dtype)
    inputs = jax.ShapeDtypeStruct((estimator.model.inputs,), y.dtype)
    return Sample(cast(Array, measurement), cast(Array, inputs))


def one_step(estimate_shapes: Estimate) -> Estimate:
    return jax.tree.map(lambda field: jax.ShapeDtypeStruct(field.shape[1:], field.dtype), estimate_shapes)


def _trace_estimators(name: str, members: Sequence[Part[Estimator]], y: Array, is_in_loop: bool) -> TracedGroup:
    estimator = members[0].value
    sample = sample_shapes(estimator, y)

    def first_step(part: Part[Estimator], sample: Sample) -> tuple[object, Estimate]:
        return user_code.first_step(part.value, sample)

    is_ours = has_built_in_step(estimator)
    # In a job, our solvers' loops are not traced until they are compiled.
    with checks.tracing(f"The estimator {name!r}"), platform.tracing_job() if is_ours else contextlib.nullcontext():
        memory, estimate = jax.eval_shape(first_step, trees.shapes(members[0]), sample)
        steps = None if is_ours else Steps.of(members[0], trees.shapes(memory), sample, is_in_loop)
    stacked = parts.stack(members if is_ours else [Part.of((member.value.model, member.data)) for member in members])
    all_steps = jax.eval_shape(user_code.in_shape_of, y, trees.with_first_axis(estimate, y.shape[0]))
    memory_size = sum(leaf.size for leaf in jax.tree.leaves(memory))
    return TracedGroup(Group(stacked, steps=steps), trees.shapes(all_steps), memory_size=memory_size)


def _trace_functions(name: str, members: Sequence[Part], y: Array, u: Array) -> TracedGroup:
    def call(data: list[ArrayLike], key: PRNGKeyArray, y: Array, u: Array) -> Estimate | Array:
        returned = draws.reseed(dataclasses.replace(members[0], data=data).value, key)(y, u)
        return jax.tree.map(jnp.asarray, returned) if isinstance(returned, Estimate) else jnp.asarray(returned)

    with checks.tracing(f"The estimator {name!r}, called as f(y, u),"):
        function = Lifted.of(call, trees.shapes(members[0].data), draws.key_shape(), y, u)
        estimate = jax.eval_shape(user_code.as_estimate, function.result_shapes, y)
    outputs_fit = estimate.y.shape == estimate.prediction.shape == y.shape
    states_fit = estimate.x.shape[:-1] == y.shape[:1]
    if not (outputs_fit and states_fit) or estimate.y.dtype.kind == "c":
        raise ValueError(
            f"The estimator {name!r} must give real ŷ of shape {y.shape}, or an Estimate with a row for each step. "
            f"It gives {estimate.y.dtype} of shape {estimate.y.shape}."
        )
    is_bare = not isinstance(function.result_shapes, Estimate)
    return TracedGroup(Group(parts.stack(members).data, function), trees.shapes(estimate), is_bare)


def _trace_metric(name: str, metric: Metric, run: Run, estimate: Estimate) -> Lifted[Array]:
    with checks.tracing(f"The metric {name!r}, which must take (run, estimate) and give one array,"):
        traced = Lifted.of(partial(user_code.apply_metric, metric), run, estimate)
    if traced.result_shapes.dtype.kind == "c":
        raise ValueError(f"The metric {name!r} must give real numbers, not complex ones.")
    return traced


def _trace_controller(controller: Controller, name: str, estimate: Estimate, u: Array) -> Lifted[Array]:
    with checks.tracing(f"The controller, called as controller(k, estimate) with an estimate of {name!r},"):
        traced = Lifted.of(partial(user_code.apply_controller, controller), STEP_INDEX, one_step(estimate))
    chosen = traced.result_shapes
    inputs = u.shape[1]
    if chosen.size != inputs or chosen.ndim > 1 or chosen.dtype.kind == "c":
        raise ValueError(
            f"The controller must give a real number for each of the model's {inputs} input(s). For an estimate of "
            f"{name!r} it gives {chosen.dtype} of shape {chosen.shape}."
        )
    return traced
