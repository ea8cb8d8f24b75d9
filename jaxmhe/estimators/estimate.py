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


class Sample(NamedTuple):
    """One sample, as an estimator's `take` gets it."""

    y: Float[Array, ""]  #: NaN in a gap
    u: Float[Array, " inputs"]

    @property
    def observed(self) -> Bool[Array, ""]:
        return ~jnp.isnan(self.y)

    @property
    def scale(self) -> float:
        return 1.0


class ScaledSample(NamedTuple):
    """A `Sample` whose noise has the scale `scale`·σ. Only an estimator that `takes_scale` gets one."""

    y: Float[Array, ""]
    u: Float[Array, " inputs"]
    scale: Float[Array, ""]

    @property
    def observed(self) -> Bool[Array, ""]:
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
    """Estimates for each sample of a record, or for the one sample of a live step."""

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

        The index is by default that of the pandas series that was filtered.
        """
        import pandas as pd

        if self.y.ndim > 1:
            raise ValueError("This estimate holds many runs. Pick one with jax.tree.map(lambda a: a[run], estimate).")
        columns = {"measured": self.measured, "estimate": self.y} | self._columns()
        columns |= {f"x{i + 1}": state for i, state in enumerate(np.asarray(self.x).T)}
        columns |= {} if self.std is None else {"std": self.std}
        index = getattr(self, "_index", None) if index is None else index
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()}, index=index)

    def _columns(self) -> dict[str, Array]:
        return {part.name: getattr(self, part.name) for part in fields(self) if part.name not in ("x", "y", "std")}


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

    spike_probability: Float[Array, "*time"]
    jump_probability: Float[Array, "*time"]
    previous_spike_probability: Float[Array, "*time"]  #: for the sample before, given this one too
    previous_jump_probability: Float[Array, "*time"]
    log_density: Float[Array, "*time"]  #: of this sample given those before; 0 in a gap and during the start

    @property
    def revised_spike_probability(self) -> Float[Array, "*runs time"]:
        """For each sample, given the next one too. The last sample has no revision."""
        return _revised(self.previous_spike_probability, self.spike_probability)

    @property
    def revised_jump_probability(self) -> Float[Array, "*runs time"]:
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
