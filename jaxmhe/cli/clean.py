"""`jaxmhe clean`: replace a log's spikes and fill its gaps."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cleaning import report
from jaxmhe.cleaning.settings import Settings
from jaxmhe.cli import armax_model, outputs, state_space
from jaxmhe.cli.clean_options import CleanOptions
from jaxmhe.cli.console import say, spinner
from jaxmhe.cli.model_file import read_log_and_model
from jaxmhe.cli.options import FitOptions, LogOptions, NoiseFamily, Tuning
from jaxmhe.cli.reading import LoadedLog, read_export
from jaxmhe.cli.state_space import StateSpaceSetup
from jaxmhe.cli.units import OutputUnits
from jaxmhe.display.progress import stages
from jaxmhe.learning.structure import checked_periods
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import FEWEST, measurements

if TYPE_CHECKING:
    from jaxmhe.cleaning.modelling import Recipe


def run(
    log_options: LogOptions,
    every_column: bool,
    model: Path | None,
    level: float,
    out: Path | None,
    plot: Path | None,
    bound: list[str] | None,
    clean_options: CleanOptions,
    fit_options: FitOptions,
) -> None:
    outputs.check_names({"--out": out, "--plot": plot}, log_options.file, model)
    if not 0 < level < 1:
        raise ValueError(f"--level is a probability between 0 and 1, such as 0.9, not {level}.")
    if every_column and model is not None:
        raise ValueError("--all fits a model to each column, so it takes no --model. Leave one of them out.")
    if clean_options.limits and log_options.wrap is not None:
        raise ValueError("An angle that wraps has no limits. Leave out --limits or --wrap.")
    if fit_options.order is not None and model is None:
        raise ValueError("clean takes no --order. Fit a state-space model with jaxmhe fit, and give it as --model.")
    if model is None and (every_column or len(log_options.y or ()) > 1):
        state_space.setup_of(None, bound)
        loaded = read_export(log_options, every_column)
        _clean_export(loaded, _settings(loaded, level, clean_options, log_options.log), fit_options, out, plot)
        return

    loaded, stored, log_options = read_log_and_model(log_options, model, fit_options)
    setup = state_space.setup_of(stored, bound)
    if setup is None:
        armax = None if stored is None else armax_model.load(stored, loaded.log)
        loaded = loaded if armax is None else loaded.for_model(armax)
        (settings,) = _settings(loaded, level, clean_options, log_options.log).values()
        sensors = [_clean_one(loaded.log, armax, settings, fit_options)]
    elif clean_options == CleanOptions():
        sensors = _clean_by_smoother(setup, loaded.log, level)
    else:
        raise ValueError(
            "--limits, --sensitivity and the --no- flags do not apply to a state-space model, whose own noise says "
            "what a spike is. For limits on its states, use --bound."
        )

    log = loaded.log
    converted = [
        _in_continuous_units(cleaned, loaded.units.of_sensor(sensor)) for sensor, cleaned in enumerate(sensors)
    ]
    for name, cleaned in zip(log.y_names, converted, strict=True):
        summary = cleaned._report(log.time, report.FLAGS if setup is None else None)
        say(f"{name}:\n{summary}" if len(sensors) > 1 else summary)
    outputs.write_table(_columns(sensors, loaded), out, log.time_name, log.time)
    if plot is not None:
        outputs.save_log_plot(plot, [partial(jaxmhe.plot.cleaned, cleaned) for cleaned in converted], loaded)


def _settings(loaded: LoadedLog, level: float, options: CleanOptions, is_logarithm: bool) -> dict[str, Settings]:
    """For each output, with its limits in the model's units."""
    common = Settings(
        level=level,
        sensitivity=options.sensitivity,
        stuck=not options.no_stuck,
        habits=not options.no_habits,
        fill=not options.no_fill,
    )
    limits = options.limits_of(loaded.log.y_names)
    if is_logarithm:
        limits = {name: (_logarithm(low), _logarithm(high)) for name, (low, high) in limits.items()}
    return {name: common._replace(limits=own) for name, own in limits.items()}


def _logarithm(limit: float) -> float:
    return float(np.log(limit)) if limit > 0 else -np.inf


def _recipe(options: FitOptions) -> Recipe:
    from jaxmhe.cleaning.modelling import Recipe

    periods = checked_periods(options.period or None)
    return Recipe(armax_model.requested_orders(options), options.noise == NoiseFamily.GAUSSIAN, periods)


def _clean_one(log: logs.Log, model: jaxmhe.ARMAX | None, settings: Settings, options: FitOptions) -> jaxmhe.Cleaned:
    measured = measurements(log.y)
    if model is None and len(measured) >= FEWEST and measured.min() < measured.max():
        armax_model.checked_orders([log], options)  # a log that is too short or constant gets no model

    from jaxmhe.cleaning.run import clean_log

    with stages(None) as show:
        cleaned = clean_log(log.y, log.u, _recipe(options) if model is None else model, settings, show)
    if model is None and cleaned.model is not None:
        say(f"No --model was given, so one was fitted:\n  {cleaned.model}")
    return cleaned


def _clean_export(
    loaded: LoadedLog, settings: dict[str, Settings], options: FitOptions, out: Path | None, plot: Path | None
) -> None:
    """Clean each column with a model of its own."""
    from jaxmhe.cleaning.export import CleanedTable, clean_columns

    log = loaded.log
    if len(settings) < len(log.y_names):
        raise ValueError("A column is named twice with --y, or two have the same name. Give each once.")
    results = clean_columns(dict(zip(log.y_names, log.y.T, strict=True)), log.u, _recipe(options), settings)
    converted = {name: _in_continuous_units(cleaned, loaded.units) for name, cleaned in results.items()}
    table = CleanedTable(converted, log._texts)
    say(table._report(report.FLAGS))

    columns = {}
    for (name, cleaned), measured in zip(results.items(), loaded.measured.T, strict=True):
        own = _sensor_columns(cleaned, measured, loaded.units)
        columns |= {f"{field}_{name}": values for field, values in own.items()}
    for name, texts in log._texts.items():
        columns[f"text_{name}" if name in columns else name] = texts
    outputs.write_table(columns, out, log.time_name, log.time)
    if plot is not None:
        outputs.save_export_plot(plot, table, loaded)


def _clean_by_smoother(setup: StateSpaceSetup, log: logs.Log, level: float) -> list[jaxmhe.Cleaned]:
    """Clean each sensor of a state-space model."""
    from jaxmhe.cleaning.sensors import cleaned_sensors, largest_jump

    estimator = setup.mhe(Tuning())
    y = log.y.reshape(len(log.y), -1)
    setup.warn_of_sample_time(log)
    with spinner("Smoothing"):
        smoothed = estimator.smooth(y, log.u, setup.first_state(y, log.u, Tuning()))
    setup.warn_of_estimate(smoothed, log)
    jump = largest_jump(setup.model, log.u, smoothed)
    if jump is not None:
        time = state_space.time_of(log, jump.sample)
        say(f"The largest jump of the process is {jump.size:+.4g} in the state x{jump.state + 1}, at {time}.")
    return cleaned_sensors(setup.model, y, smoothed, level)


def _in_continuous_units(cleaned: jaxmhe.Cleaned, units: OutputUnits) -> jaxmhe.Cleaned:
    return dataclasses.replace(
        cleaned,
        measured=units.to_continuous(cleaned.measured),
        cleaned=units.to_continuous(cleaned.cleaned),
        smoothed=units.to_continuous(cleaned.smoothed),
        lower=units.to_continuous(cleaned.lower),
        upper=units.to_continuous(cleaned.upper),
        _jump_size=units.error(cleaned._jump_size, cleaned.cleaned - cleaned._jump_size),
        _habits=_habits_in_user_units(cleaned._habits, units),
    )


def _habits_in_user_units(habits: Habits | None, units: OutputUnits) -> Habits | None:
    if habits is None or type(units) is OutputUnits:
        return habits
    return habits._replace(rest_levels=units.to_user(habits.rest_levels), resolution=0.0)


def _columns(sensors: list[jaxmhe.Cleaned], loaded: LoadedLog) -> dict[str, np.ndarray]:
    measured = loaded.measured.reshape(len(loaded.measured), -1)
    tables = [
        _sensor_columns(cleaned, measured[:, sensor], loaded.units.of_sensor(sensor))
        for sensor, cleaned in enumerate(sensors)
    ]
    stacked = {name: np.stack([table[name] for table in tables], 1) for name in tables[0]}
    return outputs.by_sensor(stacked, loaded.log.y_names)


def _sensor_columns(cleaned: jaxmhe.Cleaned, measured: np.ndarray, units: OutputUnits) -> dict[str, np.ndarray]:
    def keeping_digits(values: np.ndarray, converted: np.ndarray) -> np.ndarray:
        """A value that is the measurement keeps every digit that the file gave it."""
        return np.where(values == cleaned.measured, measured, converted)

    return {
        "measured": measured,
        "cleaned": keeping_digits(cleaned.cleaned, units.to_user(cleaned.cleaned)),
        "smoothed": units.to_user(cleaned.smoothed),
        "lower": keeping_digits(cleaned.lower, units.bound(cleaned.lower, cleaned.cleaned)),
        "upper": keeping_digits(cleaned.upper, units.bound(cleaned.upper, cleaned.cleaned)),
        "spike": cleaned.spike,
        "jump": cleaned.jump,
    }
