"""`jaxmhe filter --follow`: one row out for each row in."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import armax_estimator, armax_model, filter_columns, outputs, reading, seasons
from jaxmhe.cli.console import say
from jaxmhe.cli.filter_columns import ExtraColumns
from jaxmhe.cli.options import LogOptions, Method, Tuning
from jaxmhe.cli.state_space import StateSpaceSetup
from jaxmhe.cli.units import OutputUnits, units_of
from jaxmhe.logs.follow import follow_request
from jaxmhe.logs.output import write_output
from jaxmhe.logs.timing.joining import joined_name
from jaxmhe.storage.atomic import FileBusyError
from jaxmhe.storage.description import Description


class LiveFilter:
    """An estimator and its state, which starts from the first row or from --state, and is saved there."""

    def __init__(
        self,
        stored: Description,
        setup: StateSpaceSetup | None,
        method: Method | None,
        tuning: Tuning,
        settled: bool,
        state_path: Path | None,
    ) -> None:
        if setup is None:
            self.estimator = armax_estimator.build(method or Method.INFLUENCE, armax_model.load(stored), tuning)
        else:
            self.estimator = setup.estimator_for_log(method, tuning)
        self._setup = setup
        self.source = stored.source
        self._tuning = tuning
        self._settled = settled
        self._state_path = state_path
        self._file_was_busy = False
        self._state: jaxmhe.State | None = None
        if state_path is not None and state_path.exists():
            self._state = jaxmhe.load_state(state_path, self.estimator)
        self.is_fresh = self._state is None
        self._has_stepped = False

    def trial_step(self) -> jaxmhe.Estimate:
        """Estimate a gap and keep nothing. That compiles the step before any data arrives."""
        state = self.estimator.init() if self._state is None else self._state
        _, estimate = self.estimator.step(state, math.nan, self.estimator.model.u_offset)
        return estimate

    def step(self, y: float | np.ndarray, row: logs.Row) -> jaxmhe.Estimate:
        """`y` is the row's measurement in the model's units."""
        state = self._first_state(y, row) if self._state is None else self._state
        if not self._has_stepped:
            state = self._placed(state, row)
            self._has_stepped = True
        state, estimate = self.estimator.step(state, y, row.u, scale=row.scale)
        self._state = state
        if self._state_path is not None:
            self._save(self._state_path, state)
        return estimate

    def _first_state(self, y: float | np.ndarray, row: logs.Row) -> jaxmhe.State:
        if self._setup is not None:
            return self.estimator.init(self._setup.first_state(np.array([y]), row.u[None], self._tuning, self._settled))
        model = self.estimator.model
        sample = 0
        if model.season is not None:
            sample = self._place_in_season(row) % model.season.length
            y = y - float(model.season.at(sample))
        x0 = model.settled_state(y, row.u) if self._settled and not np.isnan(y) else None
        return self.estimator.init(x0, sample=sample)

    def _placed(self, state: jaxmhe.State, row: logs.Row) -> jaxmhe.State:
        """The season has moved on while a saved state lay still."""
        from jaxmhe.estimators import seasonal

        season = self.estimator.model.season
        sample = seasons.sample_at(row._seconds, self.source)
        return state if sample is None else seasonal.joined(season, seasonal.split(season, state)[0], sample)

    def _place_in_season(self, row: logs.Row) -> int:
        sample = seasons.sample_at(row._seconds, self.source)
        if sample is None:
            say("Warning: no time stamp places this stream in the season, so it begins where the fitted log did.")
        return sample or 0

    def _save(self, path: Path, state: jaxmhe.State) -> None:
        """A program that holds the file open must not stop a live filter."""
        try:
            jaxmhe.save_state(path, self.estimator, state)
            self._file_was_busy = False
        except FileBusyError as error:
            if not self._file_was_busy:
                say(f"Warning: {error} The filter carries on, and tries again at each row.")
            self._file_was_busy = True


def check_stream_flags(options: LogOptions) -> None:
    """Refuse the flags that reorder or merge rows. Of a repeated stamp, a stream keeps the first."""
    dialect = reading.dialect(options)
    dialect.idle_without(options.time, strict=True)
    if dialect.resample:
        raise ValueError(
            "--follow cannot resample, which --resample or the model asks for. Name an even stream's --time."
        )
    refused = ["sort", "sheet"]
    if options.duplicates != "first":
        refused.append("duplicates")
    dialect.idle(refused, "with --follow", strict=True)


def follow_stream(
    live: LiveFilter,
    options: LogOptions,
    sample_time: float | None,
    scale_columns: list[str] | None,
    extra: ExtraColumns,
) -> None:
    """Write the header, and then answer each row as it arrives."""
    request = reading.columns(options, scale_columns)
    trial = live.trial_step()
    units = units_of(reading.output_form(options))
    if live.estimator.model.is_innovation_form:
        units = units.for_model(live.estimator.model)
    first_prediction = float(np.ravel(trial.prediction)[0])
    if live.is_fresh and live.source.level is not None:
        first_prediction = live.source.level

    def columns_of(estimate: jaxmhe.Estimate, measured: ArrayLike) -> dict[str, ArrayLike]:
        if isinstance(estimate, jaxmhe.StateSpaceEstimate):
            return filter_columns.of_state_space(estimate, measured, options.y or ["y"], units, extra)
        return filter_columns.of_armax_row(estimate, measured, units, extra)

    header = list(columns_of(trial, trial.y))
    if options.time:
        header.insert(0, outputs.time_heading(joined_name(options.time), header))
    _write_row(header)

    with nullcontext(sys.stdin.buffer) if options.file == "-" else Path(options.file).open("rb") as stream:
        for row in follow_request(stream, request, reading.dialect(options), sample_time):
            if row.note:
                say(row.note)
            if row.skipped:
                continue
            y = _to_model_or_gap(row.y, units, first_prediction)
            estimate = live.step(y, row)
            cells = [np.asarray(value).item() for value in columns_of(estimate, row.y).values()]
            _write_row([row.time, *cells] if options.time else cells)


def _write_row(cells: Sequence[object]) -> None:
    write_output([f"{logs.format_row(cells)}\n".encode(errors="replace")])


def _to_model_or_gap(y: float | np.ndarray, units: OutputUnits, near: float) -> float | np.ndarray:
    try:
        return units.to_model(np.array([y]), near)[0]
    except ValueError as error:
        say(f"{error} It was taken as a gap.")
        return math.nan
