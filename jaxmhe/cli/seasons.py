"""Where in a model's season a log begins, by its time stamps."""

from __future__ import annotations

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.storage.description import Source


def start_of(log: logs.Log) -> float | None:
    """The time of a log's first sample, if a later time tells how many samples lie between."""
    grid = log._grid
    if grid is None or (grid.calendar is not None and grid.calendar.unit == "weekday"):
        return None
    return float(grid.scale.to_seconds(grid.ticks[:1])[0])


def sample_at(time: float | None, fitted: Source) -> int | None:
    """Count the samples from the fitted log's first to this time."""
    if time is None or fitted.start is None or fitted.sample_time is None:
        return None
    samples = (time - fitted.start) / fitted.sample_time
    return round(samples) if abs(samples) < 2**53 else None


def aligned(model: jaxmhe.ARMAX, fitted: Source, log: logs.Log) -> jaxmhe.ARMAX:
    """Turn the season so that its sample 0 is this log's."""
    from jaxmhe.models.seasons import with_season

    first = sample_at(start_of(log), fitted)
    if model.season is None or first is None:
        return model
    profiles = [np.roll(profile, -first) for profile in map(np.asarray, model.season.profiles)]
    return with_season(model, jaxmhe.Season(profiles))
