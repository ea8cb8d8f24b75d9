"""The plot of a model's check against a record."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxmhe.arguments.checks import Numbers
from jaxmhe.learning.validation import Validation, without_spikes
from jaxmhe.plot import panels, traces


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
    outputs = panels.plotted_outputs(check.measured, label, output, ax is not None or residual_ax is not None)
    output_panels = panels.panels_or_new(ax, residual_ax, len(outputs))
    sound = without_spikes(check)
    kind = "free run" if check.ahead is None else f"{check.ahead:,} ahead"
    for panel, plotted in zip(output_panels, outputs, strict=True):
        measured = plotted.select(check.measured)
        predicted = plotted.select(check.predicted)
        marks = {"spike": np.isnan(plotted.select(sound.measured)) & ~np.isnan(measured)}
        y_range = traces.range_near(measured[~marks["spike"]], predicted)
        fit, sound_fit = (np.ravel(each.fit)[plotted.column] for each in (check, sound))
        name = f"{kind}, fit {fit:.3g}%" + (f" ({sound_fit:.3g}% without the spikes)" if sound_fit > fit + 1 else "")

        times = panels.set_time_axis(panel.record, time, len(measured))
        traces.draw_record(panel.record, times, measured, predicted, name, marks, y_range)
        traces.draw_residuals(panel, times, plotted.select(check.error), marks, "error")
        panels.label_output(panel.record, plotted.label)
    panels.keep_last_time_label([panel.residuals for panel in output_panels])
    return output_panels[0].record
