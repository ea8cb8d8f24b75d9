"""Building the estimator of an ARMAX model from --method and the tuning flags."""

from __future__ import annotations

import jaxmhe
from jaxmhe import logs
from jaxmhe.arguments import limits
from jaxmhe.cli.console import say, spinner
from jaxmhe.cli.options import Method, Tuning
from jaxmhe.screening.habits import find_habits

_MIN_DEFAULT_HORIZON = 12
_DEFAULT_SPIKE_RATE = 0.02
_DEFAULT_JUMP_RATE = 0.005
_DEFAULT_FAULT_SIGMAS = 20
_MAX_LEARNING_ROWS = 20_000  # enough to learn three numbers


def build(
    method: Method, model: jaxmhe.ARMAX, tuning: Tuning, log: logs.Log | None = None, rows: int | None = None
) -> jaxmhe.Estimator:
    """Build an estimator. Fault settings that are not given are learned from the first `rows` of `log`, if any."""
    match method:
        case Method.INFLUENCE:
            return jaxmhe.InfluenceMHE(model, _horizon(model, tuning), tuning.prior)
        case Method.EXACT:
            return jaxmhe.ExactMHE(model, _horizon(model, tuning), tuning.prior)
        case Method.LEAST_SQUARES:
            return jaxmhe.LeastSquaresMHE(model, _horizon(model, tuning), tuning.prior)
        case Method.KALMAN:
            return jaxmhe.KalmanFilter(model, tuning.prior)
        case Method.FAULT_TOLERANT:
            return _fault_tolerant(model, tuning, log, rows)


def _horizon(model: jaxmhe.ARMAX, tuning: Tuning) -> int | None:
    """By default three times the order. A long delay only uses up samples, so it is counted once."""
    from jaxmhe.armax.delay import spare_states

    if tuning.growing:
        return None
    if tuning.horizon is not None:
        return tuning.horizon
    delay_states = spare_states(model, None)
    horizon = delay_states + max(_MIN_DEFAULT_HORIZON, 3 * (model.order - delay_states))
    return min(horizon, limits.MAX_HORIZON)


def _fault_tolerant(
    model: jaxmhe.ARMAX, tuning: Tuning, log: logs.Log | None, rows: int | None
) -> jaxmhe.FaultTolerantFilter:
    spike_rate = _DEFAULT_SPIKE_RATE
    jump_rate = _DEFAULT_JUMP_RATE
    fault_scale = _DEFAULT_FAULT_SIGMAS * model.noise.sigma
    burst_rate = None
    if log is not None and None in tuning.fault_settings:
        rows = min(rows or _MAX_LEARNING_ROWS, _MAX_LEARNING_ROWS)
        with spinner("Learning the fault rates"):
            learned = jaxmhe.fit_faults(model, log.y[:rows], log.u[:rows])
        spike_rate = learned.spike_rate
        jump_rate = learned.jump_rate
        fault_scale = learned.fault_scale
        if tuning.spike_rate is None:
            burst_rate = learned.burst_rate
        say(
            f"Learned from the log: spike rate {float(spike_rate):.3g}, jump rate {float(jump_rate):.3g}, "
            f"fault scale {float(fault_scale):.3g}."
        )

    sensor_step = 0.0 if log is None else find_habits(log.y[:rows]).resolution
    return jaxmhe.FaultTolerantFilter(
        model,
        spike_rate if tuning.spike_rate is None else tuning.spike_rate,
        jump_rate if tuning.jump_rate is None else tuning.jump_rate,
        fault_scale if tuning.fault_scale is None else tuning.fault_scale,
        tuning.prior,
        burst_rate=burst_rate,
        resolution=sensor_step if sensor_step > float(model.noise.sigma) else None,
    )
