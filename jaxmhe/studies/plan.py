"""The plan of a study: all that decides its runs, checked and arranged for the compiled program."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmhe.engine import packing, trees
from jaxmhe.estimators.base import Estimator
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models import simulation
from jaxmhe.models.protocol import Model
from jaxmhe.models.samplers import Sampler
from jaxmhe.studies import parts, user_code
from jaxmhe.studies.digests import Digest
from jaxmhe.studies.layout import TableLayout
from jaxmhe.studies.parts import Part
from jaxmhe.studies.user_code import AnyEstimator, Metric

# Within these limits, the differences of all pairs of estimators are kept by default.
_MAX_PAIRS = math.comb(64, 2)
_MAX_PAIRED_STEPS = 2**24


class Scenario(NamedTuple):
    """What makes the data."""

    model: Model
    u: Float[Array, "steps inputs"]
    x0: Float[Array, " state"]
    x0_covariance: Float[Array, "..."] | None
    disturbances: simulation.Disturbances
    seed: UInt32[np.ndarray, " 2"]


class Plan(NamedTuple):
    scenario: Scenario
    noise: Part[Sampler] | None  #: in place of the model's
    groups: tuple[Part[AnyEstimator], ...]  #: the stacked estimators of each of `layout.groups`
    metrics: tuple[Part[Metric], ...]
    layout: TableLayout

    @property
    def digests(self) -> list[Digest]:
        """The digests of the user's own code."""
        all_parts = self.noise, *self.groups, *self.metrics
        digests = [part.program.digest for part in all_parts if part is not None]
        return [digest for digest in (*digests, Digest(self.scenario.model.code_digest)) if digest.text]

    @property
    def error_unit(self) -> Float[Array, ""]:
        """The unit of the histograms: the largest σ of the outputs."""
        return self.scenario.model.sensor_noise.sigma.max()


def make_plan(
    scenario: Scenario,
    estimators: Mapping[str, AnyEstimator],
    noise: Sampler | None = None,
    metrics: Mapping[str, Metric] | None = None,
    reference: str | None = None,
    pairs: Sequence[tuple[str, str]] | None = None,
) -> Plan:
    """Check the arguments of `monte_carlo`, trace the user's code, and group the estimators by their programs."""
    _check_estimators(estimators, scenario.model, reference)
    _check_starts(estimators, scenario)
    names = list(estimators)
    members = [Part.of(estimator) for estimator in estimators.values()]
    groups = parts.group_by_program(members, alone=None if reference is None else names.index(reference))

    key = trees.shapes(jax.eval_shape(jax.random.key, 0))
    run = simulation.draw.result_shapes(scenario.model, scenario.u, scenario.x0, scenario.disturbances, key)
    shapes = [jax.ShapeDtypeStruct(series.shape, series.dtype) for series in (run.y, scenario.u)]
    stacked_groups: list[Part[AnyEstimator]] = []
    estimate_shapes: dict[int, Estimate] = {}
    for group in groups:
        first = group[0]
        traced = user_code.trace_estimator(names[first], members[first], *shapes)
        stacked_groups.append(parts.stack([members[index].with_digest(traced.digest) for index in group]))
        estimate_shapes |= dict.fromkeys(group, traced.estimate_shapes)

    if not isinstance(metrics, Mapping | None):
        raise ValueError('metrics must map names to functions, such as {"last": lambda run, estimate: estimate.y[-1]}.')
    traced_metrics = [
        user_code.trace_metric(name, metric, run, estimate_shapes) for name, metric in (metrics or {}).items()
    ]

    steps = len(scenario.u)
    layout = TableLayout(
        steps=steps,
        groups=tuple(tuple(group) for group in groups),
        has_reference=reference is not None,
        pairs=_pair_indices(names, pairs, reference, steps),
        metric_shapes=tuple(metric.shapes for metric in traced_metrics),
        states=sum(estimate_shapes[group[0]].x.shape[1] for group in groups),
        output_shape=scenario.model.output_shape,
    )
    plan = Plan(
        scenario=scenario,
        noise=None if noise is None else user_code.trace_noise(noise, key, run.y.shape),
        groups=tuple(stacked_groups),
        metrics=tuple(metric.part for metric in traced_metrics),
        layout=layout,
    )
    return jax.tree.map(_on_host, plan)


def _check_estimators(estimators: Mapping[str, AnyEstimator], model: Model, reference: str | None) -> None:
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must map names to estimators, such as {"IF": InfluenceMHE(model, 10)}.')
    for name, estimator in estimators.items():
        if isinstance(estimator, Estimator):
            _check_sizes(name, estimator.model, model)
        elif not callable(estimator):
            raise ValueError(
                f"{name!r} is a {type(estimator).__name__}. Give an estimator such as InfluenceMHE(model, 10), or a "
                "function of (y, u)."
            )
    if reference is not None and reference not in estimators:
        raise ValueError(f"reference is {reference!r}, which is none of the estimators: {', '.join(estimators)}.")


def _check_starts(estimators: Mapping[str, AnyEstimator], scenario: Scenario) -> None:
    scenario.model.check_start(scenario.x0, scenario.u, slopes=False)
    x0 = None if scenario.model.is_innovation_form else scenario.x0
    for estimator in estimators.values():
        if isinstance(estimator, Estimator) and not estimator.model.equations.is_linear:
            start = user_code.start_of(estimator.model, x0, scenario.u.dtype)
            estimator.model.check_start(start, scenario.u[:, : estimator.model.inputs], slopes=True)


def _check_sizes(name: str, assumed: Model, actual: Model) -> None:
    if assumed.inputs not in (0, actual.inputs):
        raise ValueError(f"{name!r} expects {assumed.inputs} input(s), but the data has {actual.inputs}.")
    outputs = assumed.y_offset.size
    if outputs != actual.y_offset.size:
        raise ValueError(f"{name!r} expects {outputs} output(s), but the data has {actual.y_offset.size}.")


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
