"""The frame of a plot against time: a panel for each output, the time axis and the labels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxmhe.arguments import limits
from jaxmhe.display.drawing import axes_or_new, new_figure


class Panel(NamedTuple):
    """The axes of one output."""

    record: Axes
    residuals: Axes | None


class PlottedOutput(NamedTuple):
    """One of a model's outputs."""

    column: int
    outputs: int  #: how many the model has
    label: str

    def select(self, values: ArrayLike) -> np.ndarray:
        """This output's column of an array in the shape of y."""
        return np.asarray(values).reshape(-1, self.outputs)[:, self.column]


def plotted_outputs(
    y: ArrayLike, label: str | Sequence[str], output: int | None, has_own_axes: bool
) -> list[PlottedOutput]:
    """The outputs to draw: the one that is asked for, or else all, or on the user's own axes the first."""
    count = math.prod(np.shape(y)[1:])
    if has_own_axes:
        output = output or 0
    columns = range(count) if output is None else [limits.count(output, "output", 0, count - 1)]
    if not isinstance(label, str):
        labels = label
    elif len(columns) > 1:
        labels = [f"{label}{column + 1}" for column in range(count)]
    else:
        labels = [label] * count
    if len(labels) != count:
        raise ValueError(f"label has {len(labels)} names, but there are {count} outputs.")
    return [PlottedOutput(column, count, labels[column]) for column in columns]


def add_panels(figure: Figure, outputs: int) -> list[Panel]:
    """Add a panel for each output. The figure grows to hold them."""
    figure.set_figheight(figure.get_figheight() * (1 + 0.65 * (outputs - 1)))
    axes = figure.subplots(2 * outputs, sharex=True, height_ratios=[3, 1] * outputs)
    return [Panel(record, residuals) for record, residuals in zip(axes[::2], axes[1::2], strict=True)]


def panels_or_new(ax: Axes | None, residual_ax: Axes | None, outputs: int) -> list[Panel]:
    """One panel of the user's axes, or if there are none, a new figure with a panel for each output."""
    if ax is None and residual_ax is None:
        return add_panels(new_figure(9, 5), outputs)
    return [Panel(axes_or_new(ax), residual_ax)]


def draw_outputs(
    draw: Callable[[Panel, PlottedOutput], None],
    y: ArrayLike,
    label: str | Sequence[str],
    output: int | None,
    ax: Axes | None,
    residual_ax: Axes | None,
) -> Axes:
    """Draw each output that is asked for in a panel of its own, and return the first one's axes."""
    has_own_axes = ax is not None or residual_ax is not None
    outputs = plotted_outputs(y, label, output, has_own_axes)
    panels = panels_or_new(ax, residual_ax, len(outputs))
    for panel, plotted in zip(panels, outputs, strict=True):
        draw(panel, plotted)
    keep_last_time_label([panel.residuals for panel in panels])
    return panels[0].record


def set_time_axis(ax: Axes, time: ArrayLike | None, samples: int) -> np.ndarray:
    """Set up the horizontal axis, and return each sample's place on it."""
    times = np.arange(samples) if time is None else np.asarray(time)
    if times.shape != (samples,):
        raise ValueError(f"time has shape {times.shape}, but there are {samples} samples to plot.")
    if np.issubdtype(times.dtype, np.datetime64):
        locator = AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_xlabel("sample" if time is None else "time")
    return times


def label_output(ax: Axes, label: str) -> None:
    """Name the output, and put the legend above its axes."""
    ax.set_ylabel(label, parse_math=False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0.1)


def keep_last_time_label(axes: Sequence[Axes | None]) -> None:
    """Of axes above one another, only the last names the time axis."""
    for ax in axes[:-1]:
        if ax is not None:
            ax.set_xlabel("")
