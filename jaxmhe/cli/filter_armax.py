"""Filtering a whole log with an ARMAX model: the choice of method and start, and the advice to the user."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import advice, armax_estimator, armax_model
from jaxmhe.cli.console import say, spinner
from jaxmhe.cli.options import FitOptions, Method, Tuning
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.cli.remembered import recalled
from jaxmhe.screening.absurd import absurd
from jaxmhe.screening.habits import find_habits
from jaxmhe.screening.marks import Marks, hiding
from jaxmhe.screening.precedents import explained
from jaxmhe.storage.description import Description


class Filtered(NamedTuple):
    loaded: LoadedLog  #: as the model sees it
    model: jaxmhe.ARMAX
    estimate: jaxmhe.Estimate
    is_remembered: bool  #: whether the model file chose the method


def filter_armax(
    loaded: LoadedLog,
    stored: Description | None,
    method: Method | None,
    tuning: Tuning,
    fit_options: FitOptions,
    settled: bool,
) -> Filtered:
    """Filter a log. Without --method, the model file decides the method and the start, and without that the log."""
    spikes = advice.screen_spikes(loaded.log.y)
    is_automatic = stored is None and method is None
    chosen = _choose_method(spikes, tuning) if is_automatic else method or Method.INFLUENCE
    uses_screen = is_automatic and chosen == Method.FAULT_TOLERANT

    fitting_log = loaded.log
    if uses_screen and not fit_options.spikes:
        fitting_log = dataclasses.replace(fitting_log, y=hiding(fitting_log.y, spikes))
    model = armax_model.load_or_fit(stored, fitting_log, fit_options)
    loaded = loaded.for_model(model)
    log = loaded.log
    remembered = recalled(stored, model, method, tuning)
    if remembered is not None:
        estimator = remembered.estimator
        chosen = remembered.method
        settled = settled or remembered.settled
        is_automatic = method is None
        uses_screen = remembered.settled and chosen == Method.FAULT_TOLERANT
    elif log.scale is None:
        estimator = armax_estimator.build(chosen, model, tuning, log)
    else:
        from jaxmhe.cli import scales

        if stored is None:
            model = scales.refit_noise(model, fitting_log)
        estimator = scales.build_estimator(chosen, model, tuning, log)
    fitted_with_spikes = stored is None and not (fit_options.spikes or uses_screen)
    _advise_on_estimator(estimator, chosen, tuning, spikes, fitted_with_spikes)

    first_sound = int((np.isfinite(log.y) & ~spikes).argmax())
    # A causal filter has nothing to judge its first samples by, but the screen has seen what follows.
    leading_spikes = np.zeros_like(spikes)
    if uses_screen:
        leading_spikes[:first_sound] = spikes[:first_sound]
        settled = True

    def filter_log(from_first_sample: bool) -> jaxmhe.Estimate:
        x0 = _settled_at(first_sound, model, log) if from_first_sample else None
        estimate = estimator.filter(hiding(log.y, leading_spikes), log.u, x0, scale=log.scale)
        return _mark_as_spikes(estimate, log.y, leading_spikes) if leading_spikes.any() else estimate

    with spinner("Filtering"):
        estimate = filter_log(settled)
    if chosen == Method.INFLUENCE:
        saturated = advice.saturated(model, estimate.residual, log.scale)
        if is_automatic and not settled and advice.starts_saturated(saturated):
            say(advice.STARTS_FAR_AWAY)
            settled = True
            estimate = filter_log(settled)
            saturated = advice.saturated(model, estimate.residual, log.scale)
        if not advice.warn_of_saturation(saturated) and not settled:
            advice.warn_of_start(saturated)
    if isinstance(estimate, jaxmhe.FaultEstimate) and None in tuning.fault_settings:  # it learns from the log anyway
        estimate = _with_habits(estimate, log.y)
    advice.warn_if_unconverged(estimate.converged, chosen)
    return Filtered(loaded, model, estimate, remembered is not None and method is None)


def _settled_at(sample: int, model: jaxmhe.ARMAX, log: logs.Log) -> ArrayLike:
    from jaxmhe.models import seasons

    return model.settled_state(np.asarray(seasons.taken_off(model, log.y, log.u))[sample], log.u[sample])


def _choose_method(spikes: Marks, tuning: Tuning) -> Method:
    """A flag that only one method has decides, and otherwise the log does."""
    if tuning.horizon or tuning.growing:
        return _announce(Method.INFLUENCE, "a window is given")
    if tuning.has_fault_settings:
        return _announce(Method.FAULT_TOLERANT, "its faults are given")
    if spikes.any():
        return _announce(Method.FAULT_TOLERANT, f"the log has {spikes.sum():,} plain spike(s)")
    return _announce(Method.INFLUENCE, "the log has no plain spikes")


def _announce(method: Method, reason: str) -> Method:
    hint = " With a whole file, `jaxmhe clean` does better." if method == Method.FAULT_TOLERANT else ""
    say(f"Using --method {method}, since {reason}.{hint}")
    return method


def _advise_on_estimator(
    estimator: jaxmhe.Estimator, method: str, tuning: Tuning, spikes: Marks, fitted_with_spikes: bool
) -> None:
    advice.warn_of_spikes(spikes, method)
    if fitted_with_spikes and getattr(estimator, "spike_rate", 0) > advice.BIASING_SPIKE_RATE:
        say("Spikes this frequent can bias the fitted model. Add --spikes to keep them out of the fit.")
    horizon = getattr(estimator, "horizon", None)
    if horizon and tuning.horizon is None:
        say(f"Using a horizon of {horizon}.")


def _mark_as_spikes(estimate: jaxmhe.Estimate, y: np.ndarray, hidden: Marks) -> jaxmhe.FaultEstimate:
    """Report the samples that were hidden from the filter as spikes, and not as gaps."""
    assert isinstance(estimate, jaxmhe.FaultEstimate)
    return dataclasses.replace(
        estimate,
        residual=y - np.asarray(estimate.prediction),
        spike_probability=np.where(hidden, 1, estimate.spike_probability),
        previous_spike_probability=np.where(np.roll(hidden, 1), 1, estimate.previous_spike_probability),
    )


def _with_habits(estimate: jaxmhe.FaultEstimate, y: np.ndarray) -> jaxmhe.FaultEstimate:
    """Accept the readings that the filter took for spikes, but that the habits of the whole log explain."""
    is_doubted = (np.asarray(estimate.spike_probability) > 0.5) | (np.asarray(estimate.revised_spike_probability) > 0.5)
    y = hiding(y, absurd(y))
    is_true = explained(y, is_doubted & ~np.isnan(y), find_habits(y))
    if is_true.any():
        say(f"{is_true.sum():,} reading(s) look like spikes, but the log's habits explain them, so they are kept.")
    return dataclasses.replace(
        estimate,
        y=np.where(is_true, y, estimate.y),
        spike_probability=np.where(is_true, 0, estimate.spike_probability),
        previous_spike_probability=np.where(np.r_[False, is_true[:-1]], 0, estimate.previous_spike_probability),
    )
