"""`validate`: how well a model of any kind reproduces a record."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.baselines.kalman import KalmanFilter
from jaxmhe.engine import host, trees
from jaxmhe.estimators.estimate import numbered
from jaxmhe.kalman.kernel import Belief
from jaxmhe.learning import first_state, moment_filter, reports
from jaxmhe.learning.records import Records
from jaxmhe.learning.reports import Labels
from jaxmhe.models import seasons, series
from jaxmhe.models.protocol import Model, require_model
from jaxmhe.models.separate_noises import StateSpaceModel
from jaxmhe.screening.marks import hiding
from jaxmhe.screening.spikes import plain_spikes

if TYPE_CHECKING:
    import pandas as pd

Outputs = Float[np.ndarray, "time *outputs"]

_FAR = 6.0  # in median errors
_CLEAR_GAIN = 1.0  # in percentage points of fit
_FIRST_READINGS = 20  # at least, from which a predictor's first state is estimated


@dataclass(frozen=True, eq=False)
class Validation:
    """A record, and what a model makes of it, as NumPy arrays. `validate` returns one."""

    measured: Outputs
    predicted: Outputs
    error: Outputs  #: `measured` minus `predicted`; NaN in a gap
    x0: Float[np.ndarray, " state"]  #: the estimated first state
    ahead: int | None  #: how many samples ahead each prediction is; None for a free run
    _index: "pd.Index | None" = field(default=None, repr=False)

    @property
    def rms(self) -> Float[np.ndarray, "*outputs"]:
        """The root mean square of each output's error."""
        with np.errstate(all="ignore"):
            squares = np.where(np.isnan(self.measured), 0, np.nan_to_num(self.error**2, nan=np.inf, posinf=np.inf))
            return np.sqrt(squares.sum(0) / np.isfinite(self.measured).sum(0))

    @property
    def fit(self) -> Float[np.ndarray, "*outputs"]:
        """100 (1 − ‖error‖/‖y − mean‖) for each output: 100 is exact, and 0 is no better than the mean."""
        with np.errstate(all="ignore"):
            return 100 * (1 - self.rms / np.ma.filled(np.ma.masked_invalid(self.measured).std(0), np.nan))

    def to_frame(self) -> "pd.DataFrame":
        """Make a table with a row for each sample.

        Returns:
            The columns `measured`, `predicted` and `error`. With several sensors they are numbered, as `error1`.
        """
        import pandas as pd

        columns = {"measured": self.measured, "predicted": self.predicted, "error": self.error}
        return pd.DataFrame(numbered(columns, 2), index=self._index)


def validate(
    model: Model, y: Numbers, u: Numbers | None = None, ahead: int | None = None, *, x0: Numbers | None = None
) -> Validation:
    """Compare a record with a model's free run, or with its predictions some samples ahead.

    The first state is estimated. It does not run under `jit` or `vmap`.

    Args:
        model: Any model.
        y: The measurements. NaN is a gap. For a fair test, they should not be those that the model was fitted to.
        u: The inputs, with a row for each sample.
        ahead: Each sample is predicted from the measurements up to so many samples before it. None is a free run, from
            the inputs alone.
        x0: For a nonlinear model, a guess of the first state. None is 0.

    Returns:
        The predictions, their errors, and the fit in percent.
    """
    if checks.is_traced(require_model(model), y, u, x0):
        raise ValueError("validate cannot run under jit, vmap or grad. Call it on each record.")
    if isinstance(y, list | tuple) and len(y) and np.ndim(y[0]) > len(model.output_shape) and np.size(y[0]) > 1:
        raise ValueError("validate takes one record. Call it on each.")
    ahead = None if ahead is None else limits.count(ahead, "ahead", 1, limits.MAX_FORECAST)
    with host.working():
        model = checks.in_precision(model, np.float64)
        measured = np.array(series.output(y, model.output_shape)[0], float)
        inputs = np.array(series.inputs(u, model.inputs, len(measured)), float)
        profile = seasons.profile_for(model, measured, inputs)
        start, predicted = _predicted(seasons.with_season(model, None), measured - profile, inputs, ahead, x0)
        predicted = predicted + profile
        error = first_state.differences(model, measured, predicted)
    return Validation(measured, predicted, error, start, ahead, series.labels(y))


class Spikes(NamedTuple):
    """The spikes in a validation record, and what they cost each output's fit."""

    marks: Bool[np.ndarray, "time *outputs"]
    fit_without: Float[np.ndarray, " outputs"]
    spoil_fit: Bool[np.ndarray, " outputs"]  #: whether they cost enough to be mentioned


def spikes_in(check: Validation) -> Spikes:
    """Find the readings that plainly are spikes, and that the model does not explain."""
    sizes = np.abs(check.error)
    typical_size = np.ma.filled(np.ma.median(np.ma.masked_invalid(sizes), 0), np.inf)
    marks = np.apply_along_axis(plain_spikes, 0, check.measured) & (sizes > _FAR * typical_size)
    fit_without = np.ravel(replace(check, measured=hiding(check.measured, marks)).fit)
    return Spikes(marks, fit_without, spoil_fit=fit_without > np.ravel(check.fit) + _CLEAR_GAIN)


def fit_lines(model: Model, records: Records, labels: Labels, x0: Numbers | None = None) -> list[str]:
    """Say how well a state-space model follows the records that it was fitted to. `x0` has a guess for each."""
    y, u, valid = map(np.asarray, records[:3])
    guesses = [None] * len(y) if x0 is None else np.reshape(x0, (len(y), -1))

    def fit(ahead: int | None) -> Float[np.ndarray, " outputs"]:
        each = [validate(model, y[i, own], u[i, own], ahead, x0=guesses[i]) for i, own in enumerate(valid)]
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *((own.measured, own.error) for own in each))
        return replace(each[0], measured=joined[0], error=joined[1]).fit

    one_step = fit(ahead=1)
    free_run = fit(ahead=None)
    names = labels.output_names(len(one_step))
    lines = [f"{name}: {reports.fit_line(*own)}" for name, *own in zip(names, one_step, free_run, strict=True)]
    return lines + reports.free_run_doubts(model, free_run)


def _predicted(
    model: Model, y: Outputs, u: Float[Numbers, "time inputs"], ahead: int | None, guess: Numbers | None
) -> tuple[Float[np.ndarray, " state"], Outputs]:
    """Give the first state and the predictions."""
    guess = np.asarray(series.initial_state(guess, model, np.float64))
    model.check_start(guess, u, slopes=True)
    readings = np.isfinite(y.reshape(len(y), -1)).any(1).cumsum()
    used = readings <= (len(y) if ahead is None else max(_FIRST_READINGS, 2 * model.order, ahead))
    x0, covariance = first_state.estimate(model, y[used], u[used], guess)
    free_run = first_state.free_run(model, u, x0)
    if ahead is None or ahead >= len(y):
        return x0, free_run
    predictions = np.asarray(_rolled(model, _next_states(model, y, u, x0, covariance), u, np.int32(ahead - 1)))
    return x0, np.concatenate([free_run[:ahead], predictions[1 : len(y) - ahead + 1]])


def _next_states(model: Model, y: Outputs, u: np.ndarray, x0: np.ndarray, covariance: np.ndarray) -> Array:
    """Predict each state from the samples before it."""
    if isinstance(model, StateSpaceModel):
        return _filtered(model, y, u, Belief(x0, covariance)).predicted_x  # pyright: ignore[reportArgumentType]
    estimate = KalmanFilter(model, covariance).filter(y, u, x0)
    return _observer_states(model, x0, estimate.x, u, np.nan_to_num(y - np.asarray(estimate.y)))


_filtered = trees.compiled(moment_filter.run)


@trees.compiled
def _observer_states(model: Model, x0: Array, x: Array, u: Array, e: Array) -> Float[Array, "time state"]:
    return jnp.concatenate([x0[None], jax.vmap(model.equations.transition)(x, u, e)[:-1]])


@trees.compiled
def _rolled(model: Model, x: Float[Array, "time state"], u: Array, steps: Array) -> Float[Array, "time *outputs"]:
    """Move every state on by so many steps, and measure it."""
    equations = model.equations

    def move(step: Array, x: Array) -> Array:
        return jax.vmap(equations.without_noise)(x, jnp.roll(u, -step, 0))

    return jax.vmap(equations.measurement)(jax.lax.fori_loop(0, steps, move, x), jnp.roll(u, -steps, 0))
