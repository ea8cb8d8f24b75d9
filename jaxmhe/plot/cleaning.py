"""Plots of a cleaned log, or of all the columns of an export."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmhe.arguments.checks import Numbers
from jaxmhe.cleaning.export import CleanedTable
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.display.drawing import new_figure
from jaxmhe.plot import panels, traces

_MAX_ROWS = 12  # of panels, before they go side by side
_MAX_COLUMNS = 4
_PANEL_HEIGHT = 1.5  # inches


def cleaned(
    found: Cleaned | CleanedTable,
    time: Numbers | None = None,
    *,
    label: str = "y",
    ax: Axes | None = None,
    residual_ax: Axes | None = None,
) -> Axes:
    """Plot the measurements and the cleaned log, with its interval over gaps, and the noise beneath.

    A `CleanedTable` gets a new figure, with a panel for each column.

    Args:
        found: The result of `clean`.
        time: Each sample's time, as numbers or dates. By default it is the sample's number, or a table's dates.
        label: The name of the output.
        ax: The axes to draw on; by default those of a new pyplot figure.
        residual_ax: The axes of the noise. With an `ax` of your own, it is drawn only if you give these too.

    Returns:
        The axes of the log, or of a table's first column.
    """
    if isinstance(found, CleanedTable):
        if ax is not None or residual_ax is not None:
            raise ValueError("A table needs a figure of its own. To draw on your axes, pass one column: found[name].")
        return draw_export(new_figure(9, 2), found, _dates(found) if time is None else time)[0]
    (panel,) = panels.panels_or_new(ax, residual_ax, 1)
    times = _draw_log(panel.record, found, time)
    traces.draw_residuals(panel, times, found.measured - found.smoothed, {"": found.spike}, "measured\n− smoothed")
    panels.label_output(panel.record, label)
    return panel.record


def draw_export(figure: Figure, table: CleanedTable, time: Numbers | None) -> list[Axes]:
    """Give each column a panel, under one legend. The figure grows to hold them."""
    columns = min(math.ceil(len(table) / _MAX_ROWS), _MAX_COLUMNS)
    rows = math.ceil(len(table) / columns)
    figure.set_size_inches(figure.get_figwidth() * (1 + 0.6 * (columns - 1)), 1 + _PANEL_HEIGHT * rows)
    axes: list[Axes] = []
    legend = {}
    for position, (name, found) in enumerate(table.items()):
        ax = figure.add_subplot(rows, columns, position + 1, sharex=axes[0] if axes else None)
        _draw_log(ax, found, time)
        ax.set_ylabel(textwrap.fill(str(name), 18), parse_math=False)
        if position < len(table) - columns:
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
            ax.xaxis.get_offset_text().set_visible(False)
        handles, labels = ax.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
        axes.append(ax)
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=6, frameon=False)
    return axes


def _draw_log(ax: Axes, found: Cleaned, time: Numbers | None) -> np.ndarray:
    """Draw one log, and return each sample's place on the time axis."""
    times = panels.set_time_axis(ax, time, len(found.measured))
    interval_ends = np.concatenate([found.lower, found.upper])
    y_range = traces.extent(traces.clip_near(interval_ends, traces.extent(found.cleaned)))
    marks = {"replaced": found.spike, "jump": found.jump}
    traces.draw_record(ax, times, found.measured, found.cleaned, "cleaned", marks, y_range)
    traces.draw_interval(ax, times, found.lower, found.upper, f"{100 * found.level:g}% interval")
    return times


def _dates(table: CleanedTable) -> Numbers | None:
    """The table's index as local dates, if it holds dates or periods."""
    import pandas as pd

    index = table._index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    return index.tz_localize(None).to_numpy() if isinstance(index, pd.DatetimeIndex) else None
