"""What a checkpoint knows a study by: a hash of its numbers and settings, and digests of the user's own code.

The order of things and the quoted words are part of the checkpoint's format.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmhe.engine import trees
from jaxmhe.estimators.base import Estimator, has_built_in_step
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models import simulation
from jaxmhe.models.protocol import Model
from jaxmhe.models.samplers import Distribution
from jaxmhe.storage import owners
from jaxmhe.studies import digests, draws, groups, own_plant, user_code
from jaxmhe.studies.digests import Digest
from jaxmhe.studies.options import AnyEstimator, Options, PlantFunction
from jaxmhe.studies.plan import Plan
from jaxmhe.studies.plants import ModelPlant, RunShapes


class Identity(NamedTuple):
    owner: str
    digests: list[Digest]
    has_armax_gaps: bool
    outputs_only: bool

    @classmethod
    def of(
        cls,
        model: Model | PlantFunction,
        estimators: Mapping[str, AnyEstimator],
        options: Options,
        plan: Plan,
        estimates: Sequence[Estimate],
    ) -> "Identity":
        """`estimates` has the shapes of each group's estimate."""
        code = [digest for digest in _digests(model, estimators, options, plan, estimates) if digest.text]
        has_armax_gaps = isinstance(model, Model) and model.is_innovation_form and bool(options.gap_rate)
        return cls(_owner(model, estimators, options, plan), code, has_armax_gaps, options.outputs_only)

    @classmethod
    def of_all(cls, studies: Sequence["Identity"]) -> "Identity":
        if len(studies) == 1:
            return studies[0]
        return cls(
            owners.fingerprint([study.owner for study in studies]),
            [digest for study in studies for digest in study.digests],
            any(study.has_armax_gaps for study in studies),
            any(study.outputs_only for study in studies),
        )


def _owner(model: Model | PlantFunction, estimators: Mapping[str, AnyEstimator], options: Options, plan: Plan) -> str:
    described = [each if isinstance(each, Estimator) else _numbers_in(each) for each in estimators.values()]
    if isinstance(plan.plant, ModelPlant):
        _, _, u, x0, x0_covariance, disturbances, _ = plan.plant.scenario
        numbers = [model, described, u, x0, x0_covariance, list(disturbances), plan.seed]
    else:
        numbers = ["plant", _numbers_in(model), described, plan.plant.start, plan.seed]

    optional: dict[str, object] = {}
    if options.noise is not None:
        kind = type(options.noise).__name__ if isinstance(options.noise, Distribution) else "function"
        optional["noise"] = kind, _numbers_in(options.noise)
    if options.metrics:
        metric_numbers = [_numbers_in(metric) for metric in options.metrics.values()]
        optional["metrics"] = list(options.metrics), metric_numbers, plan.layout.metric_shapes
    if options.pairs is not None:
        optional["pairs"] = plan.layout.pairs
    if options.changes:
        optional["changes"] = {int(step): other for step, other in options.changes.items()}
    if options.controller is not None:
        optional["controller"] = _numbers_in(options.controller)
    settings = [list(estimators), int(options.runs), options.reference, str(plan.error_unit.dtype)]
    return owners.fingerprint([numbers, *settings, *sorted(optional.items())])


def _numbers_in(function: object) -> list[object]:
    """A function counts in the owner by its numbers alone. Its code has a digest of its own."""
    return [np.asarray(value) if isinstance(value, float | np.generic) else value for value in trees.split(function)[0]]


def _digests(
    model: Model | PlantFunction,
    estimators: Mapping[str, AnyEstimator],
    options: Options,
    plan: Plan,
    estimates: Sequence[Estimate],
) -> Iterator[Digest]:
    shapes = plan.plant.shapes
    if not isinstance(options.noise, Distribution | None):
        yield digests.of_call(partial(simulation.noise_of, shape=shapes.run.y.shape), options.noise, draws.key_shape())
    listed = list(estimators.values())
    for group in plan.layout.groups:
        yield _of_estimator(listed[group[0]], shapes)
    for metric in (options.metrics or {}).values():
        yield digests.joined([digests.of_call(user_code.apply_metric, metric, shapes.run, own) for own in estimates])
    if isinstance(model, Model):
        yield Digest(model.code_digest)
    else:
        yield digests.of_call(own_plant.call, model, draws.key_shape())
    for _, other in sorted((options.changes or {}).items()):
        yield Digest(other.code_digest)
    if options.controller is not None:
        for estimate in map(groups.one_step, estimates):
            yield digests.of_call(user_code.apply_controller, options.controller, groups.STEP_INDEX, estimate)


def _of_estimator(estimator: AnyEstimator, shapes: RunShapes) -> Digest:
    if not isinstance(estimator, Estimator):
        return digests.of_call(user_code.apply_estimator, estimator, shapes.run.y, shapes.u)
    if has_built_in_step(estimator):
        return Digest(estimator.model.code_digest)
    return digests.of_call(user_code.first_step, estimator, groups.sample_shapes(estimator, shapes.run.y))
