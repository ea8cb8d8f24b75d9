"""The estimator of a stream, with its start, its units and its health."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import advice, filter_columns, reading, seasons
from jaxmhe.cli.chosen_estimator import ChosenEstimator
from jaxmhe.cli.console import say
from jaxmhe.cli.filter_columns import ExtraColumns
from jaxmhe.cli.health import Monitor
from jaxmhe.cli.options import LogOptions, Tuning
from jaxmhe.cli.state_file import Progress
from jaxmhe.cli.state_space import StateSpaceSetup
from jaxmhe.cli.units import units_of
from jaxmhe.storage.description import Description


class LiveFilter:
    def __init__(
        self,
        chosen: ChosenEstimator,
        stored: Description,
        setup: StateSpaceSetup | None,
        tuning: Tuning,
        options: LogOptions,
        extra: ExtraColumns,
        progress: Progress | None,
    ) -> None:
        model = chosen.estimator.model
        extras = (progress and progress.extras) or {}
        self._chosen = chosen
        self._source = stored.source
        self._setup = setup
        self._tuning = tuning
        self._names = options.y or ["y"]
        self._extra = extra
        self.state = None if progress is None else progress.state
        self._awaits_measurement = extras.get("awaits measurement", setup is None and progress is None)
        self._monitor = Monitor(model, extras.get("monitor"))
        self._units = units_of(reading.output_form(options))
        self._advice = None
        if setup is None:
            self._units = self._units.for_model(model)
            starts_itself = chosen.settled or chosen.is_remembered or progress is not None
            self._advice = advice.StreamAdvice(model, chosen.method, may_start_badly=not starts_itself)
        if extras:
            self._units.restore(extras["units"])

        # This compiles the step before any data arrives.
        _, trial = chosen.estimator.step(self.state or chosen.estimator.init(), math.nan, model.u_offset)
        self.headings = list(self._columns(trial, trial.y, False))
        is_drifting = progress is None and stored.source.level is not None
        self._near = stored.source.level if is_drifting else float(np.ravel(trial.prediction)[0])

    def take(self, row: logs.Row) -> list[object]:
        """Take a sample, and give the cells of its answer."""
        y = self._in_model_units(row.y)
        state = self._first_state(y, row) if self.state is None else self._placed(self.state, row)
        if self._awaits_measurement and not np.isnan(y):
            state = self._settled_if_needed(state, y, row)
            self._awaits_measurement = False
        is_misfit = self._monitor.take(y - self._season_at(state), row)
        self.state, estimate = self._chosen.estimator.step(state, y, row.u, scale=row.scale)
        if self._advice is not None:
            self._advice.take(float(y), estimate, row.scale)  # pyright: ignore[reportArgumentType]
        return [np.asarray(value).item() for value in self._columns(estimate, row.y, is_misfit).values()]

    def extras(self) -> dict[str, Any]:
        return {
            "monitor": self._monitor.memory(),
            "units": self._units.memory(),
            "awaits measurement": self._awaits_measurement,
        }

    def finish(self) -> None:
        if self._advice is not None:
            self._advice.review()

    def _columns(self, estimate: jaxmhe.Estimate, measured: ArrayLike, is_misfit: bool) -> dict[str, ArrayLike]:
        if isinstance(estimate, jaxmhe.StateSpaceEstimate):
            columns = filter_columns.of_state_space(estimate, measured, self._names, self._units, self._extra)
        else:
            columns = filter_columns.of_armax_row(estimate, measured, self._units, self._extra)
            columns = filter_columns.own_last(columns) if self._chosen.is_remembered else columns
        return columns | {"misfit": int(is_misfit)}

    def _in_model_units(self, y: float | np.ndarray) -> float | np.ndarray:
        try:
            return self._units.to_model(np.array([y]), self._near)[0]
        except ValueError as error:
            say(f"{error} It was taken as a gap.")
            return math.nan

    def _first_state(self, y: float | np.ndarray, row: logs.Row) -> jaxmhe.State:
        estimator = self._chosen.estimator
        if self._setup is not None:
            return estimator.init(
                self._setup.first_state(np.array([y]), row.u[None], self._tuning, self._chosen.settled)
            )
        season = estimator.model.season
        return estimator.init(sample=0 if season is None else self._place_in_season(row) % season.length)

    def _settled_if_needed(self, state: jaxmhe.State, y: float | np.ndarray, row: logs.Row) -> jaxmhe.State:
        """Start again from the first measurement, if that is asked for, or a remembered method is far from it."""
        from jaxmhe.estimators import seasonal

        estimator = self._chosen.estimator
        model = estimator.model
        if not self._chosen.settled:
            residual = estimator.step(state, y, row.u)[1].residual
            if not (self._chosen.is_remembered and advice.saturated(model, residual, row.scale).any()):
                return state
            say(advice.STARTS_FAR_AWAY)
        _, sample = seasonal.split(model.season, state)
        return estimator.init(model.settled_state(y - self._season_at(state), row.u), sample=int(sample))

    def _place_in_season(self, row: logs.Row) -> int:
        sample = seasons.sample_at(row._seconds, self._source)
        if sample is None:
            say("Warning: no time stamp places this stream in the season, so it begins where the fitted log did.")
        return sample or 0

    def _placed(self, state: jaxmhe.State, row: logs.Row) -> jaxmhe.State:
        """The season goes by the stamps, since it moves on through an outage that is not filled."""
        from jaxmhe.estimators import seasonal

        season = self._chosen.estimator.model.season
        sample = seasons.sample_at(row._seconds, self._source)
        return state if sample is None else seasonal.joined(season, seasonal.split(season, state)[0], sample)

    def _season_at(self, state: jaxmhe.State) -> float:
        from jaxmhe.estimators import seasonal

        season = self._chosen.estimator.model.season
        return 0.0 if season is None else float(season.at(seasonal.split(season, state)[1]))
