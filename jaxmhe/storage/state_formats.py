"""How an estimator's memory appears in a saved state. The file keeps its form when the code's own types change.

A file holds arrays in a fixed order. Those of the library's ARMAX estimators have names, and all others are numbered.
A memory here is without the `additions` of format 4, which follow it in the file.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxmhe.arguments import checks
from jaxmhe.armax.correction import ObserverMemory
from jaxmhe.armax.exact_growing import FirstSamples
from jaxmhe.armax.horizon import HorizonMemory
from jaxmhe.armax.mixture import Mixture
from jaxmhe.armax.recursive import DeviationBelief
from jaxmhe.baselines.armax_particle import Particles
from jaxmhe.engine import packing
from jaxmhe.estimators.base import Estimator
from jaxmhe.estimators.sample import Window
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.state_space import StateSpace
from jaxmhe.trajectory.general import BeliefMemory
from jaxmhe.trajectory.moving import TrajectoryWindow, asking_for_models
from jaxmhe.trajectory.problem import Errors
from jaxmhe.trajectory.samples import Samples

# Each name stands for the array in its place in the estimator's own memory.
_NAMES: dict[type, tuple[str, ...]] = {
    HorizonMemory: ("window",),
    FirstSamples: ("rows", "residuals", "power", "seen", "late_cost"),
    Particles: ("cloud", "log_weights", "clock"),
    Mixture: ("means", "covariances", "log_weights", "seen", "was_observed", "expected", "shortfall"),
    DeviationBelief: ("mean", "covariance", "started", "diffuse", "unknown"),  # the last two only without a prior
}
_SCALES = " scales"


class _StoredWindow(NamedTuple):
    values: Float[Array, "*sample"]  #: NaN where one is missing
    scales: Float[Array, "*sample"]


def is_scale(name: str) -> bool:
    return name.endswith(_SCALES)


def has_trajectory(memory: PyTree) -> bool:
    """Tell whether a memory holds the window of a `StateSpaceMHE`, which formats 1 and 2 kept in another form."""
    parts = jax.tree.leaves(memory, is_leaf=lambda part: isinstance(part, TrajectoryWindow))
    return any(isinstance(part, TrajectoryWindow) for part in parts)


def to_arrays(memory: PyTree, version: int) -> dict[str, Array]:
    """Give a memory's arrays by their stored names. Before format 3, a trajectory's are right only in their shapes."""
    is_named = isinstance(memory, ObserverMemory)
    names = iter(("observer", "next", *_NAMES[type(memory.own)])) if is_named else map(str, itertools.count())
    stored = jax.tree.map(lambda part: _stored(part, version), memory, is_leaf=_has_stored_form)
    arrays = {}
    for part in jax.tree.leaves(stored, is_leaf=lambda part: isinstance(part, _StoredWindow)):
        name = next(names)
        if isinstance(part, _StoredWindow):
            arrays[name] = part.values
            arrays[name + _SCALES] = part.scales
        else:
            arrays[name] = packing.as_numbers(part)
    return arrays


def from_arrays(arrays: list[Array], like: PyTree, version: int, models: list[StateSpace]) -> PyTree:
    """Invert `to_arrays`, for a memory with the shapes of `like`. Random keys stay numbers.

    Before format 3, `models` has the model of each trajectory window in turn.
    """
    remaining = iter(arrays)
    owners = itertools.cycle(models)  # a user's memory is kept twice, from before and after the last sample
    return jax.tree.map(lambda part: _restored(remaining, part, version, owners), like, is_leaf=_has_stored_form)


def trajectory_models(estimator: Estimator, dtype: DTypeLike) -> list[StateSpace]:
    """Find the model of each trajectory window in an estimator's memory."""
    token = asking_for_models.set(True)
    try:
        memory = checks.in_precision(estimator, dtype).start(jnp.zeros(estimator.model.order, dtype))
    finally:
        asking_for_models.reset(token)
    parts = jax.tree.leaves(memory, is_leaf=lambda part: isinstance(part, BeliefMemory))
    return [part.own for part in parts if isinstance(part, BeliefMemory) and isinstance(part.own, StateSpace)]


def _has_stored_form(part: PyTree) -> bool:
    return isinstance(part, Window | FirstSamples | Mixture | DeviationBelief | BeliefMemory)


def _stored(part: PyTree, version: int) -> PyTree:
    if isinstance(part, Window):
        return _StoredWindow(part.with_nans(), part.scales)  # pyright: ignore[reportArgumentType]
    if isinstance(part, BeliefMemory):
        return part if version >= 3 else _with_last_axis(part)
    if isinstance(part, Mixture):  # one number is 0 after a gap, and otherwise 1 more than the absurd samples in a row
        part = part._replace(
            was_observed=jnp.where(part.was_observed, 1 + part.absurd_in_a_row, 0), absurd_in_a_row=None
        )
    if _has_stored_form(part):  # their counts and flags are stored as floats
        leaves = jax.tree.leaves(part)
        return [leaf.astype(leaves[0].dtype) for leaf in leaves]
    return part


def _restored(arrays: Iterator[Array], like: PyTree, version: int, models: Iterator[StateSpace]) -> PyTree:
    if isinstance(like, Window):
        return Window.of(next(arrays), next(arrays))
    if isinstance(like, BeliefMemory) and version < 3:
        mean, covariance, ceiling = (array[..., 0] for array in itertools.islice(arrays, 3))
        if like.own is None:
            return like._replace(next=Belief(mean, covariance), ceiling=ceiling)
        migrate = _window_of_first_format
        for _ in mean.shape[:-1]:  # a bank of estimators under `vmap`
            migrate = jax.vmap(migrate)
        window = [array[..., 0] for array in itertools.islice(arrays, 8)]
        return like._replace(next=Belief(mean, covariance), ceiling=ceiling, own=migrate(window, mean, next(models)))
    if isinstance(like, Mixture):
        mixture = _filled(arrays, like._replace(was_observed=like.absurd_in_a_row, absurd_in_a_row=None))
        count = mixture.was_observed
        return mixture._replace(was_observed=count > 0, absurd_in_a_row=jnp.maximum(count - 1, 0))
    return _filled(arrays, like)


def _filled(arrays: Iterator[Array], like: PyTree) -> PyTree:
    def next_like(leaf: PyTree) -> Array:
        array = next(arrays)
        keeps_type = packing.is_key(leaf) or jnp.issubdtype(leaf.dtype, jnp.floating)
        return array if keeps_type else array.astype(leaf.dtype)

    return jax.tree.map(next_like, like)


def _with_last_axis(memory: BeliefMemory) -> list[Array]:
    arrays = [*memory.next, memory.ceiling]
    if memory.own is not None:
        arrival, samples, states, errors, *_ = memory.own
        arrays += [*arrival, samples.y, samples.scale, states, samples.is_real, *errors]
    return [array[..., None] for array in arrays]


def _window_of_first_format(
    window: list[Array], next_mean: Float[Array, " state"], model: StateSpace
) -> TrajectoryWindow:
    """Formats 1 and 2 kept B·u in place of u, y less D·u and its offset, 1/σ in place of the scale, and no states.

    The model is linear, so any u and y that give the same serve as well, and so does any state that predicts the same.
    """
    arrival_mean, arrival_covariance, centred_y, inverse_scale, input_effects, is_real, *errors = window

    observed = inverse_scale > 0
    y = jnp.where(observed, centred_y + model.y_offset[None], 0)
    scale = jnp.where(observed, 1 / (jnp.where(observed, inverse_scale, 1) * model.sensor_noise.sigma[None]), 1)
    at_rest = jnp.broadcast_to(model.u_offset, (len(y), model.inputs))
    applied_u = at_rest + _solution(model.b, input_effects.T).T
    samples = Samples(y, observed, scale, at_rest, applied_u, is_real.astype(bool))

    last_state = _solution(model.a, (next_mean - input_effects[-1])[:, None])[:, 0]
    states = jnp.broadcast_to(last_state, input_effects.shape)
    arrival = Belief(arrival_mean, arrival_covariance)
    return TrajectoryWindow(arrival, samples, states, Errors(*errors), None, None, None, None)  # pyright: ignore[reportArgumentType]


def _solution(matrix: Float[Array, "row column"], right: Float[Array, "row count"]) -> Float[Array, "column count"]:
    """Solve equations that have a solution, though perhaps many, whatever the units of their rows and columns."""
    if not matrix.size:
        return jnp.zeros((0, right.shape[1]), right.dtype)
    row_sizes = jnp.abs(matrix).max(1, keepdims=True)
    row_sizes = jnp.where(row_sizes > 0, row_sizes, 1)
    column_sizes = jnp.abs(matrix / row_sizes).max(0, keepdims=True)
    column_sizes = jnp.where(column_sizes > 0, column_sizes, 1)
    return jnp.linalg.lstsq(matrix / row_sizes / column_sizes, right / row_sizes)[0] / column_sizes.T
