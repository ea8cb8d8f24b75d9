"""All that decides a study's runs, and where each figure is kept."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmhe.engine import packing, trees
from jaxmhe.estimators.base import Estimator
from jaxmhe.models import simulation
from jaxmhe.models.kinds import Model, output_shape
from jaxmhe.models.samplers import Sampler
from jaxmhe.studies import histograms, parts, trials
from jaxmhe.studies.parts import Part
from jaxmhe.studies.trials import Method, Metric

QUANTITIES = ("estimate", "squared error", "squared distance", "absolute prediction error", "unconverged")
_MOST_PAIRS, _MOST_PAIRED_STEPS = 64 * 63 // 2, 2**24


class Source(NamedTuple):
    """What makes the data."""

    model: Model
    u: Float[Array, "steps inputs"]
    x0: Float[Array, " state"]
    x0_covariance: Float[Array, "..."] | None
    disturbances: simulation.Disturbances
    seed: UInt32[Array, " 2"]


@jax.tree_util.register_static
class Layout(NamedTuple):
    """Where each figure is. A run's `scores` are its mean squared error, and then each metric's entries."""

    steps: int
    groups: tuple[tuple[int, ...], ...]  #: the places of the estimators that share a compiled body
    reference: bool  #: whether the first group is the reference
    pairs: tuple[tuple[int, int], ...]
    metrics: tuple[tuple[tuple[int, ...], ...], ...]  #: each one's shape for each estimator
    states: int  #: in the estimates of one estimator of each group
    outputs: tuple[int, ...]  #: the shape of one sample of y

    @property
    def columns(self) -> int:
        """A figure has one for each step of the first output, then of the second, and so on."""
        return math.prod(self.outputs) * self.steps

    def shaped(self, table: np.ndarray) -> np.ndarray:
        """With its last axis of `columns` in the shape of y."""
        by_output = table.reshape(*table.shape[:-1], *self.outputs, self.steps)
        return by_output.swapaxes(-1, -2) if self.outputs else by_output

    @property
    def estimators(self) -> int:
        return sum(map(len, self.groups))

    @property
    def widths(self) -> list[int]:
        return [1, *(max(map(math.prod, shapes)) for shapes in self.metrics)]

    def shapes(self) -> "Tables":
        count, scores = self.estimators, sum(self.widths)
        pairs = 3, len(self.pairs), self.columns + scores
        counts = histograms.shape(count * math.prod(self.outputs), self.steps)
        return Tables((5, count, len(QUANTITIES), self.columns), (3, count, scores), pairs, counts)


class Tables(NamedTuple):
    """What is kept of some runs. The first three have the fields of `Moments` on their first axis."""

    moments: Any  #: of the `QUANTITIES`
    scores: Any
    pairs: Any  #: of the differences in squared error at each step, and then in the scores
    counts: Any  #: histograms of the squared error, for each estimator and output


class Plan(NamedTuple):
    source: Source
    noise: Part | None
    groups: tuple[Part, ...]
    metrics: tuple[Part, ...]
    layout: Layout

    @property
    def programs(self) -> list[str]:
        """The digests of the user's own code."""
        own = self.noise, *self.groups, *self.metrics
        return [part.program.digest for part in own if part is not None and part.program.digest]


def planned(
    source: Source,
    estimators: Mapping[str, Method],
    noise: Sampler | None = None,
    metrics: Mapping[str, Metric] | None = None,
    reference: str | None = None,
    pairs: Sequence[tuple[str, str]] | None = None,
) -> Plan:
    names, steps = _names(estimators, source.model, reference), len(source.u)
    members = [Part.of(estimator) for estimator in estimators.values()]
    groups = parts.alike(members, None if reference is None else names.index(reference))
    key = trees.shapes(jax.eval_shape(jax.random.key, 0))
    run = simulation.draw.result_shapes(source.model, source.u, source.x0, source.disturbances, key)
    tried = [trials.tried_estimator(names[first], members[first], trees.shapes(source.u), run) for first, *_ in groups]
    digests, found = zip(*tried, strict=True)
    estimates = {place: like for group, like in zip(groups, found, strict=True) for place in group}
    scored = [trials.tried_metric(name, metric, run, estimates) for name, metric in _metrics(metrics).items()]
    layout = Layout(
        steps,
        tuple(map(tuple, groups)),
        reference is not None,
        _pairs(names, pairs, reference, steps),
        tuple(shapes for _, shapes in scored),
        sum(like.x.shape[1] for like in found),
        output_shape(source.model),
    )
    stacks = (
        parts.stacked([members[place].signed(d) for place in group]) for group, d in zip(groups, digests, strict=True)
    )
    sampler = trials.tried_noise(noise, key, run.y.shape)
    plan = Plan(source, sampler, tuple(stacks), tuple(part for part, _ in scored), layout)
    return jax.tree.map(_on_host, plan)


def _names(estimators: Mapping[str, Method], model: Model, reference: str | None) -> list[str]:
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must map names to estimators, such as {"IF": InfluenceMHE(model, 10)}.')
    for name, method in estimators.items():
        if not isinstance(method, Estimator) and not callable(method):
            raise ValueError(
                f"{name!r} is a {type(method).__name__}. Give an estimator such as InfluenceMHE(model, 10), or a "
                "function of (y, u)."
            )
        if isinstance(method, Estimator) and method.model.inputs not in (0, model.inputs):
            raise ValueError(f"{name!r} expects {method.model.inputs} input(s), but the data has {model.inputs}.")
        if isinstance(method, Estimator) and (own := method.model.y_offset.size) != model.y_offset.size:
            raise ValueError(f"{name!r} expects {own} output(s), but the data has {model.y_offset.size}.")
    if reference is not None and reference not in estimators:
        raise ValueError(f"reference is {reference!r}, which is none of the estimators: {', '.join(estimators)}.")
    return list(estimators)


def _metrics(metrics: Mapping[str, Metric] | None) -> Mapping[str, Metric]:
    if not isinstance(metrics, Mapping | None):
        raise ValueError('metrics must map names to functions, such as {"last": lambda run, estimate: estimate.y[-1]}.')
    return metrics or {}


def _pairs(
    names: list[str], pairs: Sequence[tuple[str, str]] | None, reference: str | None, steps: int
) -> tuple[tuple[int, int], ...]:
    count, places = len(names), {name: place for place, name in enumerate(names)}
    if pairs is None and (every := math.comb(count, 2)) <= _MOST_PAIRS and every * steps <= _MOST_PAIRED_STEPS:
        return tuple((first, second) for second in range(count) for first in range(second))
    pairs = [(reference or names[0], name) for name in names] if pairs is None else pairs
    if wrong := [pair for pair in pairs if isinstance(pair, str) or len(pair) != 2 or not set(pair) <= set(names)]:
        raise ValueError(f"pairs must hold pairs of the estimators' names, and {wrong[0]!r} is not one.")
    return tuple(sorted({(min(places[a], places[b]), max(places[a], places[b])) for a, b in pairs if a != b}))


def _on_host(leaf: object) -> object:
    """Host data is the same on every process, and belongs to no mesh."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not packing.is_key(leaf) else leaf
