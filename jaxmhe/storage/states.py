"""Saved live states. Each is written in the oldest format that can hold it.

1. The estimator's memory.
2. Also the scales of the windows, if one of them is not 1.
3. A `StateSpaceMHE`'s window as it was measured, and how the functions that an estimator holds behave.
4. Also the noise that went unseen in gaps, and what a state-space estimator keeps for its error bars and its recovery.
5. Also the next sample's place in the model's season.
6. Also the command's place in its stream, as JSON.
"""

import json
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmhe.engine import packing, trees
from jaxmhe.estimators import live, seasonal
from jaxmhe.estimators.algorithm import Algorithm
from jaxmhe.estimators.base import Estimator, algorithm_of, require_estimator
from jaxmhe.estimators.live import State
from jaxmhe.estimators.sample import Sample
from jaxmhe.storage import additions, archives, owners, state_formats
from jaxmhe.storage.atomic import PathLike, replacing
from jaxmhe.storage.description import JsonObject

_KIND = "saved state"
_BEHAVIOUR = "behaviour"
_SAMPLE = "sample"
_STREAM = "stream"
# A made-up record, in units of σ about the operating point. It is part of format 3.
_PROBE_Y = (0.3, -0.8, 1.7, 0.1, -3.9, 9.0, -0.4, -27.0, 2.3, 160.0, -1.1, -2500.0)


class Remedies(NamedTuple):
    """How a user gets past a state that is refused."""

    afresh: str = "Build the estimator as it was, or start afresh with init()."
    retuned: str = "If only ν or σ has changed, give retuned=True."


def save_state(path: PathLike, estimator: Estimator, state: State) -> None:
    """Write a live state, so that a restarted process with an equal estimator can carry on from it.

    A function that the estimator or its model holds is also run on a few made-up values, so that `load_state` can
    tell another function by what it does.

    Args:
        path: The file. It is replaced at once or not at all.
        estimator: The estimator whose state it is.
        state: What `init`, `catch_up`, `step`, `update` or `advance` returned.
    """
    with replacing(path) as file:
        write_state(file, estimator, state, None)


def write_state(file: BinaryIO, estimator: Estimator, state: State, stream: JsonObject | None) -> None:
    algorithm = algorithm_of(require_estimator(estimator))
    season = estimator.model.season
    state, sample = seasonal.split(season, state)
    memory = live.memory_of(algorithm, state)
    is_opaque = owners.has_opaque_part(estimator)
    if stream is not None or season is not None:
        version = 5 if stream is None else 6
    else:
        version = 4 if _needs_additions(memory) else 3 if is_opaque else 2
    arrays = _to_arrays(memory, min(version, 4))
    if is_opaque:
        arrays = arrays | {_BEHAVIOUR: _behaviour(algorithm, state)}
    if version >= 5:
        arrays = arrays | {_SAMPLE: np.int32(sample)}
    if stream is not None:
        arrays = arrays | {_STREAM: np.frombuffer(json.dumps(stream).encode(), np.uint8)}
    scales = [name for name in arrays if state_formats.is_scale(name)]
    if version == 2 and all((np.asarray(arrays[name]) == 1).all() for name in scales):
        version = 1
        arrays = {name: array for name, array in arrays.items() if name not in scales}
    kin = owners.fingerprint_but_for_noise(estimator)
    archives.write_to(file, _KIND, version, owners.fingerprint(estimator), arrays, kin)


def load_state(path: PathLike, estimator: Estimator, *, retuned: bool = False) -> State:
    """Read a live state.

    Args:
        path: A file that `save_state` wrote.
        estimator: An estimator equal to the one that it was written for. Any other is refused.
        retuned: Whether the ν and σ of its noises may differ from that one's.

    Returns:
        The state, from which `step` carries on.
    """
    return read_state(path, estimator, retuned, Remedies())[0]


def read_state(
    path: PathLike, estimator: Estimator, retuned: bool, remedies: Remedies
) -> tuple[State, JsonObject | None]:
    """Give the state, and any place in a stream."""
    algorithm = algorithm_of(require_estimator(estimator))
    like = live.layout(algorithm, algorithm.model.dtype).like
    shapes = {version: _shapes(like, version) for version in (2, 3, 4)}
    behaviour = {_BEHAVIOUR: None} if owners.has_opaque_part(estimator) else {}
    formats: dict[int, archives.Shapes] = {
        1: {name: shape for name, shape in shapes[2].items() if not state_formats.is_scale(name)},
        2: shapes[2],
        3: shapes[3] | behaviour,
        4: shapes[4] | behaviour,
        5: shapes[4] | behaviour | {_SAMPLE: ()},
        6: shapes[4] | behaviour | {_SAMPLE: (), _STREAM: None},
    }
    kin = owners.fingerprint_but_for_noise(estimator) if retuned else None
    stored = archives.read_with_format(path, _KIND, formats, owners.fingerprint(estimator), kin)
    if stored is None:
        advice = remedies.afresh if retuned else f"{remedies.afresh} {remedies.retuned}"
        raise ValueError(f"The state in {path} was saved for another model, estimator, setting or precision. {advice}")
    version, arrays = stored
    stored_behaviour = arrays.pop(_BEHAVIOUR, None)
    stream = json.loads(arrays.pop(_STREAM).tobytes()) if _STREAM in arrays else None
    if retuned and algorithm.is_users_code:  # what it does depends on its noise
        stored_behaviour = None
    dtype = np.result_type(*(array.dtype for array in arrays.values() if array.dtype.kind == "f"))
    sample = arrays.pop(_SAMPLE, 0)
    version = min(max(version, 2), 4)  # the scales that format 1 leaves out are 1
    complete = [arrays.get(name, np.ones(shape, dtype)) for name, shape in shapes[version].items()]
    state = _restore(estimator, complete, version, np.zeros((), dtype))
    if stored_behaviour is not None and not _agree(stored_behaviour, np.asarray(_behaviour(algorithm, state))):
        raise ValueError(
            f"The state in {path} was saved for another estimator: one of the functions that this one holds gives "
            f"other results. {remedies.afresh}"
        )
    return seasonal.joined(estimator.model.season, state, sample), stream


_needs_additions = trees.compiled(additions.are_needed)


def _by_name(memory: PyTree, version: int) -> dict[str, Array]:
    older, added = additions.split(memory)
    arrays = state_formats.to_arrays(older, version)
    return arrays if version < 4 else arrays | {f"added {place}": array for place, array in enumerate(added)}


@trees.compiled
def _to_ordered_arrays(memory: PyTree, version: int) -> list[Array]:
    return list(_by_name(memory, version).values())


def _to_arrays(memory: PyTree, version: int) -> dict[str, Array]:
    leaves, structure = jax.tree.flatten(trees.shapes(memory))
    return dict(zip(_names(structure, tuple(leaves), version), _to_ordered_arrays(memory, version), strict=True))


@lru_cache(16)  # a live filter saves after each row
def _names(structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...], version: int) -> list[str]:
    return list(_shapes(structure.unflatten(leaves), version))


def _shapes(like: PyTree, version: int) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def record(memory: PyTree) -> None:
        shapes.update({name: array.shape for name, array in _by_name(memory, version).items()})

    jax.eval_shape(record, like)
    return shapes


@trees.compiled
def _restore(estimator: Estimator, arrays: list[Array], version: int, zero: Float[Array, ""]) -> State:
    first = live.first_memory(algorithm_of(estimator), jnp.zeros(estimator.model.order, zero.dtype))
    like, first_additions = additions.split(first)
    needs_models = version < 3 and state_formats.has_trajectory(like)
    models = state_formats.trajectory_models(estimator, zero.dtype) if needs_models else []
    older = state_formats.from_arrays(arrays, like, version, models)
    added = arrays[len(arrays) - len(first_additions) :] if version >= 4 else None
    return live.state_of(additions.joined(older, added, first), zero.dtype)


def _behaviour(algorithm: Algorithm, state: State) -> Float[Array, "sample number"]:
    """Give some results of the user's code. Unlike its text or its trace, they outlast a release of Python or JAX."""
    if algorithm.model.code_digest and not algorithm.is_users_code:
        return _behaviour_of_model(algorithm, state)
    return _behaviour_of_estimator(algorithm)


@trees.compiled
def _behaviour_of_model(algorithm: Algorithm, state: State) -> Float[Array, "sample number"]:
    """Evaluate f, G and h near the saved estimate, which is where they matter. The points are part of format 4."""
    model = algorithm.model
    equations = model.equations
    estimate = algorithm.outlook(live.memory_of(algorithm, state)).state.astype(model.dtype)
    pattern = np.cos(np.outer(np.arange(1, 7), 1 + np.arange(model.order + model.inputs))).astype(model.dtype)
    points = estimate[None] + 0.05 * pattern[:, : model.order] * (jnp.abs(estimate)[None] + 0.1)
    inputs = pattern[:, model.order :] + (np.arange(len(pattern)) % 2)[:, None].astype(model.dtype)

    def at(x: Array, u: Array) -> Array:
        return packing.pack((equations.without_noise(x, u), equations.g_at(x, u), equations.measurement(x, u)), x.dtype)

    return jnp.nan_to_num(jax.vmap(at)(points, jnp.asarray(inputs)), posinf=0, neginf=0)


@trees.compiled
def _behaviour_of_estimator(algorithm: Algorithm) -> Float[Array, "sample number"]:
    """Give the memories and the estimates after each sample of a made-up record."""
    model = algorithm.model
    signs = 1 - 2 * (np.arange(np.prod(model.output_shape, dtype=int)) % 2).reshape(model.output_shape)
    pattern = np.multiply.outer(_PROBE_Y, signs).astype(model.dtype)
    y = model.y_offset[None] + model.sensor_noise.sigma[None] * pattern
    u = model.u_offset[None] + np.cos(np.outer(1 + np.arange(len(y)), 1 + np.arange(model.inputs))).astype(model.dtype)

    def step(memory: PyTree, sample: Sample) -> tuple[PyTree, Array]:
        memory, estimate = algorithm.take(memory, sample)
        return memory, packing.pack(
            (additions.split(memory)[0], estimate.x, estimate.y, estimate.prediction), model.dtype
        )

    behaviour = jax.lax.scan(step, algorithm.start(jnp.zeros(model.order, model.dtype)), Sample(y, u))[1]
    return jnp.nan_to_num(behaviour)


def _agree(stored: np.ndarray, present: np.ndarray) -> bool:
    """Compare two behaviours, allowing for another machine's rounding."""
    if stored.shape != present.shape:
        return False
    tolerance = np.finfo(stored.dtype).eps ** 0.4
    so_far = np.maximum.accumulate(np.abs(stored).max(1, keepdims=True))
    with np.errstate(over="ignore"):
        return bool((np.abs(stored - present) <= tolerance * (np.abs(stored) + tolerance * so_far)).all())
