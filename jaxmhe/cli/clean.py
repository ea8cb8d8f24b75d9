"""`jaxmhe clean`."""

from __future__ import annotations

import dataclasses
from functools import partial
from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import plants, reading, shared
from jaxmhe.cli.options import Data, Family, Structure, Tuning
from jaxmhe.cli.runtime import say, working
from jaxmhe.cli.units import Units
from jaxmhe.learning import screening


def run(
    data: Data,
    model: Path | None,
    level: float,
    out: Path | None,
    plot: Path | None,
    bound: list[str] | None,
    structure: Structure,
) -> None:
    shared.check_outputs({"--out": out, "--plot": plot}, data.file, model)
    if not 0 < level < 1:
        raise ValueError(f"--level is a probability between 0 and 1, such as 0.9, not {level}.")
    record, stored, _ = reading.read_with_model(data, model, structure)
    if plant := plants.plant_of(stored, bound):
        found = _by_smoother(plant, record.log, level)
    else:
        process = None if stored is None else shared.built(stored)
        record = record if process is None else record.for_model(process)
        found = [_by_armax(process, record.log, level, structure)]
    log, measured, units = record
    shown = [_continuous(one, units) for one in found]
    for name, one in zip(log.y_names, shown, strict=True):
        say(f"{name}:\n" * (len(shown) > 1) + one.summary(log.time))
    tables = [_columns(one, y, units) for one, y in zip(found, measured.reshape(len(measured), -1).T, strict=True)]
    columns = {name: np.stack([table[name] for table in tables], 1) for name in tables[0]}
    shared.write_table(shared.by_sensor(columns, log.y_names), out, log.time_name, log.time)
    if plot is not None:
        shared.record_picture(plot, [partial(jaxmhe.plot.cleaned, one) for one in shown], record)


def _by_armax(process: jaxmhe.ARMAX | None, log: logs.Log, level: float, structure: Structure) -> jaxmhe.Cleaned:
    measured = log.y[np.isfinite(log.y)]
    fitted = process is None and len(measured) >= screening.FEWEST and measured.min() < measured.max()
    asked = [shared.request([log], structure)] if fitted else []

    from jaxmhe.cleaning.run import Recipe, clean_with

    recipe = Recipe(*asked, gaussian=structure.noise == Family.GAUSSIAN)
    found = clean_with(log.y, log.u, recipe if process is None else process, level)
    if process is None and found.model is not None:
        say(f"No --model was given, so one was fitted:\n  {found.model}")
    return found


def _by_smoother(plant: plants.Plant, log: logs.Log, level: float) -> list[jaxmhe.Cleaned]:
    from jaxmhe.cleaning.sensors import cleaned_sensors, largest_jump

    estimator, y = plant.estimator(None, Tuning()), log.y.reshape(len(log.y), -1)
    plants.warn_of_pace(plant, log)
    with working("Smoothing"):
        estimate = estimator.smooth(y, log.u, plant.start(y, log.u, Tuning()))
    plants.warn_of_doubts(estimate, plant, log)
    if jump := largest_jump(plant.model, log.u, estimate):
        when = f"sample {jump.sample}" if log.time is None else log.time.iloc[jump.sample]
        say(f"The largest jump of the process is {jump.size:+.4g} in the state x{jump.state + 1}, at {when}.")
    return cleaned_sensors(plant.model, y, estimate, level)


def _continuous(found: jaxmhe.Cleaned, units: Units) -> jaxmhe.Cleaned:
    values = {
        name: units.continuous(getattr(found, name)) for name in ("measured", "cleaned", "smoothed", "lower", "upper")
    }
    return dataclasses.replace(
        found, **values, _jump_size=units.error(found._jump_size, found.cleaned - found._jump_size)
    )


def _columns(found: jaxmhe.Cleaned, measured: np.ndarray, units: Units) -> dict[str, np.ndarray]:
    """A sound sample keeps every digit that the file gave it."""
    sound = found.cleaned == found.measured
    lower, upper = (
        np.where(end == found.measured, measured, units.bound(end, found.cleaned)) for end in (found.lower, found.upper)
    )
    cleaned, smoothed = np.where(sound, measured, units.outward(found.cleaned)), units.outward(found.smoothed)
    values = {"measured": measured, "cleaned": cleaned, "smoothed": smoothed, "lower": lower, "upper": upper}
    return values | {"spike": found.spike, "jump": found.jump}
