"""`jaxmhe fit`."""

from pathlib import Path

import jaxmhe
from jaxmhe.cli import shared
from jaxmhe.cli.options import Data, Structure
from jaxmhe.cli.runtime import say
from jaxmhe.files.models import Source, write_model


def run(data: Data, out: Path | None, plot: Path | None, structure: Structure) -> None:
    if str(out) == "-":
        raise ValueError("Standard output carries the report. Give --out the name of a file for the model.")
    shared.check_outputs({"--out": out, "--plot": plot}, data.file)
    log = shared.read(data)
    found = shared.fit(log, structure)
    if out is not None:
        write_model(out, found.model, Source(log.y_name, log.u_names, log.time_name, log.sample_time))
    print(found.summary(), flush=True)
    say("Add --out model.json to save the model." if out is None else f"Saved the model to {out}.")
    if plot is not None:
        with shared.picture(plot, 9, 6.5) as figure:
            jaxmhe.plot.diagnostics(found, inputs=log.u_names, axes=figure.subplots(2, 2))
