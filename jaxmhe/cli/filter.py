"""`jaxmhe filter`: estimate the output from the samples so far."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path

import jaxmhe
from jaxmhe.cli import filter_columns, health, outputs, state_space
from jaxmhe.cli.chosen_estimator import ChosenEstimator
from jaxmhe.cli.console import spinner
from jaxmhe.cli.filter_armax import filter_armax
from jaxmhe.cli.filter_columns import ExtraColumns
from jaxmhe.cli.follow import check_stream_flags, follow_stream
from jaxmhe.cli.live_filter import LiveFilter
from jaxmhe.cli.model_file import read_log_and_model, read_model
from jaxmhe.cli.options import FitOptions, LogOptions, Method, Tuning
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.cli.state_file import StateFile
from jaxmhe.cli.state_space import StateSpaceSetup


def run(
    log_options: LogOptions,
    model: Path | None,
    method: Method | None,
    out: Path | None,
    plot: Path | None,
    states: bool,
    std: bool,
    misfit: bool,
    scale: list[str] | None,
    settled: bool,
    follow: bool,
    state: Path | None,
    retuned: bool,
    bound: list[str] | None,
    x0: str | None,
    tuning: Tuning,
    fit_options: FitOptions,
) -> None:
    outputs.check_names({"--out": out, "--plot": plot, "--state": state}, log_options.file, model)
    extra = ExtraColumns(states, std)
    if retuned and state is None:
        raise ValueError("--retuned lets a --state outlast a change of ν or σ, so it needs one.")
    if follow:
        if model is None or out is not None or plot is not None:
            raise ValueError("--follow needs --model, and writes to standard output: it takes no --out or --plot.")
        stored, log_options = read_model(model, log_options, fit_options)
        check_stream_flags(log_options)
        setup = state_space.setup_of(stored, bound, x0)
        chosen = ChosenEstimator.of(stored, setup, method, tuning, settled)
        file = StateFile(state, chosen.estimator, retuned)
        live = LiveFilter(chosen, stored, setup, tuning, log_options, extra, file.progress)
        follow_stream(live, file, log_options, stored.source.sample_time, scale)
        return
    if state is not None:
        raise ValueError("--state keeps a live filter's state, so it needs --follow.")

    given = read_log_and_model(log_options, model, fit_options, scale)
    loaded, stored, _ = given
    setup = given.state_space(fit_options, bound, x0)
    if setup is not None:
        subject = setup.model
        estimate = _filter_state_space(setup, loaded, method, tuning, settled)
        columns = filter_columns.of_state_space(estimate, loaded.measured, loaded.log.y_names, loaded.units, extra)
    else:
        loaded, subject, estimate, is_remembered = filter_armax(loaded, stored, method, tuning, fit_options, settled)
        # A method that the log chose must not move the columns that a script counts on.
        states_first = model is None and method is None
        columns = filter_columns.of_armax_log(estimate, loaded.measured, loaded.units, extra, states_first)
        columns = filter_columns.own_last(columns) if is_remembered else columns
    if misfit:
        columns["misfit"] = health.of_log(subject, loaded.log).astype(int)
    outputs.write_table(columns, out, loaded.log.time_name, loaded.log.time)
    if plot is not None:
        drawn = estimate if setup is not None else _in_continuous_units(estimate, loaded)
        plots = [partial(jaxmhe.plot.estimate, drawn, output=output) for output in range(len(loaded.log.y_names))]
        outputs.save_log_plot(plot, plots, loaded)


def _filter_state_space(
    setup: StateSpaceSetup, loaded: LoadedLog, method: Method | None, tuning: Tuning, settled: bool
) -> jaxmhe.StateSpaceEstimate:
    log = loaded.log
    estimator = setup.estimator_for_log(method, tuning)
    setup.warn_of_sample_time(log)
    with spinner("Filtering"):
        x0 = setup.first_state(log.y, log.u, tuning, settled)
        estimate = estimator.filter(log.y, log.u, x0, scale=log.scale)
    assert isinstance(estimate, jaxmhe.StateSpaceEstimate)
    setup.warn_of_estimate(estimate, log)
    return estimate


def _in_continuous_units(estimate: jaxmhe.Estimate, loaded: LoadedLog) -> jaxmhe.Estimate:
    units = loaded.units
    prediction = units.to_continuous(estimate.prediction)
    residual = units.to_continuous(loaded.log.y) - prediction
    return dataclasses.replace(estimate, y=units.to_continuous(estimate.y), prediction=prediction, residual=residual)
