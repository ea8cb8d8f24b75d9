"""`jaxmhe filter`."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxmhe
from jaxmhe.cli import plants, reading, shared
from jaxmhe.cli.follow import check_flags, follow_stream
from jaxmhe.cli.options import Data, Method, Structure, Tuning
from jaxmhe.cli.runtime import say, working
from jaxmhe.learning import screening

_FAULT_COLUMNS = (
    "cleaned",
    "spike_probability",
    "jump_probability",
    "revised_spike_probability",
    "revised_jump_probability",
)


def run(
    data: Data,
    model: Path | None,
    method: Method | None,
    out: Path | None,
    plot: Path | None,
    states: bool,
    std: bool,
    scale: str | None,
    settled: bool,
    follow: bool,
    state: Path | None,
    bound: list[str] | None,
    x0: str | None,
    tuning: Tuning,
    structure: Structure,
) -> None:
    shared.check_outputs({"--out": out, "--plot": plot, "--state": state}, data.file, model)
    if follow:
        if model is None or out is not None or plot is not None:
            raise ValueError("--follow needs --model, and writes to standard output: it takes no --out or --plot.")
        stored, data = reading.stored_model(model, data, structure)
        check_flags(data)
        if plant := plants.plant_of(stored, bound, x0):
            estimator, start = plant.for_log(method, tuning), partial(plant.start, tuning=tuning, settled=settled)
        else:
            estimator = shared.estimator(method or Method.INFLUENCE, shared.built(stored), tuning)
            start = partial(_first_row, estimator.model, settled)
        follow_stream(estimator, data, stored.source.sample_time, states, start, state, scale, std)
        return
    if state is not None:
        raise ValueError("--state keeps a live filter's state, so it needs --follow.")

    record, stored, data = reading.read_with_model(data, model, structure, scale)
    log = record.log
    if plant := plants.plant_of(stored, bound, x0):
        estimator = plant.for_log(method, tuning)
        plants.warn_of_pace(plant, log)
        with working("Filtering"):
            estimate = estimator.filter(log.y, log.u, plant.start(log.y, log.u, tuning, settled), scale=log.scale)
        plants.warn_of_doubts(estimate, plant, log)
        shared.write_table(plants.columns(estimate, log.y, log.y_names, states, std), out, log.time_name, log.time)
        if plot is not None:
            draws = [partial(jaxmhe.plot.estimate, estimate, output=i) for i in range(len(log.y_names))]
            shared.record_picture(plot, draws, record)
        return
    spikes, free = _spikes(log.y), model is None and method is None
    method = _suitable(spikes, tuning) if free else method or Method.INFLUENCE
    tolerant = method == Method.FAULT_TOLERANT
    hidden = free and tolerant and not structure.spikes
    screened = dataclasses.replace(log, y=screening.hiding(log.y, spikes & hidden))
    process = shared.model(stored, screened, structure)
    log, measured, units = record = record.for_model(process)
    if scale is None:
        estimator = shared.estimator(method, process, tuning, log)
    else:
        from jaxmhe.cli import scales

        process = scales.refitted(process, screened) if stored is None else process
        estimator = scales.estimator(method, process, tuning, log)
    if spikes.any() and not tolerant:
        say(
            f"This log has {spikes.sum():,} plain spike(s), and the {method} estimate will repeat each a sample later. "
            "Use `jaxmhe clean`, or --method fault-tolerant."
        )
    if model is None and not (structure.spikes or hidden) and getattr(estimator, "spike_rate", 0) > 0.01:
        say("Spikes this frequent can bias the fitted model. Add --spikes to keep them out of the fit.")
    if (window := getattr(estimator, "horizon", None)) and tuning.horizon is None:
        say(f"Using a horizon of {window}.")

    first = int((np.isfinite(log.y) & ~spikes).argmax())
    settled = settled or (free and tolerant)
    # A causal filter has nothing to judge its first samples by, but the screen has seen what follows.
    leading = spikes & (np.arange(len(spikes)) < first) & (free and tolerant)
    with working("Filtering"):
        start = process.settled_state(log.y[first], log.u[first]) if settled else None
        estimate = estimator.filter(screening.hiding(log.y, leading), log.u, start, scale=log.scale)
        if leading.any():
            estimate = _as_spikes(estimate, log.y, leading)
        saturated = _saturated(process, estimate, log.scale) & (method == Method.INFLUENCE)
    if free and not settled and saturated[:3].mean() > 0.5:
        say("The log starts far from its operating point, so the filter starts from the first sample.")
        estimate = estimator.filter(log.y, log.u, process.settled_state(log.y[first], log.u[first]), scale=log.scale)
        saturated, settled = _saturated(process, estimate, log.scale), True
    _warn_if_saturated(saturated, settled)
    if failed := int((~np.asarray(estimate.converged)).sum()):
        remedy = "Try a longer --horizon, or a --prior." if method == Method.EXACT else "Check the model and the gaps."
        say(f"Warning: {failed} of {len(log.y)} windows did not converge. {remedy}")

    extra = _FAULT_COLUMNS if tolerant else ("converged", "steps", "cost") if method == Method.EXACT else ()
    columns = {
        "measured": measured,
        "estimate": units.outward(estimate.y),
        "prediction": units.outward(estimate.prediction),
        "residual": units.error(estimate.residual, estimate.prediction),
    }
    further = {name: getattr(estimate, name) for name in extra}
    if isinstance(estimate, jaxmhe.FaultEstimate) and (data.log or data.wrap):
        replaced = (np.asarray(estimate.revised_spike_probability) > 0.5) | np.isnan(measured)
        further["cleaned"] = np.where(replaced, columns["prediction"], measured)
    x = {f"x{i + 1}": x for i, x in enumerate(np.asarray(estimate.x).T) if states}
    last = {"std": units.spread(estimate.std, estimate.y)} if std else {}
    # A method that the log chose must not move the columns that a script counts on.
    shared.write_table(columns | (x | further if free else further | x) | last, out, log.time_name, log.time)
    if plot is not None:
        y, prediction = units.continuous(estimate.y), units.continuous(estimate.prediction)
        shown = dataclasses.replace(estimate, y=y, prediction=prediction, residual=units.continuous(log.y) - prediction)
        shared.record_picture(plot, [partial(jaxmhe.plot.estimate, shown)], record)


def _first_row(model: jaxmhe.ARMAX, settled: bool, y: np.ndarray, u: np.ndarray) -> Any:
    return model.settled_state(y[0], u[0]) if settled and not np.isnan(y[0]) else None


def _spikes(y: np.ndarray) -> screening.Marks:
    """None, if there are no more than a long log's noise gives by chance."""
    found = screening.plain_spikes(y)
    return found & (found.mean() > 1e-4 or screening.absurd(y).any())


def _as_spikes(estimate: jaxmhe.FaultEstimate, y: np.ndarray, hidden: screening.Marks) -> jaxmhe.FaultEstimate:
    return dataclasses.replace(
        estimate,
        residual=y - np.asarray(estimate.prediction),
        spike_probability=np.where(hidden, 1, estimate.spike_probability),
        previous_spike_probability=np.where(np.roll(hidden, 1), 1, estimate.previous_spike_probability),
    )


def _suitable(spikes: screening.Marks, tuning: Tuning) -> Method:
    """A flag that only one method has decides, and otherwise the log does."""
    if tuning.horizon or tuning.growing:
        method, reason = Method.INFLUENCE, "a window is given"
    elif (tuning.spike_rate, tuning.jump_rate, tuning.fault_scale) != (None, None, None):
        method, reason = Method.FAULT_TOLERANT, "its faults are given"
    elif spikes.any():
        method, reason = Method.FAULT_TOLERANT, f"the log has {spikes.sum():,} plain spike(s)"
    else:
        method, reason = Method.INFLUENCE, "the log has no plain spikes"
    better = " With a whole file, `jaxmhe clean` does better." * (method == Method.FAULT_TOLERANT)
    say(f"Using --method {method}, since {reason}.{better}")
    return method


def _saturated(model: jaxmhe.ARMAX, estimate: jaxmhe.Estimate, scale: np.ndarray | None) -> screening.Marks:
    """For each measurement, whether it is well past the peak of ψ, where the model's noise puts under 5% of them."""
    residuals = np.asarray(estimate.residual) / (1 if scale is None else scale)
    sizes = np.abs(residuals[~np.isnan(residuals)])
    if not isinstance(model.noise, jaxmhe.StudentT) or np.isinf(nu := float(model.noise.nu)):
        return np.zeros(len(sizes), bool)
    from scipy.special import stdtrit

    return sizes > float(model.noise.sigma) * max(nu**0.5, stdtrit(nu, 0.975))


def _warn_if_saturated(saturated: screening.Marks, settled: bool) -> None:
    if saturated.mean() > 0.5:
        say(
            f"Warning: {saturated.mean():.0%} of the residuals are saturated, so the influence estimate ignores them. "
            "Use --method exact; if the start is far from the operating point, add --settled; or fit the model again."
        )
    elif saturated[:3].mean() > 0.5 and not settled:
        say(
            "Warning: the first residuals are mostly saturated, so the first estimates are poor. "
            "Add --settled to start from the first sample, or use --method exact."
        )
