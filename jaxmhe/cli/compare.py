"""`jaxmhe compare`: score every method by its one-step prediction error."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import armax_estimator, armax_model, outputs, state_space
from jaxmhe.cli.console import print_table, say, spinner
from jaxmhe.cli.model_file import read_log_and_model
from jaxmhe.cli.options import FitOptions, LogOptions, Method, Tuning
from jaxmhe.cli.reading import LoadedLog
from jaxmhe.cli.runtime import thread_pool
from jaxmhe.cli.state_space import StateSpaceSetup

_SLOWEST_FIRST = Method.EXACT, Method.FAULT_TOLERANT, Method.INFLUENCE, Method.KALMAN, Method.LEAST_SQUARES
_MIN_SAMPLES = 5  # to learn from, and to score

Errors = dict[str, np.ndarray]  #: by method


class Ranking(NamedTuple):
    """Of the methods, on one output."""

    groups: list[list[str]]  #: those that tie, best first
    scores: dict[str, np.ndarray]  #: in that order
    samples: int

    @property
    def names(self) -> list[str]:
        return [name for group in self.groups for name in group]


def run(
    log_options: LogOptions,
    model: Path | None,
    held_out: float,
    out: Path | None,
    plot: Path | None,
    tuning: Tuning,
    fit_options: FitOptions,
) -> None:
    outputs.check_names({"--out": out, "--plot": plot}, log_options.file, model)
    if not 0 < held_out < 1:
        raise ValueError(f"--held-out is a share between 0 and 1, such as 0.3, not {held_out}.")
    given = read_log_and_model(log_options, model, fit_options)
    loaded, stored, _ = given
    log = loaded.log
    is_measured = np.isfinite(log.y).reshape(len(log.y), -1)
    learning_rows = round(len(is_measured) * (1 - held_out))
    is_scored = is_measured & (np.arange(len(is_measured)) >= learning_rows)[:, None]
    if min(is_scored.sum(0).min(), is_measured[:learning_rows].sum(0).min()) < _MIN_SAMPLES:
        raise ValueError("There are too few rows to learn from or to score. Give a longer log, or another --held-out.")
    if stored is not None:
        say("The scores are held out only if this model was fitted without the scored samples.")

    setup = given.state_space(fit_options, rows=learning_rows)
    if setup is None:
        armax = armax_model.load_or_fit(stored, log, fit_options, learning_rows)
        loaded = loaded.for_model(armax)
        signed = _armax_errors(armax, loaded, tuning, learning_rows)
    else:
        signed = _state_space_errors(setup, log, tuning)
    signed["last value"] = _changes(loaded)

    rankings = []
    for output, name in enumerate(log.y_names):
        errors = {
            method: np.abs(own).reshape(is_scored.shape)[is_scored[:, output], output] for method, own in signed.items()
        }
        rankings.append(_ranking(errors))
        _report(rankings[-1], f" of {name}" if len(log.y_names) > 1 else "", out)
    if out is not None:
        outputs.write_table(_table(rankings, log.y_names), out)
    if plot is not None:
        _save_plot(plot, rankings, log.y_names)


def _armax_errors(model: jaxmhe.ARMAX, loaded: LoadedLog, tuning: Tuning, learning_rows: int) -> Errors:
    from jaxmhe.engine import host

    log, _, units = loaded

    def errors_of(method: Method) -> np.ndarray:
        with host.working():  # as `fit_faults` does, whose program is then traced once
            estimate = _build_estimator(method, model, tuning, log, learning_rows).filter(log.y, log.u)
        return units.error(estimate.residual, estimate.prediction)

    with spinner("Running the methods"), thread_pool() as pool:
        by_method = dict(zip(_SLOWEST_FIRST, pool.map(errors_of, _SLOWEST_FIRST), strict=True))
    return {str(method): by_method[method] for method in Method}


def _state_space_errors(setup: StateSpaceSetup, log: logs.Log, tuning: Tuning) -> Errors:
    estimators = {str(method): setup.estimator_for_log(method, tuning) for method in state_space.METHODS}
    setup.warn_of_sample_time(log)
    with spinner("Running the methods"):
        x0 = setup.first_state(log.y, log.u, tuning)
        return {name: np.asarray(each.filter(log.y, log.u, x0).residual) for name, each in estimators.items()}


def _changes(loaded: LoadedLog) -> np.ndarray:
    """The errors of repeating each output's last value."""
    y = loaded.log.y.reshape(len(loaded.log.y), -1)
    last = pd.DataFrame(y).ffill().shift().to_numpy()
    return np.column_stack(
        [loaded.units.of_sensor(i).error(y[:, i] - last[:, i], last[:, i]) for i in range(y.shape[1])]
    )


def _build_estimator(
    method: Method, model: jaxmhe.ARMAX, tuning: Tuning, log: logs.Log, learning_rows: int
) -> jaxmhe.Estimator:
    if method == Method.LEAST_SQUARES and isinstance(model.noise, jaxmhe.StudentT):
        # This is the influence estimator at ν = ∞, and as such it needs no program of its own.
        noise = jaxmhe.StudentT(np.inf, model.noise.sigma)
        normal_model = jaxmhe.ARMAX(model.a, model.b, model.c, noise, model.y_offset, model.u_offset, model.season)
        return armax_estimator.build(Method.INFLUENCE, normal_model, tuning)
    return armax_estimator.build(method, model, tuning, log, learning_rows)


def _ranking(errors: Errors) -> Ranking:
    groups = _groups(errors)
    ranked = np.array([errors[name] for group in groups for name in group])
    scores = {
        "mean_absolute": ranked.mean(1),
        "median_absolute": np.median(ranked, 1),
        "rms": np.sqrt((ranked**2).mean(1)),
    }
    return Ranking(groups, scores, ranked.shape[1])


def _groups(errors: Errors) -> list[list[str]]:
    """Group the methods that tie, best first. Within a group they keep their usual order."""
    groups: list[list[str]] = []
    for name in sorted(errors, key=lambda name: errors[name].mean()):
        if groups and _ties(errors[name], best=errors[groups[-1][0]]):
            groups[-1].append(name)
        else:
            groups.append([name])
    return [sorted(group, key=list(errors).index) for group in groups]


def _ties(errors: np.ndarray, best: np.ndarray) -> bool:
    """Whether a method is within 1% of the best of a group, or within two standard errors of it."""
    excess = errors - best
    standard_error = excess.std() / len(excess) ** 0.5
    return excess.mean() <= max(2 * standard_error, 0.01 * best.mean())


def _report(ranking: Ranking, of_output: str, out: Path | None) -> None:
    rows: list[list[str]] = []
    for group in ranking.groups:
        place = f"{len(rows) + 1}=" if len(group) > 1 else f"{len(rows) + 1}"
        for name in group:
            index = len(rows)
            rows.append([name, place, *(f"{score[index]:.4g}" for score in ranking.scores.values())])
    if not outputs.is_stdout(out):
        title = f"One-step prediction errors{of_output} on the last {ranking.samples:,} samples, best first"
        print_table(title, ["method", "place", "mean absolute", "median absolute", "root mean square"], rows)
    for group in ranking.groups:
        if len(group) > 1:
            tie = f"{', '.join(group[:-1])} and {group[-1]} tie: this log cannot tell them apart."
            print(tie, file=sys.stderr if outputs.is_stdout(out) else sys.stdout)


def _table(rankings: list[Ranking], output_names: Sequence[str]) -> dict[str, np.ndarray]:
    """A row for each method and output. A single output is not named."""
    tables = [{"method": ranking.names} | ranking.scores for ranking in rankings]
    columns = {heading: np.concatenate([table[heading] for table in tables]) for heading in tables[0]}
    return columns | ({"output": np.repeat(output_names, len(rankings[0].names))} if len(rankings) > 1 else {})


def _save_plot(path: Path, rankings: list[Ranking], output_names: Sequence[str]) -> None:
    from jaxmhe.display.drawing import MAIN

    with outputs.saving_figure(path, 10, 1 + 2.2 * len(rankings)) as figure:
        grid = figure.subplots(len(rankings), 3, sharey="row", squeeze=False)
        for axes, ranking, name in zip(grid, rankings, output_names, strict=True):
            for ax, (heading, score) in zip(axes, ranking.scores.items(), strict=True):
                ax.barh(ranking.names[::-1], score[::-1], color=MAIN)
                ax.set_xlabel(f"{heading.replace('_', ' ')} error")
            axes[1].set_title(f"Held-out prediction of {name}", parse_math=False)
