"""`jaxmhe clean`."""

from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe.cli import shared
from jaxmhe.cli.options import Data, Family, Structure
from jaxmhe.cli.runtime import say
from jaxmhe.learning import screening

_COLUMNS = ("measured", "cleaned", "smoothed", "lower", "upper", "spike", "jump")


def run(
    data: Data, model: Path | None, level: float, out: Path | None, plot: Path | None, structure: Structure
) -> None:
    shared.check_outputs({"--out": out, "--plot": plot}, data.file, model)
    if not 0 < level < 1:
        raise ValueError(f"--level is a probability between 0 and 1, such as 0.9, not {level}.")
    log, stored, _ = shared.read_with_model(data, model, structure)
    measured = log.y[np.isfinite(log.y)]
    fitted = stored is None and len(measured) >= screening.FEWEST and measured.min() < measured.max()
    asked = [shared.request([log], structure)] if fitted else []

    from jaxmhe.cleaning.run import Recipe, clean_with

    recipe = Recipe(*asked, gaussian=structure.noise == Family.GAUSSIAN)
    found = clean_with(log.y, log.u, recipe if stored is None else shared.built(stored), level)
    if stored is None and found.model is not None:
        say(f"No --model was given, so one was fitted:\n  {found.model}")
    say(found.summary(log.time))
    shared.write_table({name: getattr(found, name) for name in _COLUMNS}, out, log.time_name, log.time)
    if plot is not None:
        shared.record_picture(plot, jaxmhe.plot.cleaned, found, log)
