"""The compiled program of a study: draw a block of runs, filter it with every estimator, and reduce the errors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree, UInt32

from jaxmhe.engine import platform, trees
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.simulation import Run
from jaxmhe.studies import draws, errors
from jaxmhe.studies.errors import BlockErrors
from jaxmhe.studies.groups import Group
from jaxmhe.studies.layout import Gives, TableLayout, Tables
from jaxmhe.studies.plan import Plan
from jaxmhe.studies.plants import Plant

MESH_AXIS = "runs"
Index = UInt32[Array, ""]
Counts = UInt32[Array, "series cell bin"]


def default_block(plan: Plan) -> int:
    """As many runs as the memory budget holds. The filters bound their own scratch memory, so this counts results."""
    layout = plan.layout
    numbers_per_run = layout.numbers_per_run + layout.estimators * (layout.columns + layout.scores)
    runs = platform.budget(platform.LARGE) // numbers_per_run
    return max(runs // 2 * 2, 2)


@trees.compiled
def reduce_blocks(
    plan: Plan, first: Index, runs: Index, block_size: int, blocks: int, mesh: Mesh
) -> tuple[Tables[Array], Counts]:
    """Reduce `blocks` blocks on each device, from the run `first` on. Runs from the index `runs` on do not count.

    Every process gets all the tables and the histograms. The tables have a further first axis, for the blocks of all
    devices. One call takes several blocks, since each call must map its scratch memory anew.
    """
    plan_data, plan_skeleton = trees.split(plan)

    def on_device(plan_data: list[Array], first: Index, runs: Index) -> tuple[Tables[Array], Counts]:
        plan = plan_skeleton.filled(plan_data)

        def step(counts: Counts, block_start: Index) -> tuple[Counts, Tables[Array]]:
            indices = block_start + jnp.arange(block_size, dtype=jnp.uint32)
            block_errors = _measure_block(plan, indices, indices < runs)
            return errors.add_to_histograms(plan, block_errors, counts), errors.tabulate(block_errors, plan.layout)

        device = jax.lax.axis_index(MESH_AXIS).astype(jnp.uint32)
        block_indices = blocks * device + jnp.arange(blocks, dtype=jnp.uint32)
        no_counts = jnp.zeros(plan.layout.histogram_shape, jnp.uint32)
        counts, tables = jax.lax.scan(step, no_counts, first + block_size * block_indices)
        return jax.lax.all_gather(tables, MESH_AXIS, tiled=True), jax.lax.psum(counts, MESH_AXIS)

    replicated = PartitionSpec()
    on_all_devices = jax.shard_map(on_device, mesh=mesh, in_specs=replicated, out_specs=replicated, check_vma=False)
    return on_all_devices(plan_data, first, runs)


def draw_block(plant: Plant, seed: UInt32[Array, " 2"], indices: UInt32[Array, " run"]) -> tuple[PyTree, PRNGKeyArray]:
    keys = jax.vmap(partial(draws.key_of_run, seed))(indices)
    return jax.vmap(lambda key: plant.draw(key))(keys), keys


def estimate_block(plant: Plant, member: Group, drawn: PyTree, keys: PRNGKeyArray) -> tuple[Run, Estimate]:
    return jax.vmap(partial(plant.estimate, member))(drawn, keys)


def _measure_block(plan: Plan, indices: UInt32[Array, " run"], in_study: Bool[Array, " run"]) -> BlockErrors:
    layout = plan.layout
    drawn, keys = draw_block(plan.plant, plan.seed, indices)  # pyright: ignore[reportArgumentType]
    reference: Estimate | None = None

    def measure_member(group: Group, gives: Gives, place: Array) -> BlockErrors:
        runs, estimates = estimate_block(plan.plant, group.member(place), drawn, keys)
        return errors.measure(plan, group, gives, runs, estimates, reference, in_study)

    errors_by_group: list[BlockErrors] = []
    for position, (group, members) in enumerate(zip(plan.groups, layout.groups, strict=True)):
        gives = layout.gives[members[0]]
        if len(members) > 1:  # they share one compiled body
            errors_by_group.append(jax.lax.map(partial(measure_member, group, gives), jnp.arange(len(members))))
            continue
        runs, estimates = estimate_block(plan.plant, group.member(0), drawn, keys)
        if position == 0 and layout.has_reference:
            reference = estimates
        errors_by_group.append(trees.at(errors.measure(plan, group, gives, runs, estimates, reference, in_study), None))
    return _in_given_order(errors_by_group, layout)


def _in_given_order(errors_by_group: list[BlockErrors], layout: TableLayout) -> BlockErrors:
    """Join the groups' errors, with the estimators in the order in which the user gave them."""
    joined = jax.tree.map(lambda *fields: jnp.concatenate(fields), *errors_by_group)
    order = np.argsort([index for group in layout.groups for index in group])
    if np.array_equal(order, np.arange(len(order))):
        return joined
    return jax.tree.map(lambda field: field[order], joined)
