"""Training an estimator, or any Equinox module, on any loss."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from jaxmhe.arguments import limits
from jaxmhe.display.progress import counting
from jaxmhe.engine import platform
from jaxmhe.learning import optax_step
from jaxmhe.learning.optax_step import OptimiserState, StepReport
from jaxmhe.learning.parameters import FreeParameters, Trainable

_ROUND_STEPS = 32  # without validation, the steps that are handed to the device before the host looks at any of them

_BatchRows = Int[np.ndarray, " batch"] | None  #: None stands for all the data


class _TrainingTuple(NamedTuple):
    estimator: Any  #: what was trained
    losses: Float[np.ndarray, " step"]  #: each on its own batch, before its update


class Training(_TrainingTuple):
    """What `train` returns: the trained `module` (or `estimator`) and its `losses`. It unpacks as those two."""

    validation_losses: Float[np.ndarray, " check"] | None = None  #: at the start, and after each `validate_every` steps
    best_step: int | None = None  #: how many steps the module has had, if validation chose it

    @property
    def module(self) -> Any:
        """The same as `estimator`, for what is not one."""
        return self.estimator

    @property
    def model(self) -> Any:
        """The trained estimator's model."""
        return self.estimator.model


class _TrainingRound(NamedTuple):
    """Some steps, which the device may still be working on."""

    point: FreeParameters  #: after them
    reports: list[StepReport]
    validation_loss: Float[Array, ""] | None


def train(
    estimator: PyTree,
    loss: Callable[[Any, Any], Array],
    data: PyTree,
    optimiser: optax.GradientTransformation | optax.MultiSteps | None = None,
    *,
    learn: Collection[str] | None = None,
    steps: int = 200,
    batch_size: int | None = None,
    validation: PyTree = None,
    validate_every: int = 10,
    patience: int | None = 10,
    seed: int = 0,
    progress: bool | None = None,
) -> Training:
    """Minimise `loss(estimator, batch)` with an Optax optimiser.

    Scales stay positive, C stable, the prior a covariance, and the delay as it is. The zeros of a state-space model's
    matrices stay.

    Args:
        estimator: Any Equinox module, with or without estimators inside.
        loss: Gives one number for the module and a batch.
        data: Any tree of arrays.
        optimiser: By default Adam with a rate of 0.03. A loss or gradient that is not finite is an error, unless the
            optimiser guards against that, as `optax.apply_if_finite` and `optax.zero_nans` do.
        learn: The names of what moves, by default "weights" (the float arrays in fields of your own), "nu" and
            "sigma". The other names are "prior", "a", "b", "c", "y_offset", "spike_rate", "jump_rate" and
            "fault_scale". A state-space model also has "d" and "g". The floats in a nonlinear model's `params` count
            as weights, and can be chosen as "params", or one by one by their keys.
        steps: How many batches the optimiser gets.
        batch_size: Batches are drawn along the first axis of `data`, which is reshuffled each epoch. By default each
            step has all of it.
        validation: Data of the same kind. With it, the result is the module that did best on it.
        validate_every: The steps between two checks on `validation`.
        patience: Training stops after so many checks without a new best. With None it takes all its steps.
        seed: For the shuffling.
        progress: Whether to show a progress bar; by default, if standard error is a terminal.

    Returns:
        The trained module, and the loss at each step.
    """
    steps = limits.count(steps, "steps")
    optimiser = optimiser or optax.adam(0.03)
    round_steps = _ROUND_STEPS if validation is None else limits.count(validate_every, "validate_every")
    patience = steps if patience is None else limits.count(patience, "patience")
    trainable = Trainable(estimator, learn)
    data, validation = jax.tree.map(jnp.asarray, (data, validation))

    @jax.jit
    def objective(point: FreeParameters, batch: PyTree) -> Float[Array, ""]:
        value = jnp.asarray(loss(trainable.module(point), batch))
        if value.shape:
            raise ValueError(f"loss must return one number, not shape {value.shape}. Take its mean.")
        return value

    @jax.jit
    def update(state: OptimiserState, data: PyTree, rows: _BatchRows) -> tuple[OptimiserState, StepReport]:
        batch = data if rows is None else jax.tree.map(lambda array: array[rows], data)
        return optax_step.step(optimiser, lambda point: objective(point, batch), state)

    start = optax_step.start(optimiser, trainable.start())
    program = update.lower(start, data, next(_batch_rows(data, batch_size, seed))).compile()
    remedy = "Give a batch_size." if batch_size is None else "Lower batch_size."
    platform.require_room(platform.planned_bytes(program), "A training step", remedy)

    def rounds() -> Iterator[_TrainingRound]:
        state = start
        batches = _batch_rows(data, batch_size, seed)
        sizes = [min(round_steps, steps - done) for done in range(0, steps, round_steps)]
        for size in (0, *sizes):  # the first round only validates the start
            reports = []
            for rows in itertools.islice(batches, size):
                state, report = update(state, data, rows)
                reports.append(report)
            validation_loss = None if validation is None else objective(state.result_point, validation)
            yield _TrainingRound(state.result_point, reports, validation_loss)

    guards_against_nan = functools.cache(lambda: optax_step.guards_against_nan(optimiser, start))
    history = _TrainingHistory(start.result_point, guards_against_nan)
    with counting("Training", steps, progress) as advance:
        for finished in _one_behind(rounds()):
            history.record(finished)
            advance(len(finished.reports))
            if history.checks_since_best >= patience:
                break

    result = Training(trainable.module(history.best_point), np.array(history.losses, float))
    if validation is not None:
        result.validation_losses = np.array(history.validation_losses)
        result.best_step = history.best_step
    return result


class _TrainingHistory:
    """The losses so far, and the best point. Without validation, that is the latest."""

    def __init__(self, start: FreeParameters, guards_against_nan: Callable[[], bool]) -> None:
        self._guards_against_nan = guards_against_nan
        self._last_bad_step: int | None = None
        self.losses: list[Array] = []
        self.validation_losses: list[float] = []
        self.best_point = start
        self.best_step = 0
        self.checks_since_best = 0

    def record(self, finished: _TrainingRound) -> None:
        """Read a round from the device, and raise an error if it failed."""
        for report in jax.device_get(finished.reports):
            self._require_sound(report)
            self.losses.append(report.loss)

        if finished.validation_loss is not None:
            self.validation_losses.append(float(finished.validation_loss))
            if not np.isfinite(self.validation_losses[0]):
                raise ValueError("The loss on the validation data is not finite. Check that data for gaps.")
            self.checks_since_best = len(self.validation_losses) - 1 - int(np.nanargmin(self.validation_losses))
        if self.checks_since_best == 0:
            self.best_point = finished.point
            self.best_step = len(self.losses)

    def _require_sound(self, report: StepReport) -> None:
        """Raise an error if a loss or gradient was not finite, and the optimiser does not deal with that."""
        if not report.finite:
            self._last_bad_step = len(self.losses)
        if self._last_bad_step is None:
            return
        # A bad gradient shows in the parameters, though an optimiser that accumulates may pass it on only later.
        # A bad loss under a finite gradient does not show there, so the optimiser itself is tested.
        only_loss_is_bad = not report.finite and report.gradient_finite
        if not report.parameters_intact or (only_loss_is_bad and not self._guards_against_nan()):
            raise ValueError(
                f"The loss or its gradient is not finite at step {self._last_bad_step}. Lower the learning rate; if "
                "the data has gaps, replace the NaN residuals before squaring them, with jnp.nan_to_num."
            )


def _one_behind(rounds: Iterator[_TrainingRound]) -> Iterator[_TrainingRound]:
    """Yield each round once the next has been started, so that the device has work while the host reads."""
    started = deque()
    for latest in rounds:
        started.append(latest)
        if len(started) > 1:
            yield started.popleft()
    yield from started


def _batch_rows(data: PyTree, batch_size: int | None, seed: int) -> Iterator[_BatchRows]:
    """Yield the rows of each batch, for ever. The rows that an epoch has left over are dropped."""
    if batch_size is None:
        yield from itertools.repeat(None)
    first_axes = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(first_axes) != 1 or () in first_axes:
        raise ValueError("With batch_size, every array in data needs the same length on its first axis.")
    (size,) = first_axes.pop()
    batch_size = limits.count(batch_size, "batch_size", 1, size)
    random = np.random.default_rng(seed)
    while True:
        shuffled = random.permutation(size)
        yield from shuffled[: size - size % batch_size].reshape(-1, batch_size)
