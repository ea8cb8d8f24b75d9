"""The numbers of a state-space model's noises, as a point of a search within a box.

A point has log ν and log σ of each noise. For the scale matrix of a `MultivariateT` it has the lower triangle of a
factor on its Cholesky root, which is 0 at the start.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.engine import factors, host
from jaxmhe.learning import constraints
from jaxmhe.learning.records import Records
from jaxmhe.models.multivariate import MultivariateT
from jaxmhe.models.noise_lists import Noises, each
from jaxmhe.models.separate_noises import StateSpaceModel

_MIN_PROCESS_NU = 2.0  # below it, a process noise makes the estimator take the wildest spikes for huge jumps
_MIN_SENSOR_NU = 1.0
_MAX_NU = 100.0
_LOG_RANGE = float(np.log(1e6))  # by which a σ may move either way
_POSITIVE = constraints.Positive()

Point = Float[Array, " parameter"]


class Box(NamedTuple):
    start: Point
    lower: Point
    upper: Point
    at_floor: Point  #: where a sensor's σ is that of its rounding


class _Number(NamedTuple):
    """A leaf of the noises."""

    owner: str  #: "process" or "sensor"
    name: str
    value: Array
    span: slice | None  #: its place in a point; None for an infinite ν of a joint noise, which stays


class NoiseSearch:
    """Converts between a model's noises and a point. With `keeps_joint_nu`, no `MultivariateT` has its ν in it."""

    def __init__(self, model: StateSpaceModel, keeps_joint_nu: tuple[bool, ...]) -> None:
        self._model = model
        self._numbers: list[_Number] = []
        self.size = 0
        noises = [("process", noise) for noise in each(model.process, 1)]
        noises += [("sensor", noise) for noise in each(model.sensor, 1)]
        for (owner, noise), keeps_nu in zip(noises, keeps_joint_nu, strict=True):
            for (key,), value in jax.tree.leaves_with_path(noise):
                size = len(value) * (len(value) + 1) // 2 if key.name == "scale" else 1
                is_kept = keeps_nu and key.name == "nu"
                self._numbers.append(
                    _Number(owner, key.name, value, None if is_kept else slice(self.size, self.size + size))
                )
                self.size += 0 if is_kept else size

    def noises(self, point: Point) -> tuple[Noises, Noises]:
        """Give the process and the sensor noise."""
        return self._arranged([_value(number, point) for number in self._numbers])

    def errors(self, point: Point, covariance: Array, on_bound: Array) -> tuple[Noises, Noises]:
        """Give standard errors in the shape of the noises, by the delta method. They are infinite on a bound."""
        xp = host.namespace(point, covariance)

        def error(number: _Number) -> Array:
            if number.span is None:
                return xp.zeros_like(number.value)
            span = number.span
            if number.name == "scale":
                slopes = xp.asarray(jax.jacfwd(lambda point: _value(number, point))(point))[..., span]
            else:
                slopes = _value(number, point)[None]
            variance = xp.einsum("...i,ij,...j->...", slopes, covariance[span, span], slopes)
            return xp.where(on_bound[span].any(), np.inf, xp.sqrt(xp.abs(variance)))

        return self._arranged([error(number) for number in self._numbers])

    def box(self, records: Records) -> Box:
        xp = host.namespace(records, self._model.process, self._model.sensor)
        floors = iter(_resolutions(self._model, records))
        parts = []
        for owner, name, value, span in self._numbers:
            if span is None:
                continue
            value = xp.asarray(value)
            start = (
                xp.zeros(span.stop - span.start, value.dtype) if name == "scale" else _POSITIVE.unconstrain(value)[None]
            )
            floor = xp.full_like(start, -np.inf)
            if owner == "sensor" and name == "sigma":
                floor = _POSITIVE.unconstrain(xp.asarray(next(floors), value.dtype))[None]
            lower = xp.maximum(start - _LOG_RANGE, floor)
            upper = xp.maximum(start, lower) + _LOG_RANGE
            if name == "nu":
                lower = xp.full_like(start, np.log(_MIN_PROCESS_NU if owner == "process" else _MIN_SENSOR_NU))
                upper = xp.full_like(start, np.log(_MAX_NU))
            parts.append(Box(xp.clip(start, lower, upper), lower, upper, floor))
        return Box(*map(xp.concatenate, zip(*parts, strict=True)))

    def _arranged(self, leaves: list[Array]) -> tuple[Noises, Noises]:
        return jax.tree.structure((self._model.process, self._model.sensor)).unflatten(leaves)


def _value(number: _Number, point: Point) -> Array:
    if number.span is None:
        return number.value
    if number.name != "scale":
        return _POSITIVE.constrain(point[number.span.start])
    size = len(number.value)
    start_root = factors.square_root(number.value, size)
    return constraints.PositiveDefinite(start_root).constrain(factors.from_triangle(point[number.span], size))


def _resolutions(model: StateSpaceModel, records: Records) -> list[Array]:
    """Give the rounding of each sensor noise that has a σ. One that serves all sensors has the finest of theirs."""
    xp = host.namespace(records)
    resolutions = [records._replace(y=records.y[..., sensor]).resolution() for sensor in range(model.outputs)]
    if not isinstance(model.sensor, tuple):
        return [xp.stack(resolutions).min()]
    has_sigma = []
    for noise in model.sensor:
        has_sigma += [False] * noise.size if isinstance(noise, MultivariateT) else [True]
    return [resolution for resolution, is_single in zip(resolutions, has_sigma, strict=True) if is_single]
