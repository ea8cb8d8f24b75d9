"""From the flags to a log, as the model sees it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli.console import say, spinner
from jaxmhe.cli.options import LogOptions
from jaxmhe.cli.units import OutputUnits, units_of
from jaxmhe.logs.columns import ColumnRequest, request_columns
from jaxmhe.logs.log import read_request
from jaxmhe.storage.description import OutputForm, Source

_ONE_ANGLE = "--wrap is for one output that is an angle. Name that one with --y."


class LoadedLog(NamedTuple):
    log: logs.Log  #: with its output in the model's units
    measured: np.ndarray  #: the output as the file has it
    units: OutputUnits

    def for_model(self, model: jaxmhe.ARMAX) -> LoadedLog:
        """This log, converted again if the model needs its output in another form."""
        units = self.units.for_model(model, self.measured)
        if units is self.units:
            return self
        return LoadedLog(dataclasses.replace(self.log, y=units.to_model(self.measured)), self.measured, units)


def read_log(
    options: LogOptions,
    *,
    scale_columns: Sequence[str] | None = None,
    near: float | None = None,
    one_of_several: bool = False,
) -> LoadedLog:
    """Read the file, and pass the reader's notes on to the user.

    Args:
        options: Which file and columns to read, and how.
        scale_columns: Those of each sample's factor on σ: one for all outputs, or one for each.
        near: An angle is unwrapped to lie near this.
        one_of_several: If so, the notes name the file, and a flag need not apply to it.
    """
    with spinner("Reading"):
        log = read_request(options.file, columns(options, scale_columns), dialect(options), strict=not one_of_several)
    for note in log.notes:
        say(f"{options.file}: {note}" if one_of_several else note)
    units = units_of(output_form(options))
    return LoadedLog(dataclasses.replace(log, y=units.to_model(log.y, near)), log.y, units)


def read_export(options: LogOptions, every_column: bool) -> LoadedLog:
    """Read several outputs that need no model in common, and pass the reader's notes on to the user.

    `log.y` has the shape (time, outputs). An output that is text is not in it, but in `log._texts`.

    Args:
        options: Which file and columns to read, and how.
        every_column: Whether the outputs are all columns, or all tags, that have no other role.
    """
    if every_column and options.y:
        raise ValueError("--all takes every column, so it takes no --y. Leave one of them out.")
    if options.wrap is not None and len(options.y or ()) > 1:
        raise ValueError(_ONE_ANGLE)
    request = dataclasses.replace(columns(options), passes_text=True, every_column=every_column)
    with spinner("Reading"):
        log = read_request(options.file, request, dialect(options), strict=True)
    for note in log.notes:
        say(note)
    if options.wrap is not None and len(log.y_names) > 1:
        raise ValueError(_ONE_ANGLE)

    units = units_of(output_form(options))
    y = np.empty_like(log.y)
    for position, name in enumerate(log.y_names):
        try:
            y[:, position] = units.to_model(log.y[:, position])
        except ValueError as error:
            raise ValueError(f"Column {name!r}: {error}") from None
    return LoadedLog(dataclasses.replace(log, y=y), log.y, units)


def dialect(options: LogOptions) -> logs.Dialect:
    settings = {field.name: getattr(options, field.name) for field in dataclasses.fields(logs.Dialect)}
    settings["missing"] = tuple(options.missing or ())
    settings["wrap"] = output_form(options).wrap
    return logs.Dialect(**settings)


def columns(options: LogOptions, scale_columns: Sequence[str] | None = None) -> ColumnRequest:
    return request_columns(options.y, options.u or (), options.time, scale_columns, options.tag, options.value)


def output_form(options: LogOptions) -> OutputForm:
    """What --log and --wrap say of the output."""
    periods = options.periods
    is_plain = all(period is None for period in periods)
    return OutputForm(options.log, periods[0] if is_plain or len(periods) == 1 else periods)


def source(options: LogOptions, log: logs.Log) -> Source:
    """What a model that is fitted to this log remembers of how it was read."""
    names = log._columns
    assert names is not None
    return Source(
        y=log.y_names,
        u=log.u_names,
        time=names.time,
        sample_time=log.sample_time,
        timezone=options.timezone,
        resample=options.resample,
        tag=names.tag,
        value=names.value,
    )
