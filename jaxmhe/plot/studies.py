"""The plot of a Monte Carlo study."""

from matplotlib.axes import Axes

from jaxmhe.studies.result import Study


def study(
    study: Study,
    quantity: str | float = "mse",
    *,
    ax: Axes | None = None,
    baseline: str | None = None,
    output: int = 0,
    state: int = 0,
) -> Axes:
    """Plot a figure of every estimator that has it at each step, with ±2 standard errors.

    Args:
        study: The result of `monte_carlo`.
        quantity: "mean", "variance", "mse", "distance", "prediction_mae", "coverage", "state_mse", "nees", a metric's
            name, or the level of an error quantile.
        ax: The axes to draw on; by default those of a new pyplot figure.
        baseline: The name of an estimator. The paired differences from its figure are then drawn.
        output: Which output of a state-space model, from 0.
        state: Which state, for "state_mse".

    Returns:
        The axes.
    """
    return study.plot(quantity, ax, baseline=baseline, output=output, state=state)
