"""Plots. Each draws on the axes given, or on a new pyplot figure, and returns the axes. Labels are plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxmhe import traces
from jaxmhe.checks import Numbers
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.drawing import DATA, MAIN, axes_or_new, legend
from jaxmhe.estimators.estimate import Estimate, FaultEstimate
from jaxmhe.forecasting import Forecast
from jaxmhe.learning import screening
from jaxmhe.learning.result import Fit
from jaxmhe.studies.result import Study

__all__ = ["cleaned", "diagnostics", "estimate", "forecast", "study"]


def estimate(
    estimate: Estimate,
    time: Numbers | None = None,
    *,
    label: str = "y",
    ax: Axes | None = None,
    residual_ax: Axes | None = None,
) -> Axes:
    """The measurements and the estimate, with gaps shaded and outliers marked, and the residuals beneath.

    An outlier's residual is over 5 robust standard deviations. A fault-tolerant estimate shows its spikes and jumps.
    With an `ax` of your own, the residuals are drawn only if you also give a `residual_ax`.
    """
    y, residual, result = np.asarray(estimate.measured), np.asarray(estimate.residual), np.asarray(estimate.y)
    if y.ndim != 1:
        raise ValueError("Plot one record's estimate. Pick a run with jax.tree.map(lambda a: a[run], estimate).")
    wild = screening.plain_spikes(y)
    if isinstance(estimate, FaultEstimate):
        marks = {"spike": estimate.revised_spike_probability > 0.5, "jump": estimate.revised_jump_probability > 0.5}
        wild |= np.asarray(marks["spike"])
    else:
        marks = {"outlier": np.abs(residual) > 5 * 1.4826 * np.nanmedian(np.abs(residual))}
    low, high = traces.extent(y[~wild])
    shown = traces.extent(np.r_[low, high, result.clip(low - (high - low) / 4, high + (high - low) / 4)])
    ax, residual_ax = _panels(ax, residual_ax)
    when = _time_axis(ax, time, len(y))
    traces.record(ax, when, y, result, "estimate", marks, shown)
    traces.residuals(residual_ax, ax, when, residual, marks, "residual")
    return _finish(ax, label)


def cleaned(
    found: Cleaned,
    time: Numbers | None = None,
    *,
    label: str = "y",
    ax: Axes | None = None,
    residual_ax: Axes | None = None,
) -> Axes:
    """The measurements and the cleaned log, its interval over gaps, and the noise beneath, as in `estimate`."""
    ax, residual_ax = _panels(ax, residual_ax)
    when, (low, high) = _time_axis(ax, time, len(found.measured)), traces.extent(found.cleaned)
    marks = {"replaced": found.spike, "jump": found.jump}
    bounds = np.r_[found.lower, found.upper].clip(low - (high - low) / 4, high + (high - low) / 4)
    traces.record(ax, when, found.measured, found.cleaned, "cleaned", marks, traces.extent(bounds))
    traces.interval(ax, when, found.lower, found.upper, f"{100 * found.level:g}% interval")
    traces.residuals(residual_ax, ax, when, found.measured - found.smoothed, {"": found.spike}, "measured\n− smoothed")
    return _finish(ax, label)


def forecast(
    forecast: Forecast,
    y: Numbers | None = None,
    time: Numbers | None = None,
    *,
    label: str = "y",
    ax: Axes | None = None,
) -> Axes:
    """The forecast and its band, after the measurements `y`. `time` covers both."""
    ax, past = axes_or_new(ax), np.zeros(0) if y is None else np.asarray(y, float)
    when = _time_axis(ax, time, len(past) + len(forecast.y))
    if len(past):
        ax.plot(when[: len(past)], past, ".-", color=DATA, markersize=3, linewidth=0.5, label="measured")
    ahead, band = when[len(past) :], f"{100 * float(forecast.level):g}% interval"
    ax.plot(ahead, np.asarray(forecast.y), ".-", color=MAIN, markersize=3, label="forecast")
    ax.fill_between(ahead, np.asarray(forecast.lower), np.asarray(forecast.upper), color=MAIN, alpha=0.2, label=band)
    return _finish(ax, label)


def diagnostics(fit: Fit, *, inputs: Sequence[str] | None = None, axes: Any = None) -> np.ndarray:
    """On four axes: the residuals' autocorrelation, their correlation with the inputs, and t and normal quantiles."""
    from scipy.special import ndtri, stdtrit

    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(2, 2, figsize=(9, 6.5), layout="constrained")[1]
    (own, cross, heavy, normal), found = np.ravel(axes), fit.diagnostics()
    errors, lags = np.sort(found.errors), np.arange(len(found.autocorrelation))
    own.bar(lags[1:], found.autocorrelation[1:], 0.4, color=MAIN)
    names = inputs or [f"input {j + 1}" for j in range(fit.model.inputs)]
    lines = [cross.plot(np.arange(1, len(row)), row[1:], ".-")[0] for row in found.input_correlation]
    legend(cross, lines, names)
    for ax, title, last in (
        (own, "Autocorrelation", lags[-1]),
        (cross, "Correlation with past inputs" if lines else "No inputs", found.input_correlation.shape[1] - 1),
    ):
        ax.axhspan(*np.array([-2.58, 2.58]) / len(errors) ** 0.5, color="0.9", zorder=0)
        ax.set(title=title, xlabel="lag (grey: 99% band)", xlim=(0, last + 0.5))
        ax.locator_params(axis="x", integer=True)
    nu, sigma, share = (
        float(fit.model.noise.nu),
        float(fit.model.noise.sigma),
        (np.arange(len(errors)) + 0.5) / len(errors),
    )
    shown = np.unique(np.r_[:200, -200:0, : len(errors) : len(errors) // 2000 + 1] % len(errors))
    for ax, title, quantiles in (
        (heavy, f"t quantiles, ν = {nu:.3g}", sigma * stdtrit(min(nu, 1e9), share[shown])),
        (normal, "Normal quantiles", errors.std() * ndtri(share[shown])),
    ):
        ax.plot(quantiles, errors[shown], ".", color=MAIN, markersize=3)
        ax.axline((0, 0), slope=1, color=DATA, linewidth=0.8)
        ax.set(title=title, xlabel="expected", ylabel="residual")
    return np.asarray(axes)


def study(study: Study, quantity: str | float = "mse", *, ax: Axes | None = None, baseline: str | None = None) -> Axes:
    """A figure at each step, with ±2 standard errors; with a `baseline`, its paired difference from that estimator's.

    It is "mean", "variance", "mse", "distance", "prediction_mae", a metric's name, or the level of an error quantile.
    """
    return study.plot(quantity, ax, baseline=baseline)


def _panels(ax: Axes | None, residual_ax: Axes | None) -> tuple[Axes, Axes | None]:
    if ax is not None or residual_ax is not None:
        return axes_or_new(ax), residual_ax
    from matplotlib import pyplot

    return traces.panels(pyplot.figure(figsize=(9, 5), layout="constrained"))


def _time_axis(ax: Axes, time: Numbers | None, length: int) -> np.ndarray:
    when = np.arange(length) if time is None else np.asarray(time)
    if when.shape != (length,):
        raise ValueError(f"time has shape {when.shape}, but there are {length} samples to plot.")
    if when.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_xlabel("sample" if time is None else "time")
    return when


def _finish(ax: Axes, label: str) -> Axes:
    ax.set_ylabel(label, parse_math=False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0.1)
    return ax
