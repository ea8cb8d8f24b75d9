"""`jaxmhe fit`: fit a model to one log or several."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import advice, armax_model, fitting, outputs, reading, remembered, seasons, state_space_model
from jaxmhe.cli.console import say
from jaxmhe.cli.options import FitOptions, LogOptions
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.display.printing import printable
from jaxmhe.logs.log import matches_sample_time
from jaxmhe.screening.marks import hiding
from jaxmhe.storage.description import OutputForm

_FEW_SPIKES = 3


def run(
    log_options: LogOptions, more: list[str] | None, out: Path | None, plot: Path | None, fit_options: FitOptions
) -> None:
    if outputs.is_stdout(out):
        raise ValueError("Standard output carries the report. Give --out the name of a file for the model.")
    outputs.check_names({"--out": out, "--plot": plot}, log_options.file, *(more or ()))
    is_state_space = state_space_model.is_asked_for(log_options, fit_options)
    loaded = _read_records(log_options, more) if more else [reading.read_log(log_options)]
    records = [record.log for record in loaded]
    first = records[0]
    if is_state_space:
        result = state_space_model.fit(records, log_options.periods, fit_options)
    else:
        result = armax_model.fit(records if fit_options.spikes else _without_spikes(records), fit_options)

    if out is not None:
        _save(out, result.model, records, log_options)
    if log_options.log:
        print(f"In this report, y is the logarithm of {first.y_name!r}.")
    elif log_options.wrap and not is_state_space:
        print(f"In this report, y is the unwrapped {first.y_name!r}.")
    if first.u_names and first._grid is not None and first._grid.scale.kind == "number":
        print(printable(f"Times are in the unit of {first.time_name!r}."))
    print(result.summary(**fitting.labels_of(first, log_options.sample_time)._asdict()), flush=True)
    say("Add --out model.json to save the model." if out is None else f"Saved the model to {out}.")
    if plot is not None and is_state_space:
        check = jaxmhe.validate(result.model, first.y, first.u, None if first.u_names else 1)
        plots = [partial(jaxmhe.plot.validation, check, output=output) for output in range(len(first.y_names))]
        outputs.save_log_plot(plot, plots, loaded[0])
    elif plot is not None:
        with outputs.saving_figure(plot, 9, 6.5) as figure:
            jaxmhe.plot.diagnostics(result, inputs=first.u_names, axes=figure.subplots(2, 2))


def _save(path: Path, model: jaxmhe.ARMAX | jaxmhe.StateSpace, records: list[logs.Log], options: LogOptions) -> None:
    from jaxmhe.storage.models import write_model

    source = reading.source(options, records[0])
    if model.season is not None:  # it begins with the record that has most measurements
        source = source._replace(start=seasons.start_of(max(records, key=lambda log: np.isfinite(log.y).sum())))
    if model.is_innovation_form and (period := options.periods[0]):
        level = float(np.nanmedian(records[0].y))
        source = source._replace(level=level if abs(level - float(model.y_offset)) > period else None)
    if not isinstance(model, jaxmhe.ARMAX):
        write_model(path, model, source, OutputForm())
        return
    spikiest = max(records, key=lambda log: advice.screen_spikes(log.y).sum())
    entry = remembered.entry_for(model, spikiest, bool(advice.screen_spikes(spikiest.y).any()))
    write_model(path, model, source, reading.output_form(options), entry)


def _without_spikes(records: list[logs.Log]) -> list[logs.Log]:
    """Heavy-tailed noise has a plain spike now and then, and the fit needs those to learn its tails."""
    marks = [advice.screen_spikes(log.y) for log in records]
    count = sum(own.sum() for own in marks)
    if count < max(_FEW_SPIKES, advice.BIASING_SPIKE_RATE * sum(map(len, marks))):
        return records
    say(f"{count:,} plain spikes are left out of the fit.")
    return [dataclasses.replace(log, y=hiding(log.y, own)) for log, own in zip(records, marks, strict=True)]


def _read_records(options: LogOptions, further_files: list[str]) -> list[LoadedLog]:
    """Read several files, each a record of the same process with a start of its own."""
    files = [options.file, *further_files]
    if len({Path(file).resolve() for file in files}) < len(files):
        raise ValueError("A file is named twice, which would count its samples twice. Name each once.")
    reading.dialect(options).idle_without(options.time, strict=True)

    records = [_read_record(options, near=None)]
    first = records[0].log
    sample_time = first.sample_time if options.resample else options.sample_time
    for file in further_files:
        own_options = dataclasses.replace(options, file=file, sample_time=sample_time)
        records.append(_read_record(own_options, near=float(np.nanmedian(first.y))))
        _compare_records(file, records[-1].log, options.file, first)
    say(f"Fitting {len(records)} records of {', '.join(str(len(record.measured)) for record in records)} samples.")
    return records


def _read_record(options: LogOptions, near: float | None) -> LoadedLog:
    """Read one of the files. A failure names it."""
    try:
        return reading.read_log(options, near=near, one_of_several=True)
    except ValueError as error:
        message = str(error)
        raise ValueError(message if options.file in message else f"{options.file}: {message}") from None


def _compare_records(file: str, record: logs.Log, first_file: str, first: logs.Log) -> None:
    names = (*record.y_names, *record.u_names)
    first_names = (*first.y_names, *first.u_names)
    if names != first_names:
        say(f"{file}: using {', '.join(names)}, where {first_file} has {', '.join(first_names)}.")
    if not matches_sample_time(record, first.sample_time):
        raise ValueError(
            f"{file} has a sample time of {record.sample_time:g}, and {first_file} of {first.sample_time:g}. "
            "One model needs one sample time: pass --resample, or fit them apart."
        )
