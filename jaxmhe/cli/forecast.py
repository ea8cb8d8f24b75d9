"""`jaxmhe forecast`."""

from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe import limits, logs
from jaxmhe.cli import shared
from jaxmhe.cli.options import Data, Method, Structure, Tuning
from jaxmhe.cli.runtime import working


def run(
    data: Data,
    model: Path | None,
    method: Method,
    steps: int | None,
    future: str | None,
    hold: bool,
    level: float,
    out: Path | None,
    plot: Path | None,
    tuning: Tuning,
    structure: Structure,
) -> None:
    shared.check_outputs({"--out": out, "--plot": plot}, data.file, model, future)
    steps = None if steps is None else limits.count(steps, "--steps", 1, limits.MAX_FORECAST)
    if not 0 < level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.9, not {level}.")
    log, stored, data = shared.read_with_model(data, model, structure)
    inputs = _future_inputs(log, data, steps, future, hold)
    estimator = shared.estimator(method, shared.model(stored, log, structure), tuning, log)
    with working("Forecasting"):
        found = jaxmhe.forecast(estimator, estimator.catch_up(log.y, log.u), inputs, level=level)
    ahead = np.arange(1, len(inputs) + 1)
    columns = {"ahead": ahead, "forecast": found.y, "lower": found.lower, "upper": found.upper}
    shared.write_table(columns, out, log.time_name, log.future_time(len(inputs)))
    if plot is not None:
        shown, past = max(100, 4 * len(inputs)), log.plot_time()
        interval = (past[-1] - past[0]) / (len(past) - 1) if len(past) > 1 else 1
        time = np.concatenate([past[-shown:], past[-1] + interval * ahead])
        with shared.picture(plot) as figure:
            ax = jaxmhe.plot.forecast(found, log.y[-shown:], time, label=log.y_name, ax=figure.subplots())
            ax.set_xlabel("sample" if log.time is None else "time")


def _future_inputs(log: logs.Log, data: Data, steps: int | None, future: str | None, hold: bool) -> np.ndarray:
    if future is None:
        if log.u_names and not hold:
            raise ValueError(
                f"A forecast needs the future values of {', '.join(log.u_names)}. Give them in a file with --future, "
                "or keep the last values with --hold."
            )
        return np.repeat(log.u[-1:], steps or 20, 0)
    if hold or not log.u_names:
        raise ValueError("--future gives the model's inputs, so it needs a model with inputs, and no --hold.")
    given = shared.dialect(data)
    inputs = logs.read_inputs(
        future, log.u_names, logs.Dialect(decimal=given.decimal, encoding=given.encoding, missing=given.missing)
    )
    if steps is not None and steps > len(inputs):
        raise ValueError(
            f"{future} has {len(inputs)} rows, too few for --steps {steps}. Add rows, or forecast less far."
        )
    return inputs[:steps]
