"""Forecasts from an estimator's state."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe import checks, limits
from jaxmhe.checks import Numbers
from jaxmhe.engine import trees
from jaxmhe.engine.lengths import Length, at_any_length
from jaxmhe.engine.recursion import scan_first
from jaxmhe.estimators.base import Estimator, require_estimator
from jaxmhe.estimators.correcting import CorrectingEstimator
from jaxmhe.estimators.fault_tolerant import FaultTolerantFilter
from jaxmhe.estimators.live import State, memory_of
from jaxmhe.models import series
from jaxmhe.models.observer import absorb
from jaxmhe.models.simulation import respond

if TYPE_CHECKING:
    import pandas as pd

_PATHS = 16_384


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Forecast:
    """The expected measurements, and a central interval that holds each with probability `level`."""

    y: Float[Array, " steps"]
    lower: Float[Array, " steps"]
    upper: Float[Array, " steps"]
    level: Float[Array, ""]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {"forecast": self.y, "lower": self.lower, "upper": self.upper}
        index = pd.RangeIndex(1, len(self.y) + 1, name="ahead")
        return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()}, index=index)


def forecast(
    estimator: Estimator, state: State, u: Numbers | None = None, *, steps: int | None = None, level: Numbers = 0.9
) -> Forecast:
    """Forecast the samples after `state`, which comes from `catch_up` or `step`.

    `u` has the future inputs, a row for each step; a model without inputs needs `steps`. The interval comes from a
    fixed set of simulated paths, with the model's own noise and the estimator's own error. A fault-tolerant filter's
    paths have its spikes and jumps too.
    """
    model = require_estimator(estimator).model
    if estimator._live() is not estimator:
        raise ValueError(
            f"forecast needs to know an estimator's error, and {type(estimator).__name__} does not tell it. "
            "Forecast with one of jaxmhe's estimators, or take steps with y = NaN and read their prediction."
        )
    if not isinstance(state, State):
        raise ValueError("forecast starts from a state. Get one from a record with estimator.catch_up(y, u).")
    if u is None and model.inputs:
        raise ValueError(f"This forecast needs the future values of {model.inputs} input(s): pass u, a row per step.")
    if u is None and steps is None:
        raise ValueError("Say how far to forecast, with steps.")
    steps = None if steps is None else limits.count(steps, "steps", 1, limits.MAX_FORECAST)
    future = series.inputs(u, model.inputs, steps)
    limits.count(len(future), "steps", 1, limits.MAX_FORECAST)
    level = checks.scalar(level, "level")
    if not checks.is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level}.")
    given = estimator, state, checks.floats(level, state.packed.dtype)
    found = at_any_length(partial(_forecast, *given), given, (series.in_type(future, state.packed.dtype),))
    return Forecast(*found, level=given[2])


@trees.compiled
def _forecast(
    estimator: CorrectingEstimator, state: State, level: Array, u: Array, length: Length
) -> tuple[Array, ...]:
    estimator = checks.in_precision(estimator, u.dtype)
    model, memory = estimator.model, memory_of(estimator, state)
    _, expected = respond(model, u, jnp.zeros(len(u), u.dtype), memory.observer + memory.next)
    start_key, path_key = jax.random.split(jax.random.key(0))

    def faults(key: Array, rate: Array, scale: Array) -> Array:
        when, size = jax.random.split(key)
        return jax.random.bernoulli(when, rate, (_PATHS,)) * scale * jax.random.normal(size, (_PATHS,), u.dtype)

    def step(error: Array, key: Array) -> tuple[Array, Array]:
        noise_key, spike_key, jump_key = jax.random.split(key, 3)
        noise, spikes = model.noise.sample(noise_key, (_PATHS,)), 0
        if isinstance(estimator, FaultTolerantFilter):
            error = error.at[0].add(faults(jump_key, estimator.jump_rate, estimator.fault_scale))
            spikes = faults(spike_key, estimator.spike_rate, estimator.fault_scale)
        miss = error[0] + noise + spikes
        # The errors are symmetric unless a filter's hypotheses disagree, so one quantile of their size serves.
        return jax.vmap(partial(absorb, model), (1, 0), 1)(error, noise), jnp.quantile(jnp.abs(miss), level)

    keys = jax.vmap(partial(jax.random.fold_in, path_key))(jnp.arange(len(u)))
    _, width = scan_first(step, estimator._errors(memory, start_key, _PATHS), keys, length)
    return expected, expected - width, expected + width
