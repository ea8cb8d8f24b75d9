"""What estimators take and return."""

from dataclasses import dataclass, fields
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


@jax.tree_util.register_dataclass
@dataclass(slots=True, eq=False)
class Estimate:
    """Estimates for each sample of a record, or for the one sample of a live step."""

    x: Float[Array, "*time state"]  #: the state, given the samples up to this one
    y: Float[Array, "*time"]  #: the noise-free output, given the same
    prediction: Float[Array, "*time"]  #: of this sample, from the samples before it
    residual: Float[Array, "*time"]  #: the measurement minus the prediction; NaN in a gap
    converged: Bool[Array, "*time"]  #: false where a solver did not finish, or a traced value was unusable

    @property
    def measured(self) -> Float[Array, "*time"]:
        """The measurement, to rounding."""
        return host.elementwise(lambda xp, a, b: a + b, self.prediction, self.residual)

    def to_frame(self, index: Any = None) -> "pd.DataFrame":
        """A table with a row for each sample. `y` is named `estimate`, and the states `x1`, `x2`, …"""
        import pandas as pd

        if self.y.ndim > 1:
            raise ValueError("This estimate holds many runs. Pick one with jax.tree.map(lambda a: a[run], estimate).")
        columns = {"measured": self.measured, "estimate": self.y} | self._columns()
        columns |= {f"x{i + 1}": state for i, state in enumerate(np.asarray(self.x).T)}
        return pd.DataFrame({name: np.atleast_1d(column) for name, column in columns.items()}, index=index)

    def _columns(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name not in ("x", "y")}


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
