"""A Monte Carlo study of one plant."""

import warnings
from collections.abc import Mapping, Sequence

from jaxmhe.arguments.checks import Numbers
from jaxmhe.models.protocol import Model
from jaxmhe.models.samplers import Sampler
from jaxmhe.storage.atomic import PathLike
from jaxmhe.studies import execution
from jaxmhe.studies.options import AnyEstimator, Controller, Metric, Options, PlantFunction
from jaxmhe.studies.result import Study


def monte_carlo(
    model: Model | PlantFunction,
    estimators: Mapping[str, AnyEstimator],
    *,
    runs: int,
    steps: int | None = None,
    seed: int = 0,
    u: Numbers | None = None,
    changes: Mapping[int, Model] | None = None,
    controller: Controller | None = None,
    outliers: Mapping[int, float] | None = None,
    x0: Numbers | None = None,
    x0_covariance: Numbers | None = None,
    gap_rate: float = 0.0,
    spike_rate: float = 0.0,
    jump_rate: float = 0.0,
    fault_scale: float | None = None,
    noise: Sampler | None = None,
    metrics: Mapping[str, Metric] | None = None,
    reference: str | None = None,
    pairs: Sequence[tuple[str, str]] | None = None,
    outputs_only: bool = False,
    timed: bool = False,
    block_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Give every estimator the same simulations of a plant, on all devices and hosts that JAX has.

    Args:
        model: The model that makes the data. Or any JAX function `plant(key)` that gives a `Run` and its inputs; it
            then does the work of `steps`, and of the arguments from `u` to `noise` but for `x0`.
        estimators: The estimators by name. One may be any JAX function `f(y, u)` that gives ŷ or an `Estimate`.
        runs: How many runs to simulate.
        steps: The samples in each run. It is needed only without `u`.
        seed: The same seed gives the same runs.
        u: The inputs of every run. By default they stay at the operating point.
        changes: Maps a step to the model that the plant follows from that step on. The state carries over, and the
            estimators are not told.
        controller: A JAX function `f(k, estimate)` that gives u[k] from the estimate of step k. Each estimator then
            closes a loop of its own, and all loops get the same noise.
        outliers: The value that the noise takes at some time indices, as in `simulate`.
        x0: The mean of each run's first state, by default 0. The estimators start from 0, but those of a state-space
            model from `x0`.
        x0_covariance: The covariance of each run's first state. By default that state is exactly `x0`.
        gap_rate: The chance that a sample is missing.
        spike_rate: The chance of a sensor spike in each sample.
        jump_rate: The chance of a state jump in each sample.
        fault_scale: The standard deviation of spikes and jumps, by default 20σ.
        noise: A distribution, or a function of (key, shape), that is drawn from in place of the model's noise.
        metrics: JAX functions `f(run, estimate)` by name. Each gives an array, whose mean over the runs is kept.
        reference: The name of the estimator that distances are measured to.
        pairs: The names of the estimators whose differences are kept. By default all pairs are, or with over 64
            estimators each against the reference or the first.
        outputs_only: Whether to leave out `coverage`, `state_mse` and `nees`. That can halve a cheap estimator's time.
        timed: Whether to measure each estimator's `seconds` for a run. That compiles each one again by itself.
        block_size: How many runs are in memory on each device at once. It does not change the result.
        checkpoint: A file from which the same call carries on where it was stopped.
        progress: Whether to show a progress bar. By default it shows if standard error is a terminal.

    Returns:
        Each estimator's figures at each step, with a column for each sensor of a state-space model.
    """
    options = Options(
        runs=runs,
        steps=steps,
        seed=seed,
        u=u,
        changes=changes,
        controller=controller,
        outliers=outliers,
        x0=x0,
        x0_covariance=x0_covariance,
        gap_rate=gap_rate,
        spike_rate=spike_rate,
        jump_rate=jump_rate,
        fault_scale=fault_scale,
        noise=noise,
        metrics=metrics,
        reference=reference,
        pairs=pairs,
        outputs_only=outputs_only,
        timed=timed,
        block_size=block_size,
    )
    task = execution.prepare(model, estimators, options, has_checkpoint=checkpoint is not None)
    (study,) = execution.run([task], checkpoint, progress)
    for message in study._omissions():
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return study
