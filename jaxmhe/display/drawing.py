"""What all plots share: colours, new axes, legends, and curves with error bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

DATA = "0.6"  #: the colour of measurements
MAIN = "#1f5fa8"  #: of results
ALARM = "#d1342f"  #: of spikes and outliers
SECOND = "#e08a00"  #: of jumps and gaps


class Band(NamedTuple):
    """A named curve and its standard error."""

    name: str
    values: np.ndarray
    se: np.ndarray
    colour: str


def new_figure(width: float, height: float) -> Figure:
    """A pyplot figure. pyplot is imported only here, since a caller with axes of their own needs no backend."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    return new_figure(9, 4).subplots() if ax is None else ax


def given_panels(ax: Axes | Sequence[Axes], count: int) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, object)))
    if len(panels) != count:
        raise ValueError(f"This plot has {count} panel(s), and ax has {len(panels)}. Give one for each, or none.")
    return panels


def draw_bands(ax: Axes, x: np.ndarray, bands: Sequence[Band], marker: str = "") -> None:
    """Draw each curve within ±2 standard errors, and a legend."""
    lines = []
    for band in bands:
        lines += ax.plot(x, band.values, color=band.colour, linewidth=1.2, marker=marker)
        reach = 2 * band.se
        ax.fill_between(x, band.values - reach, band.values + reach, color=band.colour, alpha=0.2, linewidth=0)
    add_legend(ax, lines, [band.name for band in bands])


def label_study_axis(ax: Axes, label: str, level: float | None) -> None:
    """Label the axis of a study's figure, and draw a line at any `level` that the curves are held to."""
    if level is not None:
        ax.axhline(level, color=DATA, linewidth=0.8, zorder=0)
    ax.set_ylabel(label, parse_math=False)


def add_legend(ax: Axes, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """Name the lines in plain text."""
    if not lines:
        return
    # The names are set afterwards, since Matplotlib drops a label that starts with an underscore.
    legend = ax.legend(lines, ["-"] * len(lines), frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
