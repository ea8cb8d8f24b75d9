"""`jaxmhe filter --follow`: one row out for each row in."""

from __future__ import annotations

import dataclasses
import math
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import shared
from jaxmhe.cli.options import Data
from jaxmhe.cli.runtime import say


def follow_stream(
    estimator: jaxmhe.Estimator,
    data: Data,
    sample_time: float | None,
    states: bool,
    settled: bool,
    saved: Path | None,
    scale: str | None,
    std: bool,
) -> None:
    dialect = dataclasses.replace(
        shared.dialect(data), sample_time=data.sample_time or (sample_time if data.time else None)
    )
    state = jaxmhe.load_state(saved, estimator) if saved is not None and saved.exists() else None
    # A first step, thrown away, compiles the code before data arrives and shows which columns there will be.
    _, example = estimator.step(estimator.init(), 0.0, estimator.model.u_offset)
    names = [field.name for field in dataclasses.fields(example) if field.name not in ("x", "y", "log_density", "std")]
    names = [name for name in names if name != "converged" or isinstance(example, jaxmhe.ExactEstimate)]
    header = ["measured", "estimate", *names, *(f"x{i + 1}" for i in range(estimator.model.order) if states)]
    header += ["std"] * std
    print(logs.format_row(([shared.time_heading(data.time, header)] if data.time else []) + header), flush=True)

    with nullcontext(sys.stdin.buffer) if data.file == "-" else Path(data.file).open("rb") as stream:
        for row in logs.follow_rows(stream, data.y, data.u or (), data.time, dialect, scale=scale):
            if row.note:
                say(row.note)
            if row.skipped:
                continue
            if state is None:
                start = settled and not math.isnan(row.y)
                state = estimator.init(estimator.model.settled_state(row.y, row.u) if start else None)
            state, estimate = estimator.step(state, row.y, row.u, scale=row.scale)
            if saved is not None:
                jaxmhe.save_state(saved, estimator, state)
            values = [row.y, estimate.y, *(getattr(estimate, name) for name in names), *(estimate.x if states else ())]
            values += [estimate.std] * std
            print(
                logs.format_row(([row.time] if data.time else []) + [np.asarray(v).item() for v in values]), flush=True
            )
