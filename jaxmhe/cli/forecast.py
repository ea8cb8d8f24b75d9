"""`jaxmhe forecast`: forecast the samples after a log, with intervals."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmhe
from jaxmhe import logs
from jaxmhe.arguments import limits
from jaxmhe.cli import armax_estimator, armax_model, outputs, reading
from jaxmhe.cli.console import say, spinner
from jaxmhe.cli.model_file import read_log_and_model
from jaxmhe.cli.options import FitOptions, LogOptions, Method, Tuning
from jaxmhe.cli.units import OutputUnits
from jaxmhe.screening.marks import hiding
from jaxmhe.screening.spikes import plain_spikes

_DEFAULT_STEPS = 20
_MIN_PLOTTED_PAST = 100  # samples


def run(
    log_options: LogOptions,
    model: Path | None,
    method: Method | None,
    steps: int | None,
    future: str | None,
    hold: bool,
    level: float,
    out: Path | None,
    plot: Path | None,
    bound: list[str] | None,
    x0: str | None,
    tuning: Tuning,
    fit_options: FitOptions,
) -> None:
    outputs.check_names({"--out": out, "--plot": plot}, log_options.file, model, future)
    if steps is not None:
        limits.count(steps, "--steps", 1, limits.MAX_FORECAST)
    if not 0 < level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.9, not {level}.")
    given = read_log_and_model(log_options, model, fit_options)
    loaded, stored, log_options = given
    inputs = _future_inputs(loaded.log, log_options, steps, future, hold)

    setup = given.state_space(fit_options, bound, x0)
    if setup is not None:
        estimator = setup.estimator_for_log(method, tuning)
        first_state = setup.first_state(loaded.log.y, loaded.log.u, tuning)
        setup.warn_of_sample_time(loaded.log)
    else:
        armax = armax_model.load_or_fit(stored, loaded.log, fit_options)
        loaded = loaded.for_model(armax)
        estimator = armax_estimator.build(method or Method.KALMAN, armax, tuning, loaded.log)
        first_state = None
    log, _, units = loaded
    with spinner("Forecasting"):
        forecast = jaxmhe.forecast(estimator, estimator.catch_up(log.y, log.u, first_state), inputs, level=level)

    _write_table(forecast, log, units, out)
    if setup is None:
        _warn_of_width(forecast, estimator, log, log_options, units)
        _warn_of_sign(forecast, log, log_options)
    if plot is not None:
        if setup is not None:
            log = dataclasses.replace(log, y=setup.in_same_turn(log.y, forecast.y[0]))
        _save_plot(plot, forecast, log, units)


def _future_inputs(log: logs.Log, options: LogOptions, steps: int | None, future: str | None, hold: bool) -> np.ndarray:
    """The inputs, with a row for each step of the forecast."""
    if future is None:
        if log.u_names and not hold:
            raise ValueError(
                f"A forecast needs the future values of {', '.join(log.u_names)}. Give them in a file with --future, "
                "or keep the last values with --hold."
            )
        return np.repeat(log.u[-1:], steps or _DEFAULT_STEPS, 0)
    if hold or not log.u_names:
        raise ValueError("--future gives the model's inputs, so it needs a model with inputs, and no --hold.")
    inputs = _read_inputs(future, log.u_names, options)
    if steps is not None and steps > len(inputs):
        raise ValueError(
            f"{future} has {len(inputs)} rows, too few for --steps {steps}. Add rows, or forecast less far."
        )
    return inputs[:steps]


def _read_inputs(file: str, names: tuple[str, ...], options: LogOptions) -> np.ndarray:
    """Read a table of inputs. If the log is a long table, with a row for each value, this may be one too."""
    log_dialect = reading.dialect(options)
    dialect = logs.Dialect(decimal=log_dialect.decimal, encoding=log_dialect.encoding, missing=log_dialect.missing)
    try:
        return logs.read_inputs(file, names, dialect)
    except ValueError:
        if not options.tag:
            raise
    # A long table is read as a log, with the first input as its output.
    table = logs.read_log(file, names[0], names[1:], None, dialect, tag=options.tag, value=options.value)
    first_input = pd.Series(table.y).ffill().bfill()
    return np.column_stack([first_input, table.u])


def _write_table(forecast: jaxmhe.Forecast, log: logs.Log, units: OutputUnits, out: Path | None) -> None:
    steps = len(forecast.y)
    values = {
        "forecast": units.to_user(forecast.y),
        "lower": units.bound(forecast.lower, forecast.y),
        "upper": units.bound(forecast.upper, forecast.y),
    }
    columns = {"ahead": np.arange(1, steps + 1)} | outputs.by_sensor(values, log.y_names)
    outputs.write_table(columns, out, log.time_name, log.future_time(steps))


def _warn_of_width(
    forecast: jaxmhe.Forecast, estimator: jaxmhe.Estimator, log: logs.Log, options: LogOptions, units: OutputUnits
) -> None:
    """Warn if the last interval is far from the errors that the same forecast would have made within the log."""
    from jaxmhe.forecasting.hindsight import width_mismatch

    y = log.y
    if isinstance(estimator, jaxmhe.FaultTolerantFilter):
        y = hiding(y, plain_spikes(y))
    steps = len(forecast.y)
    level = float(forecast.level)
    half_width = float(forecast.upper[-1]) - float(forecast.y[-1])
    mismatch = width_mismatch(estimator.model, y, log.u, steps, level, half_width)
    if mismatch is None:
        return

    def in_words(half_width: float) -> str:
        if options.log:
            return f"a factor of {float(units.to_continuous(half_width)):.3g}"
        return f"±{half_width:.3g}"

    verdict = "wide" if half_width > mismatch.half_width else "narrow"
    evidence = "changes" if mismatch.is_of_changes else "errors"
    say(
        f"Warning: the interval is far too {verdict} for this log. {steps:,} step(s) ahead it is "
        f"{in_words(half_width)}, but {100 * level:g}% of the log's own {evidence} over that distance are within "
        f"{in_words(mismatch.half_width)}. Try other orders, --noise, or fewer --steps."
    )


def _warn_of_sign(forecast: jaxmhe.Forecast, log: logs.Log, options: LogOptions) -> None:
    if options.log or options.wrap:
        return
    spans_a_decade_above_zero = 0 < 10 * np.nanmin(log.y) < np.nanmax(log.y)
    if spans_a_decade_above_zero and float(forecast.lower[-1]) < 0:
        say("The log is positive, and the interval reaches below 0. If the output cannot, pass --log.")


def _save_plot(path: Path, forecast: jaxmhe.Forecast, log: logs.Log, units: OutputUnits) -> None:
    steps = len(forecast.y)
    past_steps = max(_MIN_PLOTTED_PAST, 4 * steps)
    past = units.to_continuous(log.y[-past_steps:])
    time = log.plot_time(steps)[-past_steps - steps :]
    forecast = dataclasses.replace(
        forecast,
        y=units.to_continuous(forecast.y),
        lower=units.to_continuous(forecast.lower),
        upper=units.to_continuous(forecast.upper),
    )
    with outputs.saving_figure(path, 10, 2 + 2.5 * len(log.y_names)) as figure:
        axes = figure.subplots(len(log.y_names), sharex=True, squeeze=False)[:, 0]
        for output, (ax, name) in enumerate(zip(axes, log.y_names, strict=True)):
            jaxmhe.plot.forecast(forecast, past, time, label=name, ax=ax, output=output)
            ax.set_xlabel("")
            units.of_sensor(output).format_axis(ax)
        axes[-1].set_xlabel("sample" if log.time is None else "time")
