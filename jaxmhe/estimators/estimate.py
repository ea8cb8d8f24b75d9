"""What estimators return."""

from dataclasses import dataclass, field, fields
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host
from jaxmhe.engine.exports import exportable

if TYPE_CHECKING:
    import pandas as pd

_PLACED_APART = ("x", "y", "std", "covariance")  # in a table
FAULTY = 0.15  # the weight of an error of 4.2σ at ν = 2, or 5.4σ at ν = 4


class _Labelled:
    """Room for a pandas index and the states' names. In the tree, they would make each record a new program."""

    __slots__ = ("_index", "_names")


@exportable
@dataclass(slots=True, eq=False)
class Estimate(_Labelled):
    """Estimates for each sample of a record, or for the one sample of a live step.

    With a state-space model, `y`, `prediction`, `residual` and `std` have a last axis for the sensors.
    """

    x: Float[Array, "*time state"]  #: the state, given the samples up to this one
    y: Float[Array, "*time"]  #: the noise-free output, given the same
    prediction: Float[Array, "*time"]  #: of this sample, from the samples before it
    residual: Float[Array, "*time"]  #: the measurement minus the prediction; NaN in a gap
    converged: Bool[Array, "*time"]  #: false where a solver did not finish, or a traced value was unusable
    std: Float[Array, "*time"] | None = field(default=None, kw_only=True)  #: the standard error of `y`

    @property
    def measured(self) -> Float[Array, "*time"]:
        """The measurement, to rounding."""
        return host.elementwise(lambda _, prediction, residual: prediction + residual, self.prediction, self.residual)

    def to_frame(self, index: Numbers = None) -> "pd.DataFrame":
        """Make a table with a row for each sample.

        Args:
            index: The table's index. By default it is that of the pandas object that was filtered.

        Returns:
            The table. `y` is named `estimate`, and the states by the model's names, or else `x1`, `x2`, … With several
            sensors, their columns are numbered too, as `estimate1`.
        """
        import pandas as pd

        if self.x.ndim > 2:
            raise ValueError("This estimate holds many runs. Pick one with jax.tree.map(lambda a: a[run], estimate).")
        columns = {"measured": self.measured, "estimate": self.y, **self._columns(), "x": self.x}
        if self.std is not None:
            columns["std"] = self.std
        if index is None:
            index = getattr(self, "_index", None)
        flat = numbered(columns, self.x.ndim)
        names = {f"x{number}": name for number, name in enumerate(state_names(self), 1)}
        is_free = not set(names.values()) & (flat.keys() - names.keys())
        return pd.DataFrame(flat, index=index).rename(columns=names if is_free else {})

    def _columns(self) -> dict[str, Array]:
        return {part.name: getattr(self, part.name) for part in fields(self) if part.name not in _PLACED_APART}


def state_names(estimate: Estimate) -> tuple[str, ...]:
    """Give the model's names, unless a JAX transformation has dropped them."""
    names = getattr(estimate, "_names", None)
    order = estimate.x.shape[-1]
    return names if names is not None and len(names) == order else tuple(f"x{place + 1}" for place in range(order))


def numbered(columns: dict[str, Numbers], axes: int) -> dict[str, np.ndarray]:
    """Flatten columns. An array with so many `axes` becomes one for each entry of its last: name1, name2, …"""
    flat = {}
    for name, column in columns.items():
        if np.ndim(column) == axes:
            flat |= {f"{name}{place + 1}": np.atleast_1d(part) for place, part in enumerate(np.asarray(column).T)}
        else:
            flat[name] = np.atleast_1d(column)
    return flat


@exportable
@dataclass(slots=True, eq=False)
class EstimateWithCovariance(Estimate):
    """An `Estimate` that tells the error of its state, as forecasts and a study's NEES need."""

    covariance: Float[Array, "*time state state"]  #: of `x`


@exportable
@dataclass(slots=True, eq=False)
class StateSpaceEstimate(EstimateWithCovariance):
    """An `Estimate` of a state-space model. A weight is about 1 for an ordinary error, and near 0 at a fault.

    `covariance` allows for the noises' heavy tails, and takes no account of bounds. From `smooth`, all is
    given the whole record but `prediction`, `residual` and `log_density`, which are the filter's.
    """

    sensor_weight: Float[Array, "*time outputs"]  #: NaN where a sensor is missing
    process_weight: Float[Array, "*time noises"]  #: of the w that led into this sample
    log_density: Float[Array, "*time"]  #: of this sample given those before; 0 in a gap

    @property
    def spike(self) -> Bool[Array, "*time outputs"]:
        """The readings that were all but ignored: those with a weight below 0.15."""
        return host.elementwise(lambda _, weight: weight < FAULTY, self.sensor_weight)

    @property
    def jump(self) -> Bool[Array, "*time noises"]:
        """The same for the process noises. One that shows only gradually is found by `smooth`, not by `filter`."""
        return host.elementwise(lambda _, weight: weight < FAULTY, self.process_weight)


@exportable
@dataclass(slots=True, eq=False)
class ExactEstimate(Estimate):
    """An `Estimate` with the solver's report on each window."""

    steps: Int[Array, "*time"]  #: Newton steps of the descent that won, counting its start
    cost: Float[Array, "*time"]  #: the negative log-likelihood of the window's measured samples


@exportable
@dataclass(slots=True, eq=False)
class FaultEstimate(Estimate):
    """An `Estimate` with a diagnosis of each sample. The fields are causal; the properties look one sample ahead."""

    spike_probability: Float[Array, "*time"]  #: that the sensor spiked at this sample
    jump_probability: Float[Array, "*time"]  #: that the process jumped at this sample
    previous_spike_probability: Float[Array, "*time"]  #: for the sample before, given this one too
    previous_jump_probability: Float[Array, "*time"]  #: the same for a jump
    log_density: Float[Array, "*time"]  #: of this sample given those before; 0 in a gap and during the start

    @property
    def revised_spike_probability(self) -> Float[Array, "*runs time"]:
        """For each sample, given the next one too. The last sample has no revision."""
        return _revised(self.previous_spike_probability, self.spike_probability)

    @property
    def revised_jump_probability(self) -> Float[Array, "*runs time"]:
        """The same for a jump."""
        return _revised(self.previous_jump_probability, self.jump_probability)

    @property
    def cleaned(self) -> Float[Array, "*runs time"]:
        """The measurements, with the prediction in place of each gap and each probable spike."""

        def clean(xp: ModuleType, spike: Array, prediction: Array, residual: Array) -> Array:
            return xp.where((spike > 0.5) | xp.isnan(residual), prediction, prediction + residual)

        return host.elementwise(clean, self.revised_spike_probability, self.prediction, self.residual)

    def _columns(self) -> dict[str, Array]:
        columns = Estimate._columns(self)
        if self.y.ndim:
            del columns["previous_spike_probability"], columns["previous_jump_probability"]
            columns["revised_spike_probability"] = self.revised_spike_probability
            columns["revised_jump_probability"] = self.revised_jump_probability
            columns["cleaned"] = self.cleaned
        return columns


def _revised(previous: Float[Array, "*runs time"], current: Float[Array, "*runs time"]) -> Float[Array, "*runs time"]:
    if not current.ndim:
        raise ValueError("A live sample is revised by the next step: read that step's previous_spike_probability.")

    def shifted(xp: ModuleType, previous: Array, current: Array) -> Array:
        return xp.concatenate([previous[..., 1:], current[..., -1:]], -1)

    return host.elementwise(shifted, previous, current)
