"""Forecasts from an estimator's state."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host, jobs, lanes, linalg, trees
from jaxmhe.engine.exports import exportable
from jaxmhe.engine.lengths import Length, at_any_length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.engine.recursion import scan_first
from jaxmhe.engine.selection import quantile_of_size
from jaxmhe.estimators import seasonal
from jaxmhe.estimators.algorithm import Algorithm, Faults, GaussianError, Outlook, PredictionError
from jaxmhe.estimators.base import BuiltInEstimator, Estimator, has_built_in_step, require_estimator
from jaxmhe.estimators.estimate import numbered
from jaxmhe.estimators.live import State, memory_of
from jaxmhe.forecasting import gaps, paths
from jaxmhe.forecasting.paths import PATHS
from jaxmhe.models import seasons, series
from jaxmhe.models.protocol import Equations, Model
from jaxmhe.models.simulation import respond

if TYPE_CHECKING:
    import pandas as pd


@exportable
@dataclass(frozen=True, eq=False)
class Forecast:
    """The expected measurements, and a central interval that holds each with probability `level`."""

    y: Float[Array, "steps *outputs"]  #: the expected measurement at each step ahead
    lower: Float[Array, "steps *outputs"]  #: the interval's lower end
    upper: Float[Array, "steps *outputs"]  #: its upper end
    level: Float[Array, ""]  #: the probability that it holds a measurement

    def to_frame(self) -> "pd.DataFrame":
        """Make a table of the forecast.

        Returns:
            The table, with a row for each step ahead, counted from 1.
        """
        import pandas as pd

        columns = {"forecast": self.y, "lower": self.lower, "upper": self.upper}
        index = pd.RangeIndex(1, len(self.y) + 1, name="ahead")
        return pd.DataFrame(numbered(columns, 2), index=index)


def forecast(
    estimator: Estimator, state: State, u: Numbers | None = None, *, steps: int | None = None, level: Numbers = 0.9
) -> Forecast:
    """Forecast the samples after a state.

    The interval comes from a fixed set of simulated paths, with the model's own noise and the estimator's own error. A
    fault-tolerant filter's paths have its spikes and jumps too. Bounds on the states are ignored. For a nonlinear
    model, `y` is the response without noise, and need not lie in the middle of the interval.

    Args:
        estimator: Any estimator. One of your own takes the future as a gap, and must give a `std` there, or a
            `covariance`.
        state: What its `catch_up` or `step` returned.
        u: The future inputs, a row for each step.
        steps: How far to forecast. A model without inputs needs it.
        level: The probability that the interval holds a measurement.

    Returns:
        The forecast. A state-space model gives a column for each sensor.
    """
    model = require_estimator(estimator).model
    if not isinstance(state, State):
        raise ValueError("forecast starts from a state. Get one from a record with estimator.catch_up(y, u).")
    future = series.in_type(_future_inputs(model, u, steps), state.packed.dtype)
    level = checks.scalar(level, "level")
    if not checks.is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9, not {level}.")
    level = checks.floats(level, state.packed.dtype)

    state, first = seasonal.split(model.season, state)
    if isinstance(estimator, BuiltInEstimator) and has_built_in_step(estimator):
        result = _from_outlook(model, _outlook(estimator._algorithm, state), future, level)
    else:
        result = _of_users_estimator(estimator, state, future, level)
    if model.season is None:
        return result
    profile = model.season.over(len(future), first).astype(level.dtype)
    y, lower, upper = (seasons.less(values, -profile) for values in (result.y, result.lower, result.upper))
    return Forecast(y, lower, upper, level)


def _from_outlook(model: Model, outlook: Outlook, u: Float[Array, "steps inputs"], level: Array) -> Forecast:
    if not model.equations.is_linear:
        fixed = model, outlook, level
        numbers = np.arange(len(u), dtype=np.uint32)
        y, lower, upper, lost = at_any_length(partial(paths.simulated, *fixed), fixed, (u, numbers))
        paths.warn_if_lost(y, lost)
        return Forecast(y, lower, upper, level)
    expected = at_any_length(partial(_expected, model, outlook.state), (model, outlook.state), (u,))
    half_width = _half_widths(model, outlook.error, outlook.faults, level, len(u))
    lower = host.elementwise(lambda _, y, half_width: y - half_width, expected, half_width)
    upper = host.elementwise(lambda _, y, half_width: y + half_width, expected, half_width)
    return Forecast(expected, lower, upper, level)


def _of_users_estimator(estimator: Estimator, state: State, u: Float[Array, "steps inputs"], level: Array) -> Forecast:
    """Put an interval about the estimator's own predictions."""
    model = estimator.model
    y, outlook, std = gaps.look_ahead(estimator, state, u)
    if outlook is not None:
        modelled = _from_outlook(model, outlook, u, level)
        return Forecast(y, y + (modelled.lower - modelled.y), y + (modelled.upper - modelled.y), level)
    assert std is not None
    half_width = gaps.half_widths(model, std, level)
    if model.equations.is_linear:  # whatever `std` says, the noise that is still to come needs this much
        no_error = GaussianError(np.zeros((model.order, model.order), level.dtype))  # pyright: ignore[reportArgumentType]
        half_width = jnp.maximum(half_width, _half_widths(model, no_error, None, level, len(u)))
    return Forecast(y, y - half_width, y + half_width, level)


def _future_inputs(model: Model, u: Numbers | None, steps: int | None) -> Numbers:
    if u is None and model.inputs:
        raise ValueError(f"This forecast needs the future values of {model.inputs} input(s): pass u, a row per step.")
    if u is None and steps is None:
        raise ValueError("Say how far to forecast, with steps.")
    if steps is not None:
        steps = limits.count(steps, "steps", 1, limits.MAX_FORECAST)
    future = series.inputs(u, model.inputs, steps)
    limits.count(len(future), "steps", 1, limits.MAX_FORECAST)
    return future


@trees.compiled
def _outlook(algorithm: Algorithm, state: State) -> Outlook:
    return checks.in_precision(algorithm, state.packed.dtype).outlook(memory_of(algorithm, state))


@trees.compiled
def _expected(
    model: Model, x0: Array, u: Float[Array, "steps inputs"], _length: Length
) -> Float[Array, "steps *outputs"]:
    """Give the response to the inputs, without noise."""
    model = checks.in_precision(model, u.dtype)
    return respond(model, u, jnp.zeros((len(u), *model.equations.noise_shape), u.dtype), x0).signal


@host.remembered  # the error often stays the same for many samples
def _half_widths(
    model: Model, error: PredictionError, faults: Faults | None, level: Float[Array, ""], steps: int
) -> Float[Array, "steps *outputs"]:
    fixed = model, error, faults, level
    return at_any_length(partial(_simulated_half_widths, *fixed), fixed, (np.arange(steps, dtype=np.uint32),))


@trees.compiled
def _simulated_half_widths(
    model: Model,
    error: PredictionError,
    faults: Faults | None,
    level: Array,
    steps: UInt32[Array, " steps"],
    length: Length,
) -> Float[Array, "steps *outputs"]:
    model = checks.in_precision(model, level.dtype)
    start_key, path_key = jax.random.split(jax.random.key(0))

    def step(errors: Float[Array, "state path"], number: Array) -> tuple[Array, Array]:
        errors, misses = _move_paths(model, faults, errors, jax.random.fold_in(path_key, number))
        # The errors are symmetric unless a filter's hypotheses disagree, so one quantile of their size serves.
        return errors, quantile_of_size(misses, level)

    first_errors = jobs.job(type(error).draw, (error, start_key, PATHS), (), Scratch(64 * PATHS * model.order))
    return scan_first(step, first_errors, steps, length)[1]


def _move_paths(
    model: Model, faults: Faults | None, errors: Float[Array, "state path"], key: PRNGKeyArray
) -> tuple[Float[Array, "state path"], Float[Array, "*outputs path"]]:
    """Give the errors of the next state, and those of this sample's measurement."""
    equations = model.equations
    process_key, sensor_key, jump_key = jax.random.split(key, 3)
    w = model.process_noise.sample(process_key, (PATHS, *equations.noise_shape)).T
    v = w if model.is_innovation_form else model.sensor_noise.sample(sensor_key, (PATHS, *model.output_shape)).T
    if faults is not None:
        errors = lanes.vmap(equations.jumped)(errors, _faults(jump_key, faults.jump_rate, faults.scale))
        v = v + _faults(sensor_key, faults.spike_rate, faults.scale)
    errors, misses = lanes.vmap(partial(_move_error, equations, model.u_offset))(errors, w)
    return errors, linalg.once(misses + v)


def _move_error(equations: Equations, u: Array, error: Float[Array, " state"], w: Array) -> tuple[Array, Array]:
    """An error moves by the model's linearisation, in which inputs and offsets have no part."""
    x = jnp.zeros_like(error)
    _, next_error = jax.jvp(lambda x, w: equations.transition(x, u, w), (x, jnp.zeros_like(w)), (error, w))
    _, miss = jax.jvp(lambda x: equations.measurement(x, u), (x,), (error,))
    return next_error, miss


def _faults(key: PRNGKeyArray, rate: Float[Array, ""], scale: Float[Array, ""]) -> Float[Array, " path"]:
    when_key, size_key = jax.random.split(key)
    sizes = scale * jax.random.normal(size_key, (PATHS,), scale.dtype)
    return linalg.once(jnp.where(jax.random.bernoulli(when_key, rate, (PATHS,)), sizes, 0))
