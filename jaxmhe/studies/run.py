"""Running a study block by block, with progress and checkpoints."""

import time
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxmhe import checks, limits
from jaxmhe.atomic import PathLike
from jaxmhe.checks import Numbers
from jaxmhe.engine import packing, pieces, platform
from jaxmhe.estimators.base import Estimator, require_estimator
from jaxmhe.models import series, simulation
from jaxmhe.models.armax import ARMAX, require_model
from jaxmhe.progress import counting
from jaxmhe.storage import archives, owners
from jaxmhe.studies.block import QUANTITIES, Plan, default_block, reduce_blocks
from jaxmhe.studies.moments import Moments
from jaxmhe.studies.result import Statistics, Study

CHECKPOINT_FORMAT = 1
_KIND = "study checkpoint"
_CHECKPOINT_SECONDS = 1.0
_BLOCKS_PER_CALL, _TABLE_NUMBERS = 10, 2**24


def monte_carlo(
    model: ARMAX,
    estimators: Mapping[str, Estimator],
    *,
    runs: int,
    steps: int | None = None,
    seed: int = 0,
    u: Numbers | None = None,
    outliers: Mapping[int, float] | None = None,
    x0: Numbers | None = None,
    x0_covariance: Numbers | None = None,
    gap_rate: float = 0.0,
    spike_rate: float = 0.0,
    jump_rate: float = 0.0,
    fault_scale: float | None = None,
    reference: str | None = None,
    block_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Give every estimator the same `runs` simulations of `model`, on all devices and hosts that JAX has.

    `u`, `outliers` and the faults are as in `simulate`. Each run starts from N(`x0`, `x0_covariance`), by default
    exactly 0, and the estimators start from 0. `reference` names the estimator that distances are measured to.

    `block_size` runs are in memory on each device at once; it does not change the result. With `checkpoint`, the same
    call carries on from where it was stopped. The progress bar shows by default if standard error is a terminal.
    """
    runs, seed = limits.count(runs, "runs", 1, limits.MAX_RUNS), limits.count(seed, "seed", 0, 2**64 - 1)
    steps = steps if steps is None else limits.count(steps, "steps", 1, limits.MAX_STEPS)
    u = simulation.driving_inputs(require_model(model), u, steps)
    _check_estimators(estimators, model, reference)
    plan = Plan(
        model,
        tuple(estimators.values()),
        u,
        series.initial_state(x0, model, u.dtype),
        None if x0_covariance is None else checks.covariance(x0_covariance, "x0_covariance", model.order),
        simulation.disturbances(model, len(u), outliers, gap_rate, spike_rate, jump_rate, fault_scale),
        np.array(divmod(seed, 2**32), np.uint32),  # pyright: ignore[reportArgumentType]
    )
    plan, mesh = jax.tree.map(_on_host, plan), Mesh(np.array(platform.devices()), ("runs",))
    size = default_block(plan) if block_size is None else limits.count(block_size, "block_size")
    size, place = min(size, -(-runs // mesh.size)), None if reference is None else list(estimators).index(reference)

    table = 5 * len(estimators) * len(QUANTITIES) * len(u)
    blocks = min(_BLOCKS_PER_CALL, -(-runs // (size * mesh.size)), max(_TABLE_NUMBERS // (table * mesh.size), 1))
    owner = _owner(plan, list(estimators), runs, reference)
    done, total = _resume(checkpoint, owner, (5, len(estimators), len(QUANTITIES), len(u)))
    saved, settings = -np.inf, (np.uint32(runs), size, blocks, place, mesh)
    what, remedy = f"A block of {size:,} runs of {len(u):,} steps", "Lower block_size (--block-size), or steps."
    platform.require_room(size * len(u) * (model.order + 2) * u.dtype.itemsize, what, remedy)  # its simulation alone
    with jax.set_mesh(mesh):
        program = reduce_blocks.trace(plan, np.uint32(0), *settings).lower().compile()
    platform.require_room(platform.planned_bytes(program), what, remedy)

    def block(first: int) -> np.ndarray:
        with jax.set_mesh(mesh):  # in place of any that the caller has set
            found = reduce_blocks(plan, np.uint32(first), *settings)
        return np.moveaxis(np.asarray(found.addressable_data(0), float), 3, 1)

    leader, stride = jax.process_index() == 0, size * blocks * mesh.size
    with counting("Runs", runs, leader and progress) as advance:
        advance(done)
        for parts in pieces.in_threads(block, range(done, runs, stride), mesh.devices.flat):
            total = Moments.merged(np.concatenate([[total], parts]))
            advance(min(stride, runs - done))
            done = min(done + stride, runs)
            if checkpoint is not None and leader and (done == runs or time.monotonic() > saved + _CHECKPOINT_SECONDS):
                archives.write(checkpoint, _KIND, CHECKPOINT_FORMAT, owner, {"done": done, "moments": np.array(total)})
                saved = time.monotonic()

    tables = zip(estimators, np.moveaxis(np.array(total), 0, 2), strict=True)
    study = Study(
        {name: Statistics.from_moments(table, runs, place is not None) for name, table in tables}, runs, reference
    )
    for name, found in study.items():
        if found.non_finite:
            message = (
                f"{found.non_finite:,} of {runs:,} runs were not finite for {name!r}, and are left out of its figures."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return study


def _check_estimators(estimators: Mapping[str, Estimator], model: ARMAX, reference: str | None) -> None:
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must map names to estimators, such as {"IF": InfluenceMHE(model, 10)}.')
    for name, estimator in estimators.items():
        if require_estimator(estimator).model.inputs not in (0, model.inputs):
            raise ValueError(f"{name!r} expects {estimator.model.inputs} input(s), but the data has {model.inputs}.")
    if reference is not None and reference not in estimators:
        raise ValueError(f"reference is {reference!r}, which is none of the estimators: {', '.join(estimators)}.")


def _on_host(leaf: object) -> object:
    """Host data is the same on every process, and belongs to no mesh."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not packing.is_key(leaf) else leaf


def _owner(plan: Plan, names: list[str], runs: int, reference: str | None) -> str:
    """The order here is part of the checkpoint's format."""
    extra = plan.disturbances
    faults = [extra.outliers, extra.gap_rate, extra.spike_rate, extra.jump_rate, extra.fault_scale]
    described = [plan.model, plan.estimators, plan.u, plan.x0, plan.x0_covariance, faults, plan.seed]
    return owners.fingerprint([described, names, runs, reference, str(plan.u.dtype)])


def _resume(path: PathLike | None, owner: str, shape: tuple[int, ...]) -> tuple[int, Moments]:
    """The first process reads the checkpoint, so the hosts need no shared disk."""
    found, refusal = {"done": np.zeros((), int), "moments": np.zeros(shape)}, None
    if path is not None and jax.process_index() == 0 and Path(path).exists():
        try:
            stored = archives.read(path, _KIND, {1: {"done": (), "moments": shape}}, owner)
            if stored is None:
                raise ValueError(
                    f"The checkpoint {path} belongs to another study. It is left as it is; name another file."
                )
            found = stored
        except ValueError as error:
            refusal = error
    done = -1 if refusal else int(found["done"])
    if path is not None and jax.process_count() > 1:
        message = np.append(found["moments"], done).view(np.uint32)  # as bits, since JAX may be in float32
        values = np.asarray(multihost_utils.broadcast_one_to_all(message)).view(float)
        done, found["moments"] = int(values[-1]), values[:-1].reshape(shape)
    if done < 0:
        raise refusal or ValueError(f"The first process refused the checkpoint {path}; see its message.")
    return done, Moments(*found["moments"])
