"""`jaxmhe clean`."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe.cli import reading, shared
from jaxmhe.cli.options import Data, Family, Structure
from jaxmhe.cli.runtime import say
from jaxmhe.cli.units import Units
from jaxmhe.learning import screening


def run(
    data: Data, model: Path | None, level: float, out: Path | None, plot: Path | None, structure: Structure
) -> None:
    shared.check_outputs({"--out": out, "--plot": plot}, data.file, model)
    if not 0 < level < 1:
        raise ValueError(f"--level is a probability between 0 and 1, such as 0.9, not {level}.")
    record, stored, _ = reading.read_with_model(data, model, structure)
    process = None if stored is None else shared.built(stored)
    record = record if process is None else record.for_model(process)
    log = record.log
    measured = log.y[np.isfinite(log.y)]
    fitted = stored is None and len(measured) >= screening.FEWEST and measured.min() < measured.max()
    asked = [shared.request([log], structure)] if fitted else []

    from jaxmhe.cleaning.run import Recipe, clean_with

    recipe = Recipe(*asked, gaussian=structure.noise == Family.GAUSSIAN)
    found = clean_with(log.y, log.u, recipe if process is None else process, level)
    if stored is None and found.model is not None:
        say(f"No --model was given, so one was fitted:\n  {found.model}")
    shown = _continuous(found, record.units)
    say(shown.summary(log.time))
    shared.write_table(_columns(found, record), out, log.time_name, log.time)
    if plot is not None:
        shared.record_picture(plot, jaxmhe.plot.cleaned, shown, record)


def _continuous(found: jaxmhe.Cleaned, units: Units) -> jaxmhe.Cleaned:
    values = {
        name: units.continuous(getattr(found, name)) for name in ("measured", "cleaned", "smoothed", "lower", "upper")
    }
    return dataclasses.replace(
        found, **values, _jump_size=units.error(found._jump_size, found.cleaned - found._jump_size)
    )


def _columns(found: jaxmhe.Cleaned, record: reading.Record) -> dict[str, np.ndarray]:
    """A sound sample keeps every digit that the file gave it."""
    _, measured, units = record
    sound = found.cleaned == found.measured
    lower, upper = (
        np.where(end == found.measured, measured, units.bound(end, found.cleaned)) for end in (found.lower, found.upper)
    )
    cleaned, smoothed = np.where(sound, measured, units.outward(found.cleaned)), units.outward(found.smoothed)
    values = {"measured": measured, "cleaned": cleaned, "smoothed": smoothed, "lower": lower, "upper": upper}
    return values | {"spike": found.spike, "jump": found.jump}
