"""Running studies block by block, with progress and checkpoints. `monte_carlo` has one, and a grid one for each cell."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmhe.arguments import limits
from jaxmhe.display.progress import counting
from jaxmhe.engine import platform, trees
from jaxmhe.engine.threads import in_threads
from jaxmhe.models.protocol import Model
from jaxmhe.storage.atomic import PathLike
from jaxmhe.studies import processes, timing
from jaxmhe.studies.block import MESH_AXIS, default_block, reduce_blocks
from jaxmhe.studies.checkpoint import CheckpointFile
from jaxmhe.studies.identity import Identity
from jaxmhe.studies.layout import TableLayout, Tables
from jaxmhe.studies.options import AnyEstimator, Options, PlantFunction
from jaxmhe.studies.plan import Plan, make_plan
from jaxmhe.studies.reader import StudyReader
from jaxmhe.studies.result import Study
from jaxmhe.studies.tally import Tally

_BLOCKS_PER_CALL = 10
_MAX_MOMENTS_PER_CALL = 2**24


class Task(NamedTuple):
    """One study, ready to run."""

    plan: Plan
    names: list[str]
    options: Options
    runs: int
    block_size: int
    blocks: int  #: for each device in one call
    identity: Identity | None

    @property
    def program(self) -> Hashable:
        """What decides its compiled program."""
        data, skeleton = trees.split(self.plan)
        return skeleton, *trees.shapes(data), self.block_size, self.blocks


class _Call(NamedTuple):
    study: int
    first: int  #: of its runs
    runs: int


def prepare(
    model: Model | PlantFunction, estimators: Mapping[str, AnyEstimator], options: Options, has_checkpoint: bool
) -> Task:
    """Check a study, and trace the user's functions as they are now."""
    runs = limits.count(options.runs, "runs", 1, limits.MAX_RUNS)
    devices = len(platform.devices())
    with jax.set_mesh(None):  # in place of any that the caller has set
        plan, groups = make_plan(model, estimators, options)
        estimates = [group.estimate_shapes for group in groups]
        identity = Identity.of(model, estimators, options, plan, estimates) if has_checkpoint else None
    block_size = default_block(plan) if options.block_size is None else limits.count(options.block_size, "block_size")
    block_size = min(block_size, math.ceil(runs / devices))
    blocks = _blocks_per_call(plan.layout, runs, block_size, devices)
    return Task(plan, list(estimators), options, runs, block_size, blocks, identity)


def run(tasks: Sequence[Task], checkpoint: PathLike | None, progress: bool | None) -> list[Study]:
    checkpoint_file = None
    if checkpoint is not None:
        checkpoint_file = CheckpointFile(
            checkpoint, Identity.of_all([task.identity for task in tasks if task.identity])
        )
    tally = Tally([task.plan.layout for task in tasks], checkpoint_file)
    with processes.deferring_sigterm(checkpoint is not None) as should_stop:
        for is_last in _add_blocks(tasks, tally, progress):
            stopping = should_stop()
            tally.save(now=stopping or is_last)
            if stopping:
                break

    studies = []
    for task, totals in zip(tasks, tally.totals(), strict=True):
        with jax.set_mesh(None):
            seconds = timing.seconds_per_run(task.plan, task.block_size) if task.options.timed else None
        metrics = list(task.options.metrics or ())
        reader = StudyReader(totals, task.plan.layout, task.names, metrics, float(task.plan.error_unit), seconds)
        statistics = {name: reader.statistics(name, task.runs) for name in task.names}
        studies.append(Study(statistics, task.runs, task.options.reference, reader))
    return studies


def _add_blocks(tasks: Sequence[Task], tally: Tally, progress: bool | None) -> Iterator[bool]:
    """Add the runs that the tally lacks, a few blocks on each device at a time. After each, tell whether it is full."""
    mesh = Mesh(np.array(platform.devices()), (MESH_AXIS,))
    ends = np.cumsum([task.runs for task in tasks])
    unfinished = {task.program: task for task, end in zip(tasks, ends, strict=True) if end > tally.runs_done}
    needed = max((_required_bytes(task, mesh) for task in unfinished.values()), default=0)
    calls_that_fit = int(min(platform.room() / max(needed, 1), 2**20))

    def reduce(call: _Call) -> tuple[_Call, tuple[Tables[np.ndarray], np.ndarray]]:
        task = tasks[call.study]
        with jax.set_mesh(mesh):
            results = reduce_blocks(*_arguments(task, call.first, mesh))
        return call, jax.tree.map(lambda table: np.asarray(table.addressable_data(0)), results)

    with counting("Runs", int(ends[-1]), jax.process_index() == 0 and progress) as advance:
        advance(tally.runs_done)
        calls = _calls(tasks, tally.runs_done, mesh.size)
        for call, (tables, counts) in in_threads(reduce, calls, mesh.devices.flat, most=calls_that_fit):
            advance(int(call.runs))
            tally.add(int(call.study), tables, counts, int(call.runs))
            yield tally.runs_done == ends[-1]


def _calls(tasks: Sequence[Task], runs_done: int, devices: int) -> Iterator[_Call]:
    for study, task in enumerate(tasks):
        runs_per_call = task.block_size * task.blocks * devices
        for first in range(runs_done, task.runs, runs_per_call):
            yield _Call(study, first, min(runs_per_call, task.runs - first))
        runs_done = max(runs_done - task.runs, 0)


def _arguments(task: Task, first: int, mesh: Mesh) -> tuple[object, ...]:
    return task.plan, np.uint32(first), np.uint32(task.runs), task.block_size, task.blocks, mesh


def _blocks_per_call(layout: TableLayout, runs: int, block_size: int, devices: int) -> int:
    """Enough blocks to be worth a call's histograms, as long as there are runs for them and room for their moments."""
    errors_per_block = block_size * layout.estimators * layout.columns
    worthwhile = max(_BLOCKS_PER_CALL, math.prod(layout.histogram_shape) // errors_per_block)
    needed = math.ceil(runs / (block_size * devices))
    fitting = max(_MAX_MOMENTS_PER_CALL // (layout.moment_count * devices), 1)
    return min(worthwhile, needed, fitting)


def _required_bytes(task: Task, mesh: Mesh) -> int:
    """Find the memory of one call, and refuse too much: first by the runs alone, and then by the compiler's plan."""
    subject = f"A block of {task.block_size:,} runs of {task.plan.layout.steps:,} steps"
    remedy = "Lower block_size (--block-size), or steps."
    sharers = len(mesh.local_devices) if mesh.local_devices[0].platform == "cpu" else 1  # of the host's memory
    run = task.plan.plant.shapes.run
    simulated_bytes = task.block_size * (run.x.size + 2 * run.y.size) * run.y.dtype.itemsize
    platform.require_room(sharers * simulated_bytes, subject, remedy)
    with jax.set_mesh(mesh):
        program = reduce_blocks.trace(*_arguments(task, 0, mesh)).lower().compile()
    needed = sharers * platform.planned_bytes(program)
    platform.require_room(needed, subject, remedy)
    return needed
