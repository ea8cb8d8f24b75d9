"""Plots of the states, with their intervals."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.drawing import MAIN, new_figure
from jaxmhe.estimators.estimate import Estimate, state_names
from jaxmhe.plot import panels, traces

_MOST_PANELS = 24
_SETTLED = 0.9  # the share of the samples whose whole interval is shown; a vague start would flatten all the others


def states(
    estimate: Estimate,
    time: Numbers | None = None,
    *,
    names: Sequence[str] | None = None,
    truth: Numbers | None = None,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Plot each state in a panel of its own, within its interval if the estimate has a `covariance`.

    Args:
        estimate: The estimate of one record.
        time: Each sample's time, as numbers or dates; by default its index.
        names: A name for each state. By default they are the model's, or else x1, x2, …
        truth: The true states, as from `simulate`. They may be fewer than the estimate's.
        level: The probability that an interval holds its state.
        axes: The axes of the first states; by default a new pyplot figure has some for all.

    Returns:
        The axes of each state that is drawn.
    """
    x = np.asarray(estimate.x)
    if x.ndim != 2:
        raise ValueError("Plot one record's estimate. Pick a run with jax.tree.map(lambda a: a[run], estimate).")
    samples, order = x.shape
    names = state_names(estimate) if names is None else names
    if isinstance(names, str) or len(names) != order:
        raise ValueError(f"names must list one name for each of the {order} states, not {names!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    truths = _checked_truth(truth, samples, order)
    covariance = getattr(estimate, "covariance", None)
    reaches = None if covariance is None else ndtri((1 + level) / 2) * np.sqrt(np.diagonal(covariance, 0, 1, 2).clip(0))

    axes = _new_axes(order) if axes is None else list(np.ravel(np.asarray(axes, object)))[:order]
    for state, ax in enumerate(axes):
        times = panels.set_time_axis(ax, time, samples)
        ax.plot(times, x[:, state], color=MAIN, linewidth=1.1, label="estimate", zorder=3)
        shown = [x[:, state]]
        if reaches is not None:
            shown += _draw_interval(ax, times, x[:, state], reaches[:, state], f"{100 * level:g}% interval")
        if state < truths.shape[1]:
            ax.plot(times, truths[:, state], "--", color="0.15", linewidth=0.9, label="true", zorder=4)
            shown.append(truths[:, state])
        traces.set_range(ax, traces.extent(np.concatenate(shown)))
        ax.set_ylabel(names[state], parse_math=False)
    panels.label_output(axes[0], names[0])
    panels.keep_last_time_label(axes)
    return axes


def _checked_truth(truth: Numbers | None, samples: int, order: int) -> np.ndarray:
    values = np.zeros((samples, 0)) if truth is None else np.asarray(truth, float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != samples or values.shape[1] > order:
        raise ValueError(f"truth has shape {values.shape}, but the estimate has {samples} samples of {order} states.")
    return values


def _new_axes(order: int) -> list[Axes]:
    if order > _MOST_PANELS:
        raise ValueError(f"{order} states are too many for one figure. Give axes for the first few.")
    return list(new_figure(9, 1 + 1.7 * order).subplots(order, sharex=True, squeeze=False)[:, 0])


def _draw_interval(ax: Axes, times: np.ndarray, x: np.ndarray, reach: np.ndarray, label: str) -> list[np.ndarray]:
    """Shade it, and give the values that the vertical axis should hold."""
    ax.fill_between(times, x - reach, x + reach, color=MAIN, alpha=0.2, linewidth=0, label=label)
    finite = reach[np.isfinite(reach)]
    shown = np.minimum(reach, np.quantile(finite, _SETTLED)) if len(finite) else reach
    return [x - shown, x + shown]
