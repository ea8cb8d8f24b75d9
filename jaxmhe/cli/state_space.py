"""What the commands do differently for a state-space model: its flags, its estimator, its start and its warnings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import fitting, state_space_model
from jaxmhe.cli.console import say
from jaxmhe.cli.options import FitOptions, LogOptions, Method, Tuning, parse_interval
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.cli.remembered import recalled
from jaxmhe.logs.log import matches_sample_time
from jaxmhe.screening.marks import runs
from jaxmhe.storage.description import Description

METHODS = Method.EXACT, Method.KALMAN
_SUSPECT_REJECTIONS = 10  # of one sensor's readings in a row


class StateLimits(NamedTuple):
    lower: list[float]
    upper: list[float]


class StateSpaceSetup(NamedTuple):
    """A state-space model, and the flags that only it takes."""

    model: jaxmhe.StateSpace
    bounds: StateLimits | None
    x0: list[float] | None
    stored: Description | None = None

    def estimator(self, method: Method | None, tuning: Tuning) -> jaxmhe.Estimator:
        """Build the estimator, by default the moving-horizon one."""
        if method not in (None, *METHODS):
            raise ValueError(f"--method {method} is for an ARMAX model. For a state-space one, use exact or kalman.")
        if method == Method.KALMAN:
            return jaxmhe.KalmanFilter(self.model, tuning.prior)
        return self.mhe(tuning)

    def mhe(self, tuning: Tuning) -> jaxmhe.StateSpaceMHE:
        from jaxmhe.learning.predictive import usual_mhe

        if tuning.growing:
            raise ValueError("--growing is for an ARMAX model. Here the arrival cost already keeps all past samples.")
        bounds = None if self.bounds is None else (self.bounds.lower, self.bounds.upper)
        return usual_mhe(self.model, tuning.horizon, tuning.prior, bounds)

    def estimator_for_log(self, method: Method | None, tuning: Tuning) -> jaxmhe.Estimator:
        """Build the estimator, and refuse flags that have no effect on it. In a study they shape the data."""
        if tuning.has_fault_settings:
            raise ValueError(
                "--spike-rate, --jump-rate and --fault-scale are for an ARMAX model. Here the ν of each noise, in the "
                "model file, says how wild it can be."
            )
        if method == Method.KALMAN and self.bounds is not None:
            raise ValueError("The Kalman filter cannot keep to --bound. Use --method exact.")
        remembered = recalled(self.stored, self.model, method, tuning, self.bounds)
        return self.estimator(method, tuning) if remembered is None else remembered.estimator

    def first_state(
        self, y: np.ndarray, u: np.ndarray, tuning: Tuning, settled: bool = False
    ) -> list[float] | np.ndarray | None:
        """--x0; or else a fit to the first readings, unless a --prior says how near the operating point it is."""
        from jaxmhe.models.observability import rough_start

        if self.x0 is not None:
            return self.x0
        if tuning.prior is not None and not settled:
            return None
        state = np.asarray(rough_start(self.model, y.reshape(len(y), -1), u))
        return state if self.bounds is None else state.clip(self.bounds.lower, self.bounds.upper)

    def in_same_turn(self, y: np.ndarray, expected: ArrayLike) -> np.ndarray:
        """Shift each unwrapped angle by whole turns, so that its last reading is nearest to what is `expected`."""
        columns = y.reshape(len(y), -1)[::-1]
        last = columns[np.isfinite(columns).argmax(0), np.arange(columns.shape[1])]
        periods = np.array(self.model.wrap or [None], float)
        turns = np.nan_to_num(periods * np.rint((np.asarray(expected) - last) / periods))
        return y + turns.reshape(y.shape[1:] or ())

    def warn_of_sample_time(self, log: logs.Log) -> None:
        if self.model.dt is None:
            return
        dt = float(self.model.dt)
        if not matches_sample_time(log, dt):
            say(
                f"Warning: the model was sampled every {dt:g}, and this log every {log.sample_time:g}. Unless these "
                "differ only in their units, sample the model again, or pass --resample."
            )

    def warn_of_estimate(self, estimate: jaxmhe.StateSpaceEstimate, log: logs.Log) -> None:
        """Warn of samples that were not solved, and of a sensor that was long ignored."""
        failed = ~np.asarray(estimate.converged)
        if failed.any():
            cause = "The model may be unable to keep to --bound." if self.bounds else "Check the model and its noise."
            first = time_of(log, int(failed.argmax()))
            say(f"Warning: {failed.sum():,} of {len(failed):,} samples were not solved, from {first}. {cause}")

        y = log.y.reshape(len(log.y), -1)
        rejected = np.asarray(estimate.spike)
        for sensor, name in enumerate(log.y_names):
            readings = np.flatnonzero(~np.isnan(y[:, sensor]))
            start, stop = max(runs(rejected[readings, sensor]), key=np.ptp, default=(0, 0))
            if stop - start >= _SUSPECT_REJECTIONS:
                first = time_of(log, int(readings[start]))
                say(
                    f"Warning: {stop - start:,} readings of {name!r} in a row were set aside, from {first}. If that "
                    "sensor is sound, the model is wrong there: widen its process noise, or add an offset state."
                )


def setup_of(
    stored: Description | None, bound_texts: list[str] | None, x0_text: str | None = None
) -> StateSpaceSetup | None:
    """Parse --bound and --x0, and load the model. It gives None for an ARMAX model, which takes neither flag."""
    if stored is None or not stored.is_state_space:
        if bound_texts or x0_text:
            raise ValueError(f"{'--bound' if bound_texts else '--x0'} needs a state-space model as --model.")
        return None
    order = len(stored.content["a"])
    bounds = _parse_bounds(bound_texts, order) if bound_texts else None
    x0 = None if x0_text is None else _parse_x0(x0_text, order)
    if bounds is not None and x0 is not None:
        for index, value in enumerate(x0):
            if not bounds.lower[index] <= value <= bounds.upper[index]:
                raise ValueError(
                    f"--x0 starts state {index + 1} at {value:g}, outside its --bound. Change one of them."
                )

    from jaxmhe.storage.models import build_model

    model = build_model(stored)
    assert isinstance(model, jaxmhe.StateSpace)
    return StateSpaceSetup(model, bounds, x0, stored)


def fitted_setup(
    loaded: LoadedLog, log_options: LogOptions, options: FitOptions, rows: int | None = None
) -> StateSpaceSetup | None:
    """Fit a model to the log's first `rows`, if the flags ask for a state-space one."""
    if not state_space_model.is_asked_for(log_options, options):
        return None
    result = state_space_model.fit([loaded.log], log_options.periods, options, rows)
    fitting.announce(result)
    return StateSpaceSetup(result.model, None, None)


def time_of(log: logs.Log, sample: int) -> str:
    """A sample's time stamp, or else its index, for a message."""
    return f"sample {sample}" if log.time is None else str(log.time.iloc[sample])


def _parse_bounds(texts: list[str], order: int) -> StateLimits:
    """Where a state has several bounds, all of them hold."""
    lower = [-math.inf] * order
    upper = [math.inf] * order
    for text in texts:
        try:
            name, interval = text.split("=")
            index = int(name.strip().removeprefix("x")) - 1
            low, high = parse_interval(interval)
        except ValueError:
            raise ValueError(f"--bound takes STATE=LOW:HIGH, such as 2=0:5 or 2=0: for no top; not {text!r}.") from None
        if not 0 <= index < order:
            raise ValueError(f"--bound {text} names no state. The model has {order}, numbered from 1.")
        lower[index] = max(low, lower[index])
        upper[index] = min(high, upper[index])
        if not lower[index] <= upper[index]:
            raise ValueError(f"--bound {text} leaves a lower bound above the upper one. Give LOW:HIGH.")
    return StateLimits(lower, upper)


def _parse_x0(text: str, order: int) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) != order or not all(math.isfinite(value) for value in values):
        raise ValueError(f"--x0 takes a number for each of the {order} state(s), with commas between; not {text!r}.")
    return values
