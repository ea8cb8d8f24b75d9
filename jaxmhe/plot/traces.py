"""Drawing a record and what was made of it, so that it stays readable however long or dirty it is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmhe.display.drawing import ALARM, DATA, MAIN, SECOND
from jaxmhe.plot.panels import Panel
from jaxmhe.screening.marks import Marks, Series, runs

NamedMarks = Mapping[str, Marks]  #: at most two kinds of marked sample, by their names in the legend
ValueRange = tuple[float, float]

_PIXELS = 1500  # about as many as a picture is wide
_DENSE = 2 * _PIXELS  # samples; more get finer dots and lines
_RASTERISED = 10**4  # samples; more would swell a vector file
_FEW_MARKS = 150


def extent(values: Series) -> ValueRange:
    """The range of the finite values, widened if it has no width."""
    finite = values[np.isfinite(values)]
    low = float(finite.min()) if len(finite) else 0.0
    high = float(finite.max()) if len(finite) else 0.0
    if high > low:
        return low, high
    margin = max(abs(low), 1) / 20
    return low - margin, high + margin


def clip_near(values: np.ndarray, value_range: ValueRange) -> np.ndarray:
    """Clip values to a range that is widened by a quarter at each end."""
    low, high = value_range
    margin = (high - low) / 4
    return values.clip(low - margin, high + margin)


def range_near(sound: Series, result: Series) -> ValueRange:
    """The range that holds the sound measurements, and a result as long as it stays near them."""
    sound_range = extent(sound)
    return extent(np.concatenate([sound_range, clip_near(result, sound_range)]))


def draw_record(
    ax: Axes, times: np.ndarray, y: Series, result: Series, name: str, marks: NamedMarks, y_range: ValueRange
) -> None:
    """Draw the measurements, with the result on top. Marked ones beyond `y_range` become arrowheads at the edge."""
    edges = set_range(ax, y_range)
    is_dense = len(y) > _DENSE
    if is_dense:
        dot_size = 1
    elif np.isnan(y).mean() < 0.7:
        dot_size = 3
    else:
        dot_size = 6
    ax.plot(times, y, ".", color=DATA, markersize=dot_size, label="measured", rasterized=len(y) > _RASTERISED)
    ax.plot(*_thin(times, result), color=MAIN, linewidth=0.6 if is_dense else 1.1, label=name, zorder=3)
    _draw_marks(ax, times, y, marks, edges)
    _shade_gaps(ax, times, np.isnan(y))


def draw_interval(ax: Axes, times: np.ndarray, lower: Series, upper: Series, label: str) -> None:
    """Shade an interval where it has a width, and in a long record only over the longest such stretches."""
    stretches = runs(upper > lower)
    longest_first = np.argsort(stretches[:, 0] - stretches[:, 1], kind="stable")
    is_shaded = np.zeros(len(lower), bool)
    for start, stop in stretches[longest_first[:_PIXELS]]:
        is_shaded[max(start - 1, 0) : stop + 1] = True
    if is_shaded.any():
        ax.fill_between(times, lower, upper, where=is_shaded.tolist(), color=MAIN, alpha=0.3, linewidth=0, label=label)


def draw_residuals(panel: Panel, times: np.ndarray, residuals: Series, marks: NamedMarks, label: str) -> None:
    """Draw residuals on the scale of the unmarked ones. Their axes take over the label of the time axis."""
    ax = panel.residuals
    if ax is None:
        return
    is_marked = np.any(list(marks.values()), axis=0)
    ordinary = np.abs(residuals[np.isfinite(residuals) & ~is_marked])
    reach = min(ordinary.max(), 3 * np.quantile(ordinary, 0.98)) if len(ordinary) else 0.0
    edges = set_range(ax, extent(np.array([-reach, reach])))
    ax.axhline(0, color="0.2", linewidth=0.5)
    dot_size = 1 if len(residuals) > _DENSE else 2
    ax.plot(times, residuals, ".", color=DATA, markersize=dot_size, rasterized=len(residuals) > _RASTERISED)
    _draw_marks(ax, times, residuals, marks, edges)
    ax.set(ylabel=label, xlabel=panel.record.get_xlabel())
    panel.record.set_xlabel("")


def set_range(ax: Axes, y_range: ValueRange) -> ValueRange:
    """Show a range with a margin, and return the heights within that margin at which arrowheads go."""
    low, high = y_range
    margin = 0.07 * (high - low)
    ax.set_ylim(low - margin, high + margin)
    return low - 0.7 * margin, high + 0.7 * margin


def _shade_gaps(ax: Axes, times: np.ndarray, is_missing: Marks) -> None:
    """Shade each gap from the sample before it to the one after, unless it is one of many that are too small."""
    gaps = runs(is_missing)
    if not len(gaps):
        return
    lengths = gaps[:, 1] - gaps[:, 0]
    longest_ignored = 0
    if len(gaps) > _FEW_MARKS:
        longest_ignored = len(times) // _PIXELS
    is_slow_sensor = len(gaps) > max(4, 0.8 * (~is_missing).sum())  # its readings stand alone, by design
    if is_slow_sensor:
        longest_ignored = max(longest_ignored, 2 * np.median(lengths))
    starts, stops = gaps[lengths > longest_ignored].T

    left = np.asarray(ax.convert_xunits(times[np.maximum(starts - 1, 0)]))
    right = np.asarray(ax.convert_xunits(times[np.minimum(stops, len(times) - 1)]))
    ax.broken_barh(
        np.column_stack([left, right - left]).tolist(),
        (0, 1),
        transform=ax.get_xaxis_transform(),
        color=SECOND,
        alpha=0.15,
        linewidth=0,
        label="gap" if len(starts) else None,
    )


def _draw_marks(ax: Axes, times: np.ndarray, y: Series, marks: NamedMarks, edges: ValueRange) -> None:
    bottom, top = edges
    for (name, marked), marker, colour in zip(marks.items(), "os", (ALARM, SECOND), strict=False):
        is_drawn = np.asarray(marked) & ~np.isnan(y)
        if not is_drawn.any():
            continue
        style = _mark_style(colour, int(is_drawn.sum()))
        ax.plot(times[is_drawn], y[is_drawn], marker=marker, label=name, **style)
        for edge, is_beyond, arrowhead in ((bottom, is_drawn & (y < bottom), "v"), (top, is_drawn & (y > top), "^")):
            if is_beyond.any():
                ax.plot(times[is_beyond], np.full(is_beyond.sum(), edge), marker=arrowhead, **style)


def _mark_style(colour: str, count: int) -> dict[str, Any]:
    """Rings if the marks are few, and otherwise small faint dots."""
    if count <= _FEW_MARKS:
        return {"color": colour, "linestyle": "none", "markersize": 4.5, "fillstyle": "none"}
    return {
        "color": colour,
        "linestyle": "none",
        "markersize": 2.5 if count < _PIXELS else 1.2,
        "fillstyle": "full",
        "alpha": 0.5,
        "markeredgewidth": 0,
        "rasterized": True,
    }


def _thin(times: np.ndarray, y: Series) -> tuple[np.ndarray, Series]:
    """Keep the lowest and highest sample of each narrow column, which draw the same line as all."""
    width = len(y) // (4 * _PIXELS)
    if width < 4:
        return times, y
    columns = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
    extremes = np.sort(np.column_stack([columns.argmin(1), columns.argmax(1)]))
    kept = (extremes + width * np.arange(len(columns))[:, None]).ravel()
    return times[kept], y[kept]
