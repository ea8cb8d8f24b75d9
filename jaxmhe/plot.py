"""Plots. Each draws on the axes given, or on a new pyplot figure, and returns the axes. Labels are plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxmhe.checks import Numbers
from jaxmhe.drawing import axes_or_new, legend
from jaxmhe.estimators.estimate import Estimate, FaultEstimate
from jaxmhe.forecasting import Forecast
from jaxmhe.learning.result import Fit
from jaxmhe.studies.result import Study

__all__ = ["diagnostics", "estimate", "forecast", "study"]

_DATA, _MAIN, _ALARM, _SECOND = "0.6", "#1f5fa8", "#d1342f", "#e08a00"


def estimate(estimate: Estimate, time: Numbers | None = None, *, label: str = "y", ax: Axes | None = None) -> Axes:
    """The measurements and the estimate, with gaps shaded and outliers marked.

    An outlier's residual is over 5 robust standard deviations. A fault-tolerant estimate shows its spikes and jumps.
    """
    ax, y, residual = axes_or_new(ax), np.asarray(estimate.measured), np.asarray(estimate.residual)
    if y.ndim != 1:
        raise ValueError("Plot one record's estimate. Pick a run with jax.tree.map(lambda a: a[run], estimate).")
    when, gaps = _time_axis(ax, time, len(y)), np.isnan(y)
    ax.plot(when, y, ".-" if len(y) <= 2000 else "-", color=_DATA, markersize=3, linewidth=0.5, label="measured")
    ax.plot(when, np.asarray(estimate.y), color=_MAIN, linewidth=1.1, label="estimate")
    if isinstance(estimate, FaultEstimate):
        marks = [("spike", estimate.revised_spike_probability), ("jump", estimate.revised_jump_probability)]
        marks = [(name, np.asarray(chance) > 0.5) for name, chance in marks]
    else:
        marks = [("outlier", np.abs(residual) > 5 * 1.4826 * np.nanmedian(np.abs(residual)))]
    for (name, marked), marker, colour in zip(marks, "os", (_ALARM, _SECOND), strict=False):
        if (marked := np.asarray(marked) & ~gaps).any():
            ax.plot(when[marked], y[marked], marker, color=colour, fillstyle="none", markersize=5, label=name)
    if gaps.any():
        edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2)
        left, right = when[np.maximum(edges[:, 0] - 1, 0)], when[np.minimum(edges[:, 1], len(y) - 1)]
        spans = np.c_[ax.convert_xunits(left), ax.convert_xunits(right) - ax.convert_xunits(left)]
        ax.broken_barh(
            spans.tolist(),
            (0, 1),
            transform=ax.get_xaxis_transform(),
            color=_SECOND,
            alpha=0.2,
            linewidth=0,
            label="gap",
        )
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
        ax.plot(when[: len(past)], past, ".-", color=_DATA, markersize=3, linewidth=0.5, label="measured")
    ahead, band = when[len(past) :], f"{100 * float(forecast.level):g}% interval"
    ax.plot(ahead, np.asarray(forecast.y), ".-", color=_MAIN, markersize=3, label="forecast")
    ax.fill_between(ahead, np.asarray(forecast.lower), np.asarray(forecast.upper), color=_MAIN, alpha=0.2, label=band)
    return _finish(ax, label)


def diagnostics(fit: Fit, *, inputs: Sequence[str] | None = None, axes: Any = None) -> np.ndarray:
    """On four axes: the residuals' autocorrelation, their correlation with the inputs, and t and normal quantiles."""
    from scipy.special import ndtri, stdtrit

    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(2, 2, figsize=(9, 6.5), layout="constrained")[1]
    (own, cross, heavy, normal), found = np.ravel(axes), fit.diagnostics()
    errors, lags = np.sort(found.errors), np.arange(len(found.autocorrelation))
    own.bar(lags[1:], found.autocorrelation[1:], 0.4, color=_MAIN)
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
        ax.plot(quantiles, errors[shown], ".", color=_MAIN, markersize=3)
        ax.axline((0, 0), slope=1, color=_DATA, linewidth=0.8)
        ax.set(title=title, xlabel="expected", ylabel="residual")
    return np.asarray(axes)


def study(study: Study, quantity: str = "mse", *, ax: Axes | None = None) -> Axes:
    """One of "mean", "variance", "mse", "distance" and "prediction_mae" at each step, with ±2 standard errors."""
    return study.plot(quantity, ax)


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
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0.1)
    return ax
