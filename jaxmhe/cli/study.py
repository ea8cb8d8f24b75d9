"""`jaxmhe study`: a Monte Carlo study of the estimators on a model's simulated data."""

from __future__ import annotations

import dataclasses
import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxmhe
from jaxmhe.arguments import limits
from jaxmhe.cli import armax_estimator, armax_model, outputs, state_space, study_report, sweeps
from jaxmhe.cli.options import Method, Tuning, require_rate, require_variance
from jaxmhe.cli.state_space import StateSpaceSetup
from jaxmhe.storage.description import read_description

if TYPE_CHECKING:
    from jaxmhe.models.protocol import Model

_ARMAX_METHODS = Method.INFLUENCE, Method.EXACT, Method.LEAST_SQUARES, Method.KALMAN


def run(
    file: Path | None,
    model: Path | None,
    method: list[Method] | None,
    runs: int,
    steps: int,
    seed: int,
    outlier: list[str] | None,
    x0_variance: float | None,
    gap_rate: float,
    sweep: str | None,
    block_size: int | None,
    checkpoint: Path | None,
    distributed: bool,
    out: Path | None,
    plot: Path | None,
    bound: list[str] | None,
    x0: str | None,
    tuning: Tuning,
) -> None:
    path = file or model
    if path is None or (file and model):
        raise ValueError("Name one model file, as in: jaxmhe study model.json. jaxmhe fit makes one.")
    check_names = partial(outputs.check_names, {"--out": out, "--plot": plot, "--checkpoint": checkpoint}, path)
    if not distributed:  # in a job, only the first process need have the folders
        check_names()
    limits.count(runs, "--runs", 1, limits.MAX_RUNS)
    limits.count(steps, "--steps", 1, limits.MAX_STEPS)
    limits.count(seed, "--seed", 0, 2**64 - 1)
    if block_size is not None:
        limits.count(block_size, "--block-size")
    require_rate(gap_rate, "--gap-rate")
    require_variance(x0_variance, "--x0-variance")
    outliers = dict(_parse_outlier(text, steps) for text in outlier or ())
    stored = read_description(path)
    setting = None if sweep is None else sweeps.parse(sweep, tuning)

    import jax

    if distributed:
        _join_job(check_names)
    setup = state_space.setup_of(stored, bound, x0)
    true_model = armax_model.load(stored) if setup is None else setup.model
    default_methods = _ARMAX_METHODS if setup is None else state_space.METHODS
    methods = list(dict.fromkeys(method or default_methods))
    build = partial(_build_estimator, setup, x0_variance)
    options: dict[str, Any] = {
        "runs": runs,
        "steps": steps,
        "seed": seed,
        "outliers": outliers,
        "x0": None if setup is None else setup.x0,
        "x0_covariance": x0_variance,
        "gap_rate": gap_rate,
        "spike_rate": tuning.spike_rate or 0.0,
        "jump_rate": tuning.jump_rate or 0.0,
        "fault_scale": tuning.fault_scale,
        "outputs_only": True,
        "block_size": block_size,
        "checkpoint": checkpoint,
    }
    reference = str(Method.EXACT) if Method.EXACT in methods else None
    baseline = reference or str(methods[0])
    title = f"The estimate of y in {runs:,} runs of {steps} steps"

    if setting is None:
        estimators = {str(name): build(name, true_model, tuning) for name in methods}
        study = jaxmhe.monte_carlo(true_model, estimators, reference=reference, **options)
        if jax.process_index() == 0:
            study_report.report_study(study, title, baseline, out, plot)
    else:
        result = sweeps.run_sweep(setting, build, true_model, methods, tuning, options)
        if jax.process_index() == 0:
            study_report.report_sweep(result, title, baseline, out, plot)


def _join_job(check_names: Callable[[], None]) -> None:
    import jax

    from jaxmhe.studies import processes

    jax.distributed.initialize()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX has just taken it over, to note it and do nothing
    processes.run_on_first(check_names)


def _build_estimator(
    setup: StateSpaceSetup | None, x0_variance: float | None, method: Method, model: Model, tuning: Tuning
) -> jaxmhe.Estimator:
    if isinstance(model, jaxmhe.ARMAX):
        return armax_estimator.build(method, model, tuning)
    assert setup is not None
    if tuning.prior is None:  # by default, the truth
        tuning = dataclasses.replace(tuning, prior=x0_variance or 0.0)
    return setup._replace(model=model).estimator(method, tuning)


def _parse_outlier(text: str, steps: int) -> tuple[int, float | list[float]]:
    """Parse INDEX=VALUE, or INDEX=VALUE,VALUE,… with a value for each sensor."""
    try:
        index_text, value_text = text.replace(":", "=").split("=")
        index = int(index_text)
        values = [float(part) for part in value_text.split(",")]
    except ValueError:
        raise ValueError(f"--outlier takes INDEX=VALUE, such as 29=-10, not {text!r}.") from None
    if index >= steps:
        raise ValueError(f"--outlier {text} is past the last step, {steps - 1}. Indices start at 0.")
    return index, (values if len(values) > 1 else values[0])
