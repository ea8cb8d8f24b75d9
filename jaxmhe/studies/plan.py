"""The plan of a study: all that decides its runs, checked and arranged for the compiled program."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmhe.arguments import limits
from jaxmhe.engine import packing
from jaxmhe.estimators.base import Estimator
from jaxmhe.models.protocol import Model, require_model
from jaxmhe.studies import feedback, groups, parts, user_code
from jaxmhe.studies.feedback import ClosedLoop
from jaxmhe.studies.groups import Group, TracedGroup
from jaxmhe.studies.layout import Gives, TableLayout
from jaxmhe.studies.options import AnyEstimator, Options, PlantFunction
from jaxmhe.studies.own_plant import OwnPlant
from jaxmhe.studies.parts import Part
from jaxmhe.studies.plants import OpenLoop, Plant, RunShapes, Scenario

# Within these limits, the differences of all pairs of estimators are kept by default.
_MAX_PAIRS = math.comb(64, 2)
_MAX_PAIRED_STEPS = 2**24


class Plan(NamedTuple):
    plant: Plant
    groups: tuple[Group, ...]  #: one for each of `layout.groups`
    seed: UInt32[np.ndarray, " 2"]
    error_unit: Float[Array, ""]  #: of the histograms: the largest σ of the outputs
    layout: TableLayout


def make_plan(
    model: Model | PlantFunction, estimators: Mapping[str, AnyEstimator], options: Options
) -> tuple[Plan, list[TracedGroup]]:
    """Check the arguments of `monte_carlo`, trace the user's code, and group the estimators by their programs."""
    seed = limits.count(options.seed, "seed", 0, 2**64 - 1)
    _check_names(estimators, options)
    plant = _plant(model, estimators, options)
    shapes = plant.shapes
    for name, estimator in estimators.items():
        if isinstance(estimator, Estimator):
            _check_fit(name, estimator.model, plant, shapes)

    names = list(estimators)
    members = [Part.of(estimator) for estimator in estimators.values()]
    reference = None if options.reference is None else names.index(options.reference)
    indices = parts.group_by_program(members, alone=reference)
    traced = [groups.trace(names[group[0]], [members[index] for index in group], *shapes, options) for group in indices]
    group_of = {index: own for group, own in zip(indices, traced, strict=True) for index in group}
    by_estimator = [group_of[index] for index in range(len(names))]
    gives = tuple(_gives(own, member.value, model, shapes) for own, member in zip(by_estimator, members, strict=True))

    steps, *output_shape = shapes.run.y.shape
    sensors = _model_of_sensors(model, estimators)
    layout = TableLayout(
        steps=steps,
        groups=tuple(map(tuple, indices)),
        has_reference=reference is not None,
        pairs=_pair_indices(names, options.pairs, options.reference, steps),
        metric_shapes=tuple(
            tuple(own.group.metrics[place].result_shapes.shape for own in by_estimator)
            for place in range(len(options.metrics or ()))
        ),
        gives=(Gives(False, False, False),) * len(names) if options.outputs_only else gives,
        order=shapes.run.x.shape[1] if any(own.states for own in gives) else 0,
        output_shape=tuple(output_shape),
        wrap=None if sensors is None else getattr(sensors, "wrap", None),
        numbers_per_run=_numbers_per_run(traced, shapes, is_loop=options.controller is not None),
    )
    plan = Plan(
        plant=plant,
        groups=tuple(own.group for own in traced),
        seed=np.array(divmod(seed, 2**32), np.uint32),
        error_unit=np.asarray(1 if sensors is None else np.max(np.asarray(sensors.sensor_noise.sigma)), shapes.u.dtype),  # pyright: ignore[reportArgumentType]
        layout=layout,
    )
    return jax.tree.map(_on_host, plan), traced


def _plant(model: Model | PlantFunction, estimators: Mapping[str, AnyEstimator], options: Options) -> Plant:
    if options.steps is not None:
        limits.count(options.steps, "steps", 1, limits.MAX_STEPS)
    is_other_librarys = type(model).__module__.partition(".")[0] in ("control", "scipy")  # their systems are callable
    if callable(model) and not isinstance(model, Model) and not is_other_librarys:
        return OwnPlant.of(model, options)
    scenario = Scenario.of(require_model(model), options)  # pyright: ignore[reportArgumentType]
    if options.controller is None:
        return OpenLoop(scenario)
    feedback.require_loop(scenario.model, estimators, options)
    return ClosedLoop(scenario)


def _check_names(estimators: Mapping[str, AnyEstimator], options: Options) -> None:
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must map names to estimators, such as {"IF": InfluenceMHE(model, 10)}.')
    for name, estimator in estimators.items():
        if not (isinstance(estimator, Estimator) or callable(estimator)):
            raise ValueError(
                f"{name!r} is a {type(estimator).__name__}. Give an estimator such as InfluenceMHE(model, 10), or a "
                "function of (y, u)."
            )
    if options.reference is not None and options.reference not in estimators:
        raise ValueError(
            f"reference is {options.reference!r}, which is none of the estimators: {', '.join(estimators)}."
        )
    if not isinstance(options.metrics, Mapping | None):
        raise ValueError('metrics must map names to functions, such as {"last": lambda run, estimate: estimate.y[-1]}.')


def _check_fit(name: str, assumed: Model, plant: Plant, shapes: RunShapes) -> None:
    """Check that an estimator's model can take the plant's data."""
    inputs = shapes.u.shape[1]
    if assumed.inputs not in (0, inputs):
        raise ValueError(f"{name!r} expects {assumed.inputs} input(s), but the data has {inputs}.")
    outputs = math.prod(shapes.run.y.shape[1:])
    if assumed.y_offset.size != outputs:
        raise ValueError(f"{name!r} expects {assumed.y_offset.size} output(s), but the data has {outputs}.")
    if not assumed.is_innovation_form:
        u = plant.scenario.u[:, : assumed.inputs] if isinstance(plant, OpenLoop) else None
        assumed.check_start(user_code.start_of(assumed, plant.start, shapes.u.dtype), u, slopes=True)


def _gives(traced: TracedGroup, estimator: AnyEstimator, model: Model | PlantFunction, shapes: RunShapes) -> Gives:
    """The plant's states are taken to be the estimator's first, unless its model is of the other kind."""
    estimate = traced.estimate_shapes
    steps, states = estimate.x.shape
    is_other_kind = (
        isinstance(model, Model)
        and isinstance(estimator, Estimator)
        and estimator.model.is_innovation_form != model.is_innovation_form
    )
    has_states = 0 < shapes.run.x.shape[1] <= states and not traced.is_bare and not is_other_kind
    has_covariance = np.shape(getattr(estimate, "covariance", ())) == (steps, states, states)
    has_std = estimate.std is not None and estimate.std.shape in (estimate.y.shape, ())
    return Gives(has_std, has_states, has_states and has_covariance)


def _model_of_sensors(model: Model | PlantFunction, estimators: Mapping[str, AnyEstimator]) -> Model | None:
    """Find what tells the sensors' σ and periods. For a plant function it is the first estimator that has a model."""
    if isinstance(model, Model):
        return model
    return next((estimator.model for estimator in estimators.values() if isinstance(estimator, Estimator)), None)


def _numbers_per_run(traced: list[TracedGroup], shapes: RunShapes, is_loop: bool) -> int:
    """Count a run and its estimates. In a closed loop, each group has a run of its own, and a live step's memory."""

    def size(tree: object) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(tree))

    estimates = sum(2 * size(own.estimate_shapes) for own in traced)
    if not is_loop:
        return size(shapes) + estimates
    return len(traced) * size(shapes) + estimates + 8 * max(own.memory_size for own in traced)


def _pair_indices(
    names: list[str], pairs: Sequence[tuple[str, str]] | None, reference: str | None, steps: int
) -> tuple[tuple[int, int], ...]:
    """The pairs whose differences are kept. Their order is part of the checkpoint's format."""
    if pairs is None:
        possible = math.comb(len(names), 2)
        if possible <= _MAX_PAIRS and possible * steps <= _MAX_PAIRED_STEPS:
            return tuple((first, second) for second in range(len(names)) for first in range(second))
        pairs = [(reference or names[0], name) for name in names]

    index_of = {name: index for index, name in enumerate(names)}
    chosen: set[tuple[int, int]] = set()
    for pair in pairs:
        if isinstance(pair, str) or len(pair) != 2 or not set(pair) <= index_of.keys():
            raise ValueError(f"pairs must hold pairs of the estimators' names, and {pair!r} is not one.")
        first, second = sorted(index_of[name] for name in pair)
        if first != second:
            chosen.add((first, second))
    return tuple(sorted(chosen))


def _on_host(leaf: object) -> object:
    """Host data is the same on every process, and belongs to no mesh."""
    if isinstance(leaf, jax.Array) and not packing.is_key(leaf):
        return np.asarray(leaf)
    return leaf
