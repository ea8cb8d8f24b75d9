"""Plots of a record and its estimate."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from jaxmhe.arguments.checks import Numbers
from jaxmhe.estimators.estimate import Estimate, FaultEstimate, StateSpaceEstimate
from jaxmhe.plot import panels, traces
from jaxmhe.plot.panels import Panel, PlottedOutput
from jaxmhe.screening.spikes import plain_spikes

_OUTLIER_SIGMAS = 5
_SIGMAS_PER_MEDIAN = 1.4826  # of the absolute value of a normal variable


def estimate(
    estimate: Estimate,
    time: Numbers | None = None,
    *,
    label: str | Sequence[str] = "y",
    ax: Axes | None = None,
    residual_ax: Axes | None = None,
    output: int | None = None,
) -> Axes:
    """Plot the measurements and the estimate, with gaps shaded and outliers marked, and the residuals beneath.

    An outlier's residual is over 5 robust standard deviations. A fault-tolerant or state-space estimate shows its
    spikes and jumps. Several sensors get a panel each.

    Args:
        estimate: The estimate of one record.
        time: Each sample's time, as numbers or dates; by default its index.
        label: The name of the output, or a name for each sensor.
        ax: The axes to draw on; by default those of a new pyplot figure.
        residual_ax: The axes of the residuals. With an `ax` of your own, they are drawn only if you give these too.
        output: Which sensor to draw, from 0. By default all are drawn, or on axes of your own the first.

    Returns:
        The axes of the first sensor that is drawn.
    """
    if np.ndim(estimate.x) != 2:
        raise ValueError("Plot one record's estimate. Pick a run with jax.tree.map(lambda a: a[run], estimate).")
    draw = partial(_draw_estimate, estimate, time)
    return panels.draw_outputs(draw, estimate.y, label, output, ax, residual_ax)


def _draw_estimate(estimate: Estimate, time: Numbers | None, panel: Panel, output: PlottedOutput) -> None:
    measured = output.select(estimate.measured)
    estimated = output.select(estimate.y)
    marks = _marks(estimate, output)

    is_spike = plain_spikes(measured) | marks.get("spike", False)
    y_range = traces.range_near(measured[~is_spike], estimated)

    times = panels.set_time_axis(panel.record, time, len(measured))
    traces.draw_record(panel.record, times, measured, estimated, "estimate", marks, y_range)
    traces.draw_residuals(panel, times, output.select(estimate.residual), marks, "residual")
    panels.label_output(panel.record, output.label)


def _marks(estimate: Estimate, output: PlottedOutput) -> traces.NamedMarks:
    if isinstance(estimate, FaultEstimate):
        return {
            "spike": np.asarray(estimate.revised_spike_probability) > 0.5,
            "jump": np.asarray(estimate.revised_jump_probability) > 0.5,
        }
    if isinstance(estimate, StateSpaceEstimate):
        return {"spike": output.select(estimate.spike), "jump": np.asarray(np.asarray(estimate.jump).any(1))}
    sizes = np.abs(output.select(estimate.residual))
    return {"outlier": sizes > _OUTLIER_SIGMAS * _SIGMAS_PER_MEDIAN * np.nanmedian(sizes)}
