"""`jaxmhe filter`."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import jaxmhe
from jaxmhe.cli import shared
from jaxmhe.cli.follow import follow_stream
from jaxmhe.cli.options import Data, Method, Structure, Tuning
from jaxmhe.cli.runtime import say, working


def run(
    data: Data,
    model: Path | None,
    method: Method,
    out: Path | None,
    plot: Path | None,
    states: bool,
    settled: bool,
    follow: bool,
    state: Path | None,
    tuning: Tuning,
    structure: Structure,
) -> None:
    shared.check_outputs({"--out": out, "--plot": plot, "--state": state}, data.file, model)
    if follow:
        if model is None or out is not None or plot is not None:
            raise ValueError("--follow needs --model, and writes to standard output: it takes no --out or --plot.")
        stored, data = shared.stored_model(model, data, structure)
        estimator = shared.estimator(method, shared.built(stored), tuning)
        follow_stream(estimator, data, stored.source.sample_time, states, settled, state)
        return
    if state is not None:
        raise ValueError("--state keeps a live filter's state, so it needs --follow.")

    log, stored, _ = shared.read_with_model(data, model, structure)
    process = shared.model(stored, log, structure)
    estimator = shared.estimator(method, process, tuning, log)
    if model is None and not structure.spikes and getattr(estimator, "spike_rate", 0) > 0.01:
        say("Spikes this frequent can bias the fitted model. Add --spikes to keep them out of the fit.")
    window = getattr(estimator, "horizon", None)
    if window and tuning.horizon is None:
        say(f"Using a horizon of {window}.")
    first = int(np.isfinite(log.y).argmax())
    with working("Filtering"):
        estimate = estimator.filter(
            log.y, log.u, process.settled_state(log.y[first], log.u[first]) if settled else None
        )
        columns = {
            "measured": log.y,
            "estimate": estimate.y,
            "prediction": estimate.prediction,
            "residual": estimate.residual,
        }
        if isinstance(estimate, jaxmhe.ExactEstimate):
            columns |= {name: getattr(estimate, name) for name in ("converged", "steps", "cost")}
        if isinstance(estimate, jaxmhe.FaultEstimate):
            names = (
                "cleaned",
                "spike_probability",
                "jump_probability",
                "revised_spike_probability",
                "revised_jump_probability",
            )
            columns |= {name: getattr(estimate, name) for name in names}
        columns |= {f"x{i + 1}": x for i, x in enumerate(np.asarray(estimate.x).T) if states}
    if failed := int((~np.asarray(estimate.converged)).sum()):
        remedy = "Try a longer --horizon, or a --prior." if method == Method.EXACT else "Check the model and the gaps."
        say(f"Warning: {failed} of {len(log.y)} windows did not converge. {remedy}")
    if method == Method.INFLUENCE:
        _warn_if_saturated(process, np.asarray(estimate.residual))
    shared.write_table(columns, out, log.time_name, log.time)
    if plot is not None:
        with shared.picture(plot) as figure:
            jaxmhe.plot.estimate(
                estimate, None if log.time is None else log.plot_time(), label=log.y_name, ax=figure.subplots()
            )


def _warn_if_saturated(model: jaxmhe.ARMAX, residuals: np.ndarray) -> None:
    """Saturated means well past the peak of ψ, where the model's own noise puts under 5% of the samples."""
    if not isinstance(model.noise, jaxmhe.StudentT) or np.isinf(nu := float(model.noise.nu)):
        return
    from scipy.special import stdtrit

    sigma = float(model.noise.sigma)
    saturated = np.abs(residuals[~np.isnan(residuals)]) > sigma * max(nu**0.5, stdtrit(nu, 0.975))
    if saturated.mean() > 0.5:
        say(
            f"Warning: {saturated.mean():.0%} of the residuals are saturated, so the influence estimate ignores them. "
            "Use --method exact; if the start is far from the operating point, add --settled; or fit the model again."
        )
    elif saturated[:3].mean() > 0.5:
        say(
            "Warning: the first residuals are mostly saturated, so the first estimates are poor. "
            "Add --settled to start from the first sample, or use --method exact."
        )
