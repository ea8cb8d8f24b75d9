"""`jaxmhe validate`: compare a log with what a model makes of its inputs."""

from __future__ import annotations

import dataclasses
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import jaxmhe
from jaxmhe.arguments import limits
from jaxmhe.cli import armax_model, fitting, outputs, state_space
from jaxmhe.cli.console import print_table, say, spinner
from jaxmhe.cli.model_file import read_log_and_model
from jaxmhe.cli.options import FitOptions, LogOptions
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.display.printing import printable

if TYPE_CHECKING:
    from jaxmhe.learning.reports import Labels

_LONG_LAG = 2000  # samples; a shorter one is no integrator, however short the log


def run(
    log_options: LogOptions,
    model: Path | None,
    ahead: int | None,
    out: Path | None,
    plot: Path | None,
    response: Path | None,
) -> None:
    if model is None:
        raise ValueError("validate needs a --model. Make one with jaxmhe fit, best from another log than this.")
    outputs.check_names({"--out": out, "--plot": plot, "--response": response}, log_options.file, model)
    if ahead is not None:
        limits.count(ahead, "--ahead", 1, limits.MAX_FORECAST)
    loaded, stored, log_options = read_log_and_model(log_options, model, FitOptions())
    assert stored is not None
    if response is not None and not stored.inputs:
        raise ValueError("--response shows the answer to each input, and this model has none.")
    setup = state_space.setup_of(stored, None)
    if setup is None:
        subject = armax_model.load(stored, loaded.log)
        loaded = loaded.for_model(subject)
    else:
        subject = setup.model
        setup.warn_of_sample_time(loaded.log)

    with spinner("Running the model"):
        check = jaxmhe.validate(subject, loaded.log.y, loaded.log.u, ahead)
    shown = _in_continuous_units(check, loaded)
    labels = fitting.labels_of(loaded.log, log_options.sample_time)

    if out is not None:
        values = {"measured": loaded.measured, "predicted": loaded.units.to_user(check.predicted), "error": shown.error}
        outputs.write_table(outputs.by_sensor(values, loaded.log.y_names), out, loaded.log.time_name, loaded.log.time)
    if plot is not None:
        plots = [partial(jaxmhe.plot.validation, shown, output=output) for output in range(stored.outputs)]
        outputs.save_log_plot(plot, plots, loaded)
    if response is not None:
        paths = stored.outputs * stored.inputs
        with outputs.saving_figure(response, 11, 0.6 + 2.2 * paths) as figure:
            jaxmhe.plot.response(subject, **labels._asdict(), axes=figure.subplots(paths, 3))
    _report(subject, shown, labels, to_stderr=outputs.is_stdout(out))


def _in_continuous_units(check: jaxmhe.Validation, loaded: LoadedLog) -> jaxmhe.Validation:
    units = loaded.units
    return dataclasses.replace(
        check,
        measured=units.to_continuous(check.measured),
        predicted=units.to_continuous(check.predicted),
        error=units.error(check.error, check.predicted),
    )


def _report(model: jaxmhe.ARMAX | jaxmhe.StateSpace, check: jaxmhe.Validation, labels: Labels, to_stderr: bool) -> None:
    from jaxmhe.learning import reports
    from jaxmhe.learning.validation import spikes_in

    names = labels.outputs or ()
    samples = len(check.measured)
    fits = np.atleast_1d(check.fit)
    rows = [[name, f"{fit:.1f}", f"{rms:.4g}"] for name, fit, rms in zip(names, fits, np.ravel(check.rms), strict=True)]
    kind = "A free run" if check.ahead is None else f"Predictions {check.ahead:,} sample(s) ahead"
    with redirect_stdout(sys.stderr if to_stderr else sys.stdout):
        title = f"{kind}, over {samples:,} samples (a fit of 100% is exact, and 0% is the mean)"
        print_table(title, ["output", "fit, %", "RMS error"], rows)
        lines = reports.response_lines(model, labels, max(samples, _LONG_LAG))
        print(printable("\n".join(lines)), flush=True)

    spikes = spikes_in(check)
    counts = np.ravel(spikes.marks.sum(0))
    for j in np.flatnonzero(spikes.spoil_fit):
        say(
            f"{names[int(j)]!r} has {counts[j]:,} plain spike(s). Without them its fit is {spikes.fit_without[j]:.1f}%."
        )
    if check.ahead is None and not model.inputs:
        say("Without inputs, a free run only returns to the mean and any season. Try --ahead 1, or further.")
    for problem in reports.instability(model, samples):
        say(f"Warning: {problem}")
