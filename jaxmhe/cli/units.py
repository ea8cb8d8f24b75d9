"""Outputs that are not linear. The model sees a logarithm or an unwrapped angle, and the user their own units."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe.cli.unwrapping import Unwrapper
from jaxmhe.storage.description import OutputForm

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class OutputUnits:
    """The conversions between the user's units and the model's. In this base class they are the same."""

    def to_model(self, y: np.ndarray, near: float | None = None) -> np.ndarray:
        """Convert the next measurements. `near` is where the model expects the first of them all."""
        return y

    def to_user(self, values: ArrayLike) -> np.ndarray:
        """Convert values of the model, into the range that the user's values have."""
        return self.to_continuous(values)

    def to_continuous(self, values: ArrayLike) -> np.ndarray:
        """Convert values of the model without wrapping them, so that they can be subtracted or drawn."""
        return np.asarray(values)

    def error(self, residual: ArrayLike, prediction: ArrayLike) -> np.ndarray:
        """Convert the model's residual about a prediction."""
        return np.asarray(residual)

    def std(self, std: ArrayLike, centre: ArrayLike) -> np.ndarray:
        """Convert a small standard deviation about a centre."""
        return np.asarray(std)

    def bound(self, bound: ArrayLike, centre: ArrayLike) -> np.ndarray:
        """Convert an end of an interval, so that it stays on its side of the centre."""
        return self.to_continuous(bound)

    def for_model(self, model: jaxmhe.ARMAX, y: np.ndarray | None = None) -> OutputUnits:
        """These units, or if the model needs its measurements `y` in another form, fresh ones that give that."""
        return self

    def format_axis(self, ax: Axes) -> None:
        """Adapt the vertical axis of a plot of continuous values."""

    def of_sensor(self, sensor: int) -> OutputUnits:
        """The units of one of several outputs."""
        return self

    def memory(self) -> Any:
        """What these units remember of a stream, as JSON."""

    def restore(self, memory: Any) -> None:
        """Carry on from what other units remembered."""


class LogarithmUnits(OutputUnits):
    """The model describes the logarithm of a positive output."""

    def to_model(self, y: np.ndarray, near: float | None = None) -> np.ndarray:
        not_positive = y <= 0
        if not_positive.any():
            where = f" in sample {not_positive.argmax() + 1:,}" if len(y) > 1 else ""
            raise ValueError(
                f"--log needs a positive output, but it is {y[not_positive][0]:g}{where}. If that marks a lost sample, "
                "name it with --missing."
            )
        return np.log(y)

    def to_continuous(self, values: ArrayLike) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(np.asarray(values))

    def error(self, residual: ArrayLike, prediction: ArrayLike) -> np.ndarray:
        return self.to_continuous(prediction) * np.expm1(np.asarray(residual))

    def std(self, std: ArrayLike, centre: ArrayLike) -> np.ndarray:
        return self.to_continuous(centre) * np.asarray(std)


class AngleUnits(OutputUnits):
    """The model describes an angle unwrapped. These units remember the measurements that they have converted."""

    def __init__(self, period: float, centre: float | None = None) -> None:
        self._period = period
        self._unwrapper = Unwrapper(period, centre)
        # These two tell whether the user's angles run from −180 to 180, or from 0 to 360.
        self._negative = 0
        self._past_half_turn = 0

    def to_model(self, y: np.ndarray, near: float | None = None) -> np.ndarray:
        self._negative += np.count_nonzero(y < 0)
        self._past_half_turn += np.count_nonzero(y > self._period / 2)
        unwrapper = self._unwrapper
        had_started = unwrapper.has_started
        unwrapped = np.array([unwrapper.unwrap(angle) for angle in y.tolist()])
        starts_here = unwrapper.has_started and not had_started
        if starts_here and near is not None and unwrapper.centre is None:
            return unwrapped + unwrapper.shift(near - float(np.nanmedian(unwrapped)))
        return unwrapped

    def to_user(self, values: ArrayLike) -> np.ndarray:
        low = -self._period / 2 if self._negative > self._past_half_turn else 0
        return (np.asarray(values) - low) % self._period % self._period + low  # the first % can round up to the period

    def error(self, residual: ArrayLike, prediction: ArrayLike) -> np.ndarray:
        return self._shortest(np.asarray(residual))

    def bound(self, bound: ArrayLike, centre: ArrayLike) -> np.ndarray:
        return self.to_user(centre) + (np.asarray(bound) - np.asarray(centre))

    def for_model(self, model: jaxmhe.ARMAX, y: np.ndarray | None = None) -> OutputUnits:
        """A model that pulls the angle back to one direction knows nothing of turns, so each full one is dropped."""
        centre = float(model.y_offset)
        error_a_turn_away = self._period * np.asarray(model.a).sum() / np.asarray(model.c).sum()
        if model.inputs or error_a_turn_away < float(model.noise.sigma):
            return self
        if y is not None and np.nanmedian(np.abs(self._shortest(y - centre))) > self._period / 6:
            return self
        return AngleUnits(self._period, centre)

    def format_axis(self, ax: Axes) -> None:
        low, high = ax.get_ylim()
        if high - low > self._period / 2:  # round fractions of a turn, and not 0, 100, 200, 300, 40
            step = self._period / 8 * 2 ** math.ceil(math.log2((high - low) / self._period))
            ax.set_yticks(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1))
        if high - low < 4 * self._period:
            ax.yaxis.set_major_formatter(lambda value, _: f"{round(float(self.to_user(value + 1e-9)), 6):g}")
        else:
            ax.set_ylabel(f"{ax.get_ylabel()}, unwrapped", parse_math=False)

    def memory(self) -> Any:
        return {"range": [int(self._negative), int(self._past_half_turn)], "turns": self._unwrapper.memory()}

    def restore(self, memory: Any) -> None:
        if isinstance(memory, dict):
            self._negative, self._past_half_turn = memory["range"]
            self._unwrapper.restore(memory["turns"])

    def _shortest(self, difference: np.ndarray) -> np.ndarray:
        """A difference of angles, taken the short way round."""
        return difference - self._period * np.rint(difference / self._period)


class SensorUnits(OutputUnits):
    """Each sensor has units of its own, and the last axis of any values is the sensors'. Only angles differ."""

    def __init__(self, each: list[OutputUnits]) -> None:
        self._each = each

    def to_model(self, y: np.ndarray, near: float | None = None) -> np.ndarray:
        return np.stack([units.to_model(y[:, sensor]) for sensor, units in enumerate(self._each)], 1)

    def to_user(self, values: ArrayLike) -> np.ndarray:
        return np.stack([units.to_user(np.asarray(values)[..., sensor]) for sensor, units in enumerate(self._each)], -1)

    def bound(self, bound: ArrayLike, centre: ArrayLike) -> np.ndarray:
        return np.asarray(bound) + (self.to_user(centre) - np.asarray(centre))

    def of_sensor(self, sensor: int) -> OutputUnits:
        return self._each[sensor]

    def memory(self) -> Any:
        return [units.memory() for units in self._each]

    def restore(self, memory: Any) -> None:
        for units, own in zip(self._each, memory or (), strict=False):
            units.restore(own)


def units_of(output: OutputForm) -> OutputUnits:
    if isinstance(output.wrap, tuple):
        return SensorUnits([units_of(OutputForm(wrap=period)) for period in output.wrap])
    if output.log:
        return LogarithmUnits()
    if output.wrap is not None:
        return AngleUnits(output.wrap)
    return OutputUnits()
