"""Whose file it is: a digest of the numbers and settings that a saved state or a checkpoint belongs to.

The quoted words here are part of format 1 of both. They stay as they are when a class or a field is renamed, and a
new setting enters a description only where it differs from its default.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmhe.armax.exact import ExactMHE
from jaxmhe.armax.fault_tolerant import FaultTolerantFilter
from jaxmhe.armax.influence import InfluenceMHE, LeastSquaresMHE
from jaxmhe.baselines.kalman import KalmanFilter
from jaxmhe.baselines.particle import ParticleFilter
from jaxmhe.baselines.unscented import UnscentedKalmanFilter
from jaxmhe.engine.packing import as_numbers
from jaxmhe.estimators.base import Estimator, has_built_in_step
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.functions import UserFunction
from jaxmhe.models.multivariate import MultivariateT
from jaxmhe.models.noise import Gaussian, StudentT
from jaxmhe.models.nonlinear import NonlinearStateSpace
from jaxmhe.models.state_space import StateSpace
from jaxmhe.trajectory.mhe import StateSpaceMHE

_OPAQUE = b"?;"
_SEARCH = ("model", "prior", "horizon", "restarts", "max_steps")
# For each class, its stored name and the fields that describe it.
_DESCRIPTIONS: dict[type, tuple[str, tuple[str, ...]]] = {
    StudentT: ("StudentT", ("nu", "sigma")),
    Gaussian: ("Gaussian", ("sigma",)),
    MultivariateT: ("MultivariateT", ("nu", "scale")),
    NonlinearStateSpace: ("NonlinearStateSpace", ("process", "sensor", "wrap", "order", "inputs")),
    ARMAX: ("ARMAX", ("a", "b", "c", "noise", "y_offset", "u_offset")),
    StateSpace: ("StateSpace", ()),
    StateSpaceMHE: ("StateSpaceMHE", (*_SEARCH, "bounds")),
    InfluenceMHE: ("InfluenceMHE", ("model", "prior", "horizon")),
    LeastSquaresMHE: ("LeastSquaresMHE", ("model", "prior", "horizon")),
    ExactMHE: ("ExactMHE", _SEARCH),
    KalmanFilter: ("KalmanFilter", ("model", "prior")),
    UnscentedKalmanFilter: ("UnscentedKalmanFilter", ("model", "prior", "alpha", "beta", "kappa", "gate")),
    ParticleFilter: ("ParticleFilter", ("model", "prior", "particles", "key")),
    FaultTolerantFilter: (
        "FaultTolerantFilter",
        ("model", "prior", "spike_rate", "jump_rate", "burst_rate", "fault_scale"),
    ),
}


def fingerprint(value: object) -> str:
    """Digest a value. The result is the same in every process, and in every release of JAX."""
    return hashlib.sha256(b"".join(_tokens(value))).hexdigest()


def fingerprint_but_for_noise(value: object) -> str:
    """The same, with no regard to the family, the ν or the σ of any noise."""
    return hashlib.sha256(b"".join(_tokens(value, skipped=(StudentT, Gaussian, MultivariateT)))).hexdigest()


def has_opaque_part(value: object) -> bool:
    """Tell whether a value holds a function, or another object that its fingerprint cannot see into."""
    return _OPAQUE in _tokens(value)


def _tokens(value: object, skipped: tuple[type, ...] = ()) -> Iterator[bytes]:
    if isinstance(value, skipped):
        return
    if isinstance(value, UserFunction):
        yield _OPAQUE
        yield from _tokens(jax.tree.leaves(value))
    elif dataclasses.is_dataclass(value):
        yield from _tokens(_described(value), skipped)
    elif isinstance(value, Mapping):
        yield from _tokens(sorted(value.items()), skipped)
    elif isinstance(value, list | tuple):
        yield b"["
        for item in value:
            yield from _tokens(item, skipped)
        yield b"]"
    elif isinstance(value, jax.Array | np.ndarray):
        numbers = np.asarray(as_numbers(value), "<f8")
        yield f"{numbers.size}:".encode() + numbers.tobytes()
    elif callable(value) or type(value).__repr__ is object.__repr__:  # its text would hold its address
        yield _OPAQUE
    else:
        yield f"{value!r};".encode()


def _described(value: object) -> list[object]:
    """A user's own fields count by their values, in order, and those that are None do not count."""
    kind = next((kind for kind in _DESCRIPTIONS if isinstance(value, kind)), None)
    description: list[object] = []
    described_fields = set()
    if kind is not None and (not isinstance(value, Estimator) or has_built_in_step(value)):
        name, fields = _DESCRIPTIONS[kind]
        description = [name, {field: getattr(value, field) for field in fields} | _further_settings(value)]
        described_fields = {field.name for field in dataclasses.fields(kind)}
    others = [getattr(value, field.name) for field in dataclasses.fields(value) if field.name not in described_fields]  # pyright: ignore
    return description + [other for other in others if other is not None]


def _further_settings(value: object) -> dict[str, Any]:
    if isinstance(value, StateSpace):
        return {
            "matrices": [value.a, value.b, value.c, value.d, value.g],
            "noises": [value.process, value.sensor],
            "offsets": [value.y_offset, value.u_offset],
        } | ({} if value.wrap is None else {"wrap": value.wrap})
    if isinstance(value, NonlinearStateSpace):
        equations = value.equations
        return {
            "functions": [equations.f, equations.h, equations.g],
            "params": jax.tree.leaves(value.params),
            "augmented": equations.augmented,
        }
    if isinstance(value, ARMAX) and value.season is not None:
        return {"season": value.season.profiles}
    if isinstance(value, KalmanFilter) and value.gate is not None:
        return {"gate": value.gate}
    if isinstance(value, FaultTolerantFilter) and value.resolution is not None:
        return {"resolution": value.resolution}
    return {}
