"""--model: a model file, whose memory of its log stands in for the flags that are not given."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmhe import logs
from jaxmhe.cli import reading, state_space_model
from jaxmhe.cli.console import say
from jaxmhe.cli.options import FitOptions, LogOptions
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.cli.state_space import StateSpaceSetup, fitted_setup, setup_of
from jaxmhe.logs.log import matches_sample_time
from jaxmhe.storage.description import Description, OutputForm, Source, read_description


class LogAndModel(NamedTuple):
    loaded: LoadedLog
    stored: Description | None  #: the model file, if there is one
    options: LogOptions  #: with what the model file remembers

    def state_space(
        self, fit_options: FitOptions, bounds: list[str] | None = None, x0: str | None = None, rows: int | None = None
    ) -> StateSpaceSetup | None:
        """The stored state-space model, or one that is fitted to the first `rows`. None stands for an ARMAX model."""
        setup = setup_of(self.stored, bounds, x0)
        return setup if self.stored is not None else fitted_setup(self.loaded, self.options, fit_options, rows)


def read_log_and_model(
    options: LogOptions, model_path: Path | None, fit_options: FitOptions, scale_columns: list[str] | None = None
) -> LogAndModel:
    """Read a log and any model file, and check that they go together."""
    if model_path is None:
        state_space_model.is_asked_for(options, fit_options)  # it refuses the wrong flags
        return LogAndModel(reading.read_log(options, scale_columns=scale_columns), None, options)
    stored, options = read_model(model_path, options, fit_options)
    if options.resample and options.sample_time is None:
        options = dataclasses.replace(options, sample_time=stored.source.sample_time)
    offset = stored.content.get("y_offset", 0) if stored.source.level is None else stored.source.level
    near = offset if isinstance(offset, int | float) and np.isfinite(offset) else None
    loaded = reading.read_log(options, scale_columns=scale_columns, near=near)
    _check_log(loaded.log, stored.source)
    return LogAndModel(loaded, stored, options)


def read_model(path: Path, options: LogOptions, fit_options: FitOptions) -> tuple[Description, LogOptions]:
    """Read a model file, and complete the options with what it remembers."""
    if fit_options != FitOptions():
        raise ValueError(
            "--na, --nb, --nc, --delay, --order, --period, --noise and --spikes describe a fit. "
            "Leave out them or --model."
        )
    stored = read_description(path)
    options = _with_remembered_columns(options, stored.source)
    if not stored.is_state_space:
        options = _with_remembered_output(options, stored)

    named_outputs = len(options.y or ())
    if max(named_outputs, 1) != stored.outputs:
        order = ", in the order of the rows of its c" if stored.is_state_space else ""
        raise ValueError(
            f"The model has {stored.outputs} output(s), but --y names {named_outputs}. Give one --y for each{order}."
        )
    if stored.is_state_space:
        if options.log:
            raise ValueError("--log is for an ARMAX model. Convert the columns beforehand, and leave it out.")
        options = options.with_periods(stored.content.get("wrap") or ())
        stored = stored._replace(content=stored.content | {"wrap": list(options.periods)})
    named_inputs = len(options.u or ())
    if named_inputs != stored.inputs:
        raise ValueError(
            f"The model has {stored.inputs} input(s), but {named_inputs} are named. Give one --u for each."
        )
    if stored.source.time and not options.time:
        flags = " ".join(f"--time {name}" for name in stored.source.time)
        say(f"The model was fitted with {flags}. Without it, the rows are taken as evenly spaced.")
    return stored, options


def _check_log(log: logs.Log, fitted: Source) -> None:
    _check_order("--y", "outputs", log.y_names, fitted.y)
    _check_order("--u", "inputs", log.u_names, fitted.u)
    if not matches_sample_time(log, fitted.sample_time):
        raise ValueError(
            f"The model is for a sample time of {fitted.sample_time:g}, but this log's is {log.sample_time:g}. "
            "Fit a model to this log, or pass --resample."
        )


def _check_order(flag: str, kind: str, names: tuple[str, ...], fitted_names: tuple[str, ...]) -> None:
    if names != fitted_names and sorted(names) == sorted(fitted_names):
        raise ValueError(
            f"The model takes its {kind} in the order {', '.join(fitted_names)}. Give {flag} in that order."
        )


def _with_remembered_columns(options: LogOptions, fitted: Source) -> LogOptions:
    options = dataclasses.replace(options, u=options.u or list(fitted.u))
    if options.y:  # the log may be of another form, so only the inputs' names carry over
        return options
    options = dataclasses.replace(
        options, y=list(fitted.y), tag=options.tag or list(fitted.tag), value=options.value or fitted.value
    )
    if options.time and tuple(options.time) != fitted.time:
        return options
    return dataclasses.replace(
        options,
        time=list(fitted.time),
        timezone=options.timezone or fitted.timezone,
        resample=options.resample or fitted.resample,
    )


def _with_remembered_output(options: LogOptions, stored: Description) -> LogOptions:
    asked = reading.output_form(options)
    fitted = stored.output
    # A model of the plain output can take an angle. One that was saved from Python does not say what it describes.
    is_from_python = "source" not in stored.content
    if fitted == OutputForm() and (is_from_python or not asked.log):
        return options
    if asked in (OutputForm(), fitted):
        return dataclasses.replace(options, log=fitted.log, wrap=None if fitted.wrap is None else [repr(fitted.wrap)])
    raise ValueError(
        f"The model was fitted {_in_flags(fitted)}, so it cannot be used {_in_flags(asked)}. "
        "Leave that out, or fit it again."
    )


def _in_flags(output: OutputForm) -> str:
    if output.log:
        return "with --log"
    if output.wrap:
        return f"with --wrap {output.wrap:g}"
    return "without --log"
