"""Running a study block by block, with progress and checkpoints."""

import time
import warnings
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxmhe import checks, series, simulation
from jaxmhe.atomic import PathLike
from jaxmhe.blocks import block_width, in_threads, on_cpu
from jaxmhe.checks import Numbers
from jaxmhe.estimators.base import Estimator, require_estimator
from jaxmhe.files import archives
from jaxmhe.model import ARMAX, require_model
from jaxmhe.progress import counting
from jaxmhe.studies.block import QUANTITIES, Plan, reduce_blocks
from jaxmhe.studies.moments import Moments
from jaxmhe.studies.result import Statistics, Study

CHECKPOINT_FORMAT = 1
MAX_RUNS, MAX_STEPS = 2**31, 10**6
_KIND = "study checkpoint"
_CHECKPOINT_SECONDS = 1.0
_BLOCKS_PER_CALL = 10
_BLOCK_SAMPLES = 60_000  # on a CPU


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
    runs, seed = checks.count(runs, "runs", 1, MAX_RUNS), checks.count(seed, "seed", 0, 2**64 - 1)
    steps = steps if steps is None else checks.count(steps, "steps", 1, MAX_STEPS)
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
    plan = jax.tree.map(np.asarray, plan)  # as host data, the same on every process
    mesh = Mesh(np.array(jax.devices()), ("runs",))
    size = _default_block(plan) if block_size is None else checks.count(block_size, "block_size")
    size, place = min(size, -(-runs // mesh.size)), None if reference is None else list(estimators).index(reference)

    blocks = min(_BLOCKS_PER_CALL, -(-runs // (size * mesh.size)))
    owner = archives.fingerprint([plan, list(estimators), runs, reference, str(u.dtype)])
    done, total = _resume(checkpoint, owner, (5, len(estimators), len(QUANTITIES), len(u)))
    saved = -np.inf

    def block(first: int) -> np.ndarray:
        found = reduce_blocks(plan, np.uint32(first), np.uint32(runs), size, blocks, place, mesh)
        return np.moveaxis(np.asarray(found.addressable_data(0), float), 3, 1)

    leader, stride = jax.process_index() == 0, size * blocks * mesh.size
    with counting("Runs", runs, leader and progress) as advance:
        advance(done)
        each = in_threads if on_cpu() and mesh.size == 1 else map  # one device's program uses about one core
        for parts in each(block, range(done, runs, stride)):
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


def _default_block(plan: Plan) -> int:
    cloud = max(getattr(estimator, "particles", 0) for estimator in plan.estimators)
    if on_cpu():
        return max(_BLOCK_SAMPLES // (len(plan.u) + cloud) // 2 * 2, 2)
    return block_width(8 * (len(plan.u) + cloud) * plan.model.order)


def _resume(path: PathLike | None, owner: str, shape: tuple[int, ...]) -> tuple[int, Moments]:
    """The first process reads the checkpoint, so the hosts need no shared disk."""
    found, refusal = {"done": np.zeros((), int), "moments": np.zeros(shape)}, None
    if path is not None and jax.process_index() == 0 and Path(path).exists():
        try:
            stored = archives.read(path, _KIND, CHECKPOINT_FORMAT, {"done": (), "moments": shape}, owner)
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
