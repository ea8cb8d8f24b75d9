"""The plot of a model's step and frequency responses."""

import itertools
import textwrap
from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from matplotlib.axes import Axes

from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.drawing import DATA, MAIN, given_panels, new_figure
from jaxmhe.learning.reports import Labels
from jaxmhe.models.protocol import Model, require_model
from jaxmhe.models.response import LinearSystem
from jaxmhe.models.step_response import StepResponse

_LONGEST_LAG = 20_000  # samples
_FREQUENCIES = 600


def response(
    model: Model,
    *,
    sample_time: float | timedelta | None = None,
    outputs: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    x: Numbers | None = None,
    u: Numbers | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Plot the step response, the gain and the phase, in a row for each pair of an input and an output.

    Args:
        model: Any model with inputs.
        sample_time: The time between samples. By default it is the model's `dt`, or else time is in samples.
        outputs: The names of the outputs.
        inputs: The names of the inputs.
        x: The state about which a nonlinear model is linearised. None is 0.
        u: The same for its inputs.
        axes: Three axes for each pair, to draw on; by default those of a new pyplot figure.

    Returns:
        The axes, as an array with three columns.
    """
    if not require_model(model).inputs:
        raise ValueError("This model has no inputs, so it has no response to plot.")
    system = LinearSystem.of(model, x, u)
    if not all(np.isfinite(matrix).all() for matrix in system):
        raise ValueError("The model's slopes are not finite at this point. Give an x and a u where it is smooth.")
    dt = getattr(model, "dt", None)
    labels = Labels(dt if sample_time is None else sample_time, outputs, inputs).checked()
    pairs = list(
        itertools.product(enumerate(labels.output_names(len(system.c))), enumerate(labels.input_names(model.inputs)))
    )
    if axes is None:
        axes = new_figure(11, 0.6 + 2.2 * len(pairs)).subplots(len(pairs), 3)
    grid = np.reshape(np.array(given_panels(axes, 3 * len(pairs)), object), (-1, 3))  # pyright: ignore[reportArgumentType]

    for (step_ax, gain_ax, phase_ax), ((i, output), (j, name)) in zip(grid, pairs, strict=True):
        path = system.path(i, j)
        steps = StepResponse.of(path, _LONGEST_LAG, is_exact=model.is_innovation_form).steps
        _draw_step(step_ax, path, steps, labels)
        _draw_frequencies(gain_ax, phase_ax, path, steps, labels)
        step_ax.set_ylabel("\n".join([*textwrap.wrap(name, 22), *textwrap.wrap(f"→ {output}", 22)]), parse_math=False)
    for ax, title in zip(grid[0], ("Answer to a step of 1", "Gain", "Phase, degrees"), strict=True):
        ax.set_title(title)
    return grid


def _draw_step(ax: Axes, path: LinearSystem, steps: int, labels: Labels) -> None:
    unit, step = labels.unit_for(steps)
    ax.axhline(0, color=DATA, linewidth=0.8)
    ax.step(step * np.arange(-1, steps), np.append(0, path.impulse_response(steps).cumsum()), where="post", color=MAIN)
    ax.set_xlabel(f"time, {unit}" if unit else "time")


def _draw_frequencies(gain_ax: Axes, phase_ax: Axes, path: LinearSystem, steps: int, labels: Labels) -> None:
    """The grid also has a point just beside each resonance, and none on it, where an undamped one is infinite."""
    resonances = np.angle(np.linalg.eigvals(path.a)) * (1 - 1e-6)
    angles = np.geomspace(0.3 / steps, np.pi * (1 - 1e-6), _FREQUENCIES)
    angles = np.union1d(angles, resonances[resonances > angles[0]])
    values = path.frequency_response(angles).ravel()
    unit, step = labels.unit_for(steps)
    frequencies = angles / (2 * np.pi * step)

    gain_ax.plot(frequencies, np.abs(values), color=MAIN)
    gain_ax.set_yscale("log" if values.all() else "linear")
    if values.all() and np.abs(values).max() > 10 * np.abs(values).min():
        gain_ax.tick_params(axis="y", which="minor", labelleft=False)
    phase_ax.plot(frequencies, np.degrees(np.unwrap(np.angle(values))), color=MAIN)
    per_unit = {"": "unit of time", "samples": "sample"}.get(unit, unit)
    for ax in (gain_ax, phase_ax):
        ax.set(xscale="log", xlabel="Hz" if unit == "s" else f"cycles per {per_unit}")
