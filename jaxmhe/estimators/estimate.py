"""What estimators take and return."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.engine import host

if TYPE_CHECKING:
    import pandas as pd

_APART = ("x", "y", "std", "covariance")
_FAULTY = 0.15  # the weight of an error of 4.2σ at ν = 2, or 5.4σ at ν = 4


class Sample(NamedTuple):
    """One sample, as an estimator's `take` gets it."""

    y: Float[Array, "*outputs"]  #: NaN in a gap; for a state-space model, a value for each sensor
    u: Float[Array, " inputs"]  #: a value for each input

    @property
    def observed(self) -> Bool[Array, "*outputs"]:
        """False in a gap."""
        return ~jnp.isnan(self.y)

    @property
    def scale(self) -> float:
        """The factor on σ for this sample. It is 1 unless the estimator `takes_scale`."""
        return 1.0


class ScaledSample(NamedTuple):
    """A `Sample` whose noise has the scale `scale`·σ. Only an estimator that `takes_scale` gets one."""

    y: Float[Array, "*outputs"]
    u: Float[Array, " inputs"]
    scale: Float[Array, "*outputs"]

    @property
    def observed(self) -> Bool[Array, "*outputs"]:
        return ~jnp.isnan(self.y)


AnySample = Sample | ScaledSample


def sample_of(y: Array, u: Array, scale: Array | None = None) -> AnySample:
    return Sample(y, u) if scale is None else ScaledSample(y, u, scale)


class Window(NamedTuple):
    """Recent values, with NaN for a missing one, and their scales; None stands for scales of 1."""

    values: Float[Array, "*sample"]
    scales: Float[Array, "*sample"] | None


class _Labelled:
    """Room for a pandas index. It is no part of the tree, where it would make each record a new program."""

    __slots__ = ("_index",)


@jax.tree_util.register_dataclass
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
        return host.elementwise(lambda xp, a, b: a + b, self.prediction, self.residual)

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """A table with a row for each sample. `y` is named `estimate`, and the states `x1`, `x2`, …

        With several sensors, their columns are numbered too, as `estimate1`. The index is by default that of the
        pandas object that was filtered.
        """
        import pandas as pd

        if self.x.ndim > 2:
            raise ValueError("This estimate holds many runs. Pick one with jax.tree.map(lambda a: a[run], estimate).")
        columns = {"measured": self.measured, "estimate": self.y} | self._columns()
        columns |= {"x": self.x} | ({} if self.std is None else {"std": self.std})
        index = getattr(self, "_index", None) if index is None else index
        return pd.DataFrame(numbered(columns, self.x.ndim), index=index)

    def _columns(self) -> dict[str, Array]:
        return {part.name: getattr(self, part.name) for part in fields(self) if part.name not in _APART}


def numbered(columns: dict[str, Any], axes: int) -> dict[str, np.ndarray]:
    """A table's columns. An array with so many `axes` becomes one for each entry of its last: name1, name2, …"""
    found = {}
    for name, column in columns.items():
        parts = (
            {f"{name}{i + 1}": part for i, part in enumerate(np.asarray(column).T)} if np.ndim(column) == axes else {}
        )
        found |= {name: np.atleast_1d(part) for name, part in (parts or {name: column}).items()}
    return found


@jax.tree_util.register_dataclass
@dataclass(slots=True, eq=False)
class EstimateWithCovariance(Estimate):
    covariance: Float[Array, "*time state state"]  #: of `x`


@jax.tree_util.register_dataclass
@dataclass(slots=True, eq=False)
class StateSpaceEstimate(EstimateWithCovariance):
    """An `Estimate` of a state-space model. A weight is about 1 for an ordinary error, and near 0 at a fault.

    `covariance` is that of a Kalman filter with those weights, and takes no account of bounds. From `smooth`, all is
    given the whole record but `prediction`, `residual` and `log_density`, which are the filter's.
    """

    sensor_weight: Float[Array, "*time outputs"]  #: NaN where a sensor is missing
    process_weight: Float[Array, "*time noises"]  #: of the w that led into this sample
    log_density: Float[Array, "*time"]  #: of this sample given those before; 0 in a gap

    @property
    def spike(self) -> Bool[Array, "*time outputs"]:
        """The readings that were all but ignored: those with a weight below 0.15."""
        return host.elementwise(lambda _, weight: weight < _FAULTY, self.sensor_weight)

    @property
    def jump(self) -> Bool[Array, "*time noises"]:
        """The same for the process noises. One that shows only gradually is found by `smooth`, not by `filter`."""
        return host.elementwise(lambda _, weight: weight < _FAULTY, self.process_weight)


@jax.tree_util.register_dataclass
@dataclass(slots=True, eq=False)
class ExactEstimate(Estimate):
    """An `Estimate` with the solver's report on each window."""

    steps: Int[Array, "*time"]  #: Newton steps of the descent that won, counting its start
    cost: Float[Array, "*time"]  #: `window_cost` at the estimate


@jax.tree_util.register_dataclass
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

        def clean(xp: Any, spike: Array, prediction: Array, residual: Array) -> Array:
            return xp.where((spike > 0.5) | xp.isnan(residual), prediction, prediction + residual)

        return host.elementwise(clean, self.revised_spike_probability, self.prediction, self.residual)

    def _columns(self) -> dict[str, Array]:
        columns = Estimate._columns(self)
        if self.y.ndim:
            del columns["previous_spike_probability"], columns["previous_jump_probability"]
            columns |= {
                n: getattr(self, n) for n in ("revised_spike_probability", "revised_jump_probability", "cleaned")
            }
        return columns


def _revised(previous: Float[Array, "*runs time"], current: Float[Array, "*runs time"]) -> Float[Array, "*runs time"]:
    if not current.ndim:
        raise ValueError("A live sample is revised by the next step: read that step's previous_spike_probability.")
    return host.elementwise(lambda xp, a, b: xp.concatenate([a[..., 1:], b[..., -1:]], -1), previous, current)
