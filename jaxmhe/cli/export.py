"""`jaxmhe export`: write a model file's estimator as a C header, or for JAX alone."""

from __future__ import annotations

import json
from pathlib import Path

from jaxmhe import logs
from jaxmhe.cli import state_space
from jaxmhe.cli.chosen_estimator import ChosenEstimator
from jaxmhe.cli.console import say
from jaxmhe.cli.options import Method, Tuning
from jaxmhe.storage.description import Description, read_description


def run(
    file: Path | None,
    target: Path | None,
    model: Path | None,
    out: Path | None,
    method: Method | None,
    bound: list[str] | None,
    tuning: Tuning,
) -> None:
    names = [name for name in (model, file, target, out) if name is not None]
    if len(names) != 2:
        raise ValueError("Name the model file and the file to write, as in: jaxmhe export model.json --out tank.h")
    source, path = names
    logs.check_output(path, source)
    stored = read_description(source)
    chosen = ChosenEstimator.of(stored, state_space.setup_of(stored, bound), method, tuning, settled=False)
    if path.suffix.lower() == ".h" and chosen.is_remembered and chosen.method == Method.FAULT_TOLERANT:
        raise ValueError(
            f"{source} remembers the fault-tolerant filter, which has no C form, only the JAX one: export it as "
            f"{path.with_suffix('.jax').name}. For C, give --method influence, which lets a part of each spike through."
        )

    from jaxmhe.deployment.interface import write

    conversions = _conversions(stored)
    write(path, chosen.estimator, [*_columns(stored), *conversions])
    say(" ".join([f"Saved the {chosen.method} estimator to {path}.", *conversions]))


def _columns(stored: Description) -> list[str]:
    def quoted(name: str) -> str:
        return json.dumps(name, ensure_ascii=False)

    source = stored.source
    lines = [f"y is {', '.join(map(quoted, source.y))}."] if source.y else []
    lines += [f"u[{place}] is {quoted(name)}." for place, name in enumerate(source.u)]
    return lines + ([f"The sample time is {source.sample_time:g}."] if source.sample_time else [])


def _conversions(stored: Description) -> list[str]:
    if stored.output.log:
        return ["Give it the logarithm of the output, and take the exponential of its estimate."]
    if stored.output.wrap:
        return [f"Give it the angle unwrapped, so that it counts on past {stored.output.wrap:g}."]
    return []
