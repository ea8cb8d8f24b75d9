"""Running a study block by block, with progress and checkpoints."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.progress import counting
from jaxmhe.engine import platform
from jaxmhe.engine.threads import in_threads
from jaxmhe.models import series, simulation
from jaxmhe.models.protocol import Model, require_model
from jaxmhe.models.samplers import Sampler
from jaxmhe.storage.atomic import PathLike
from jaxmhe.studies import processes
from jaxmhe.studies.block import MESH_AXIS, default_block, reduce_blocks
from jaxmhe.studies.checkpoint import CheckpointFile, fingerprint
from jaxmhe.studies.layout import TableLayout, Tables
from jaxmhe.studies.plan import Plan, Scenario, make_plan
from jaxmhe.studies.reader import StudyReader
from jaxmhe.studies.result import Study
from jaxmhe.studies.tally import Tally
from jaxmhe.studies.user_code import AnyEstimator, Metric

_BLOCKS_PER_CALL = 10
_MAX_MOMENTS_PER_CALL = 2**24


def monte_carlo(
    model: Model,
    estimators: Mapping[str, AnyEstimator],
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
    noise: Sampler | None = None,
    metrics: Mapping[str, Metric] | None = None,
    reference: str | None = None,
    pairs: Sequence[tuple[str, str]] | None = None,
    block_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Give every estimator the same simulations of a model, on all devices and hosts that JAX has.

    Args:
        model: The model that makes the data.
        estimators: The estimators by name. One may be any JAX function `f(y, u)` that gives ŷ or an `Estimate`.
        runs: How many runs to simulate.
        steps: The samples in each run. It is needed only without `u`.
        seed: The same seed gives the same runs.
        u: The inputs of every run. By default they stay at the operating point.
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
        block_size: How many runs are in memory on each device at once. It does not change the result.
        checkpoint: A file from which the same call carries on where it was stopped.
        progress: Whether to show a progress bar. By default it shows if standard error is a terminal.

    Returns:
        Each estimator's figures at each step, with a column for each sensor of a state-space model.
    """
    runs = limits.count(runs, "runs", 1, limits.MAX_RUNS)
    seed = limits.count(seed, "seed", 0, 2**64 - 1)
    if steps is not None:
        steps = limits.count(steps, "steps", 1, limits.MAX_STEPS)
    u = simulation.driving_inputs(require_model(model), u, steps)
    x0 = series.initial_state(x0, model, u.dtype)
    if x0_covariance is not None:
        x0_covariance = checks.covariance(x0_covariance, "x0_covariance", model.order)
    disturbances = simulation.disturbances(model, len(u), outliers, gap_rate, spike_rate, jump_rate, fault_scale)
    scenario = Scenario(model, u, x0, x0_covariance, disturbances, seed=np.array(divmod(seed, 2**32), np.uint32))

    plan = make_plan(scenario, estimators, noise, metrics, reference, pairs)
    metric_names = list(metrics or ())
    block_size = default_block(plan) if block_size is None else limits.count(block_size, "block_size")
    checkpoint_file = None
    if checkpoint is not None:
        owner = fingerprint(plan, estimators, metric_names, runs, reference, has_chosen_pairs=pairs is not None)
        has_armax_gaps = model.is_innovation_form and disturbances.gap_rate is not None
        checkpoint_file = CheckpointFile(checkpoint, owner, plan.digests, has_armax_gaps)

    tally = Tally(plan.layout, checkpoint_file)
    with processes.deferring_sigterm(checkpoint is not None) as should_stop:
        _run_blocks(plan, tally, runs, block_size, should_stop, progress)

    reader = StudyReader(tally.tables, plan.layout, list(estimators), metric_names)
    for message in reader.omissions(runs):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    error_unit = float(plan.error_unit)
    statistics = {name: reader.statistics(name, error_unit, runs) for name in estimators}
    return Study(statistics, runs, reference, reader)


def _run_blocks(
    plan: Plan, tally: Tally, runs: int, block_size: int, should_stop: Callable[[], bool], progress: bool | None
) -> None:
    """Add the runs that the tally lacks, a few blocks on each device at a time."""
    mesh = Mesh(np.array(platform.devices()), (MESH_AXIS,))
    block_size = min(block_size, math.ceil(runs / mesh.size))
    blocks = _blocks_per_call(plan.layout, runs, block_size, mesh.size)
    runs_per_call = block_size * blocks * mesh.size
    _require_memory(plan, runs, block_size, blocks, mesh)

    def reduce_from(first: int) -> Tables[np.ndarray]:
        with jax.set_mesh(mesh):  # in place of any that the caller has set
            tables = reduce_blocks(plan, np.uint32(first), np.uint32(runs), block_size, blocks, mesh)
        return jax.tree.map(lambda table: np.asarray(table.addressable_data(0)), tables)

    with counting("Runs", runs, jax.process_index() == 0 and progress) as advance:
        advance(tally.runs_done)
        for tables in in_threads(reduce_from, range(tally.runs_done, runs, runs_per_call), mesh.devices.flat):
            new_runs = min(runs_per_call, runs - tally.runs_done)
            advance(new_runs)
            tally.add(tables, new_runs)
            stopping = should_stop()
            tally.save(now=stopping or tally.runs_done == runs)
            if stopping:
                break


def _blocks_per_call(layout: TableLayout, runs: int, block_size: int, devices: int) -> int:
    """Enough blocks to be worth a call's histograms, as long as there are runs for them and room for their moments."""
    shapes = layout.shapes()
    errors_per_block = block_size * layout.estimators * layout.columns
    worthwhile = max(_BLOCKS_PER_CALL, math.prod(shapes.counts) // errors_per_block)
    needed = math.ceil(runs / (block_size * devices))
    moments_per_block = sum(math.prod(shape) for shape in shapes.moment_tables)
    fitting = max(_MAX_MOMENTS_PER_CALL // (moments_per_block * devices), 1)
    return min(worthwhile, needed, fitting)


def _require_memory(plan: Plan, runs: int, block_size: int, blocks: int, mesh: Mesh) -> None:
    """Refuse a block that is too large: first by its runs alone, and then by what the compiled program plans."""
    steps = plan.layout.steps
    subject = f"A block of {block_size:,} runs of {steps:,} steps"
    remedy = "Lower block_size (--block-size), or steps."
    simulated_bytes = block_size * steps * (plan.scenario.model.order + 2) * plan.scenario.u.dtype.itemsize
    platform.require_room(simulated_bytes, subject, remedy)
    with jax.set_mesh(mesh):
        program = reduce_blocks.trace(plan, np.uint32(0), np.uint32(runs), block_size, blocks, mesh).lower().compile()
    platform.require_room(platform.planned_bytes(program), subject, remedy)
