"""Running one study, or the studies of a grid's cells, block by block, with progress and checkpoints."""

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmhe.arguments import limits
from jaxmhe.display.progress import counting
from jaxmhe.engine import memory, platform, trees
from jaxmhe.engine.threads import in_threads
from jaxmhe.models.protocol import Model
from jaxmhe.storage.atomic import PathLike
from jaxmhe.studies import processes, timing
from jaxmhe.studies.block import MESH_AXIS, default_block, reduce_blocks
from jaxmhe.studies.checkpoint import CheckpointFile, Totals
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
    task = Task(plan, list(estimators), options, runs, block_size, blocks, identity)
    run = plan.plant.shapes.run
    _require_room(task, block_size * (run.x.size + 2 * run.y.size) * run.y.dtype.itemsize)  # for the runs alone
    return task


def run(tasks: Sequence[Task], checkpoint: PathLike | None, progress: bool | None) -> list[Study]:
    checkpoint_file = None
    if checkpoint is not None:
        identity = Identity.of_all([task.identity for task in tasks if task.identity])
        checkpoint_file = CheckpointFile(checkpoint, identity)
    tally = Tally([task.plan.layout for task in tasks], checkpoint_file)
    by_program: dict[Hashable, dict[int, Task]] = {}
    for study, task in enumerate(tasks):
        by_program.setdefault(task.program, {})[study] = task

    all_runs = sum(task.runs for task in tasks)
    with (
        processes.deferring_sigterm(checkpoint is not None) as should_stop,
        counting("Runs", all_runs, jax.process_index() == 0 and progress) as advance,
    ):
        advance(sum(tally.runs_done))
        for runs in itertools.chain.from_iterable(_add_blocks(alike, tally) for alike in by_program.values()):
            advance(runs)
            stopping = should_stop()
            tally.save(now=stopping or sum(tally.runs_done) == all_runs)
            if stopping:
                break

    totals = tally.totals()
    studies = {study: _read(task, totals[study]) for alike in by_program.values() for study, task in alike.items()}
    return [studies[study] for study in range(len(tasks))]


def _add_blocks(tasks: Mapping[int, Task], tally: Tally) -> Iterator[int]:
    """Add the runs that the tally lacks of studies with one program, and tell the count of each batch."""
    mesh = Mesh(np.array(platform.devices()), (MESH_AXIS,))
    unfinished = {study: task for study, task in tasks.items() if tally.runs_done[study] < task.runs}
    if not unfinished:
        return
    memory.make_room_for_programs()
    needed = _required_bytes(next(iter(unfinished.values())), mesh)
    calls_that_fit = int(min(platform.room() / max(needed, 1), 2**20))

    def reduce(call: _Call) -> tuple[_Call, tuple[Tables[np.ndarray], np.ndarray]]:
        with jax.set_mesh(mesh):
            results = reduce_blocks(*_arguments(tasks[call.study], call.first, mesh))
        return call, jax.tree.map(lambda table: np.asarray(table.addressable_data(0)), results)

    calls = _calls(unfinished, list(tally.runs_done), mesh.size)
    for call, (tables, counts) in in_threads(reduce, calls, mesh.devices.flat, most=calls_that_fit):
        tally.add(int(call.study), tables, counts, int(call.runs))
        yield int(call.runs)


def _calls(tasks: Mapping[int, Task], runs_done: Sequence[int], devices: int) -> Iterator[_Call]:
    for study, task in tasks.items():
        runs_per_call = task.block_size * task.blocks * devices
        for first in range(runs_done[study], task.runs, runs_per_call):
            yield _Call(study, first, min(runs_per_call, task.runs - first))


def _read(task: Task, totals: Totals) -> Study:
    seconds = None
    if task.options.timed:
        memory.make_room_for_programs()
        with jax.set_mesh(None):
            seconds = timing.seconds_per_run(task.plan, task.block_size)
    metrics = list(task.options.metrics or ())
    reader = StudyReader(totals, task.plan.layout, task.names, metrics, float(task.plan.error_unit), seconds)
    statistics = {name: reader.statistics(name, task.runs) for name in task.names}
    return Study(statistics, task.runs, task.options.reference, reader)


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
    """Find the memory of one call by the compiler's plan."""
    with jax.set_mesh(mesh):
        program = reduce_blocks.trace(*_arguments(task, 0, mesh)).lower().compile()
    return _require_room(task, platform.planned_bytes(program))


def _require_room(task: Task, bytes_per_device: int) -> int:
    is_host = platform.devices()[0].platform == "cpu"  # whose devices share its memory
    sharers = sum(device.process_index == jax.process_index() for device in platform.devices()) if is_host else 1
    subject = f"A block of {task.block_size:,} runs of {task.plan.layout.steps:,} steps"
    platform.require_room(sharers * bytes_per_device, subject, "Lower block_size (--block-size), or steps.")
    return sharers * bytes_per_device
