"""An estimator's method and tuning, as an entry of a model file."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmhe.armax.exact import ExactMHE
from jaxmhe.armax.fault_tolerant import FaultTolerantFilter
from jaxmhe.armax.influence import InfluenceMHE, LeastSquaresMHE
from jaxmhe.baselines.kalman import KalmanFilter
from jaxmhe.baselines.particle import ParticleFilter
from jaxmhe.baselines.unscented import UnscentedKalmanFilter
from jaxmhe.estimators.base import Estimator
from jaxmhe.models.protocol import Model
from jaxmhe.storage.description import JsonObject
from jaxmhe.trajectory.mhe import StateSpaceMHE

# These names, and those of the classes' arguments, are part of format 6.
_METHODS: dict[type[Estimator], str] = {
    InfluenceMHE: "influence",
    LeastSquaresMHE: "least-squares",
    ExactMHE: "exact",
    StateSpaceMHE: "exact",
    KalmanFilter: "kalman",
    FaultTolerantFilter: "fault-tolerant",
    UnscentedKalmanFilter: "unscented",
    ParticleFilter: "particle",
}


def method_of(estimator: Estimator) -> str:
    return _METHODS[type(estimator)]


def entry_of(estimator: Estimator) -> JsonObject:
    if type(estimator) not in _METHODS:
        raise ValueError(
            f"A {type(estimator).__name__} holds your own code, so it has no model file. Keep the code that builds it, "
            "and store its numbers with jaxmhe.save_trained(path, estimator)."
        )
    names = [field.name for field in dataclasses.fields(estimator) if field.name in _arguments(type(estimator))]
    return {"method": method_of(estimator)} | {name: _as_json(getattr(estimator, name)) for name in names}


def built(entry: JsonObject, model: Model) -> Estimator:
    settings = {name: _from_json(value) for name, value in entry.items() if name not in ("method", "settled")}
    kinds = [kind for kind, name in _METHODS.items() if name == entry["method"]]
    if not kinds:
        raise ValueError(f'its "method" must be one of {", ".join(dict.fromkeys(_METHODS.values()))}.')
    kind: Any = kinds[0] if model.is_innovation_form else kinds[-1]
    for name in settings.keys() - _arguments(kind):
        raise ValueError(f'the method "{entry["method"]}" has no setting "{name}".')
    if kind is not ParticleFilter:
        return kind(model, **settings)
    arguments: dict[str, Any] = settings | {"key": jax.random.key(0)}
    estimator = ParticleFilter(model, **arguments)
    return eqx.tree_at(lambda estimator: estimator.key, estimator, np.array(settings["key"], np.uint32).reshape(2))


def _arguments(kind: type[Estimator]) -> set[str]:
    return set(inspect.signature(kind.__init__).parameters) - {"self", "model"}


def _as_json(value: Any) -> Any:
    """JSON has no infinite number, so that is written as text."""
    if isinstance(value, jax.Array | np.ndarray):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    return str(value) if value in (np.inf, -np.inf) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_from_json, value))
    return float(value) if value in ("inf", "-inf") else value
