"""The plot of a model's check against a record."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from jaxmhe.arguments.checks import Numbers
from jaxmhe.learning.validation import Spikes, Validation, spikes_in
from jaxmhe.plot import panels, traces
from jaxmhe.plot.panels import Panel, PlottedOutput


def validation(
    check: Validation,
    time: Numbers | None = None,
    *,
    label: str | Sequence[str] = "y",
    ax: Axes | None = None,
    residual_ax: Axes | None = None,
    output: int | None = None,
) -> Axes:
    """Plot the measurements and a model's run, with its fit, and the errors beneath. Several outputs get a panel each.

    Args:
        check: The result of `jaxmhe.validate`.
        time: Each sample's time, as numbers or dates; by default its index.
        label: The name of the output, or a name for each.
        ax: The axes to draw on; by default those of a new pyplot figure.
        residual_ax: The axes of the errors. With an `ax` of your own, they are drawn only if you give these too.
        output: Which output to draw, from 0. By default all are drawn, or on axes of your own the first.

    Returns:
        The axes of the first output that is drawn.
    """
    if not isinstance(check, Validation):
        raise ValueError(f"This plots the result of jaxmhe.validate, not a {type(check).__name__}.")
    draw = partial(_draw_check, check, spikes_in(check), time)
    return panels.draw_outputs(draw, check.measured, label, output, ax, residual_ax)


def _draw_check(check: Validation, spikes: Spikes, time: Numbers | None, panel: Panel, output: PlottedOutput) -> None:
    measured = output.select(check.measured)
    predicted = output.select(check.predicted)
    marks = {"spike": output.select(spikes.marks)}
    y_range = traces.range_near(measured[~marks["spike"]], predicted)

    horizon = "free run" if check.ahead is None else f"{check.ahead:,} ahead"
    name = f"{horizon}, fit {np.ravel(check.fit)[output.column]:.3g}%"
    if spikes.spoil_fit[output.column]:
        name += f" ({spikes.fit_without[output.column]:.3g}% without the spikes)"

    times = panels.set_time_axis(panel.record, time, len(measured))
    traces.draw_record(panel.record, times, measured, predicted, name, marks, y_range)
    traces.draw_residuals(panel, times, output.select(check.error), marks, "error")
    panels.label_output(panel.record, output.label)
