"""`jaxmhe fit`."""

import dataclasses
from pathlib import Path

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import shared
from jaxmhe.cli.options import Data, Structure
from jaxmhe.cli.runtime import say
from jaxmhe.files.description import Source


def run(data: Data, more: list[str] | None, out: Path | None, plot: Path | None, structure: Structure) -> None:
    if str(out) == "-":
        raise ValueError("Standard output carries the report. Give --out the name of a file for the model.")
    shared.check_outputs({"--out": out, "--plot": plot}, data.file, *(more or ()))
    records = _read_all(data, more) if more else [shared.read(data)]
    found, log = shared.fit(records, structure), records[0]
    if out is not None:
        from jaxmhe.files.models import write_model

        write_model(out, found.model, Source(log.y_name, log.u_names, log.time_name, log.sample_time))
    print(found.summary(), flush=True)
    say("Add --out model.json to save the model." if out is None else f"Saved the model to {out}.")
    if plot is not None:
        with shared.picture(plot, 9, 6.5) as figure:
            jaxmhe.plot.diagnostics(found, inputs=log.u_names, axes=figure.subplots(2, 2))


def _read_all(data: Data, more: list[str]) -> list[logs.Log]:
    """Each file is a record of the same process, with a start of its own."""
    files, records = [data.file, *more], []
    if len({Path(file).resolve() for file in files}) < len(files):
        raise ValueError("A file is named twice, which would count its samples twice. Name each once.")
    for file in files:
        try:
            records.append(log := shared.read(dataclasses.replace(data, file=file), f"{file}: "))
        except ValueError as error:
            raise ValueError(error if file in str(error) else f"{file}: {error}") from None
        names, first = ((part.y_name, *part.u_names) for part in (log, records[0]))
        if names != first:
            say(f"{file}: using {', '.join(names)}, where {data.file} has {', '.join(first)}.")
        if not shared.same_pace(log.sample_time, records[0].sample_time):
            raise ValueError(
                f"{file} has a sample time of {log.sample_time:g}, and {data.file} of {records[0].sample_time:g}. "
                "One model needs one sample time: resample, or fit them apart."
            )
    say(f"Fitting {len(records)} records of {', '.join(str(len(log.y)) for log in records)} samples.")
    return records
