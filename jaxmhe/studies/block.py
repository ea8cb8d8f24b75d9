"""One block of runs: drawn, filtered by every estimator, and reduced, on every device at once."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmhe import checks
from jaxmhe.engine import linalg, packing, platform, trees
from jaxmhe.estimators.base import Estimator
from jaxmhe.estimators.particle import ParticleFilter
from jaxmhe.models import simulation
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.polynomials import padded
from jaxmhe.studies.moments import block_moments

QUANTITIES = ("estimate", "squared error", "squared distance", "absolute prediction error", "unconverged")


class Plan(NamedTuple):
    """All that decides a study's runs."""

    model: ARMAX
    estimators: tuple[Estimator, ...]
    u: Float[Array, "steps inputs"]
    x0: Float[Array, " state"]
    x0_covariance: Float[Array, "..."] | None
    disturbances: simulation.Disturbances
    seed: UInt32[Array, " 2"]


def default_block(plan: Plan) -> int:
    """As many runs as the memory budget holds. The filters bound their own scratch memory, so this counts results."""
    orders = [plan.model.order, *(estimator.model.order for estimator in plan.estimators)]
    return max(platform.budget(platform.LARGE) // (len(plan.u) * sum(order + 8 for order in orders)) // 2 * 2, 2)


@trees.compiled
def reduce_blocks(
    plan: Plan,
    first: UInt32[Array, ""],
    runs: UInt32[Array, ""],
    size: int,
    blocks: int,
    reference: int | None,
    mesh: Mesh,
) -> Float[Array, "block estimator quantity 5 steps"]:
    """The moments of `blocks` blocks of `size` runs on each device, from run `first` on. Every process gets all.

    One call takes several blocks in turn, because each call must map its scratch memory afresh.
    """

    data, skeleton = trees.split(plan)

    def on_device(data: list[Array], first: Array, runs: Array) -> Array:
        places = blocks * jax.lax.axis_index("runs").astype(jnp.uint32) + jnp.arange(blocks, dtype=jnp.uint32)
        tables = jax.lax.map(partial(one_block, skeleton.filled(data), runs), first + size * places)
        return jax.lax.all_gather(tables, "runs", tiled=True)

    def one_block(plan: Plan, runs: Array, first: Array) -> Array:
        numbers = first + jnp.arange(size, dtype=jnp.uint32)
        found, table = jax.vmap(partial(_one_run, plan, reference))(numbers), []
        for estimate, error, distance, miss, unconverged in found:
            # A run with a value that is not finite is left out of all of this estimator's figures.
            kept = (numbers < runs) & jnp.isfinite((estimate + error + miss).sum(1))
            row = [block_moments(estimate, kept), block_moments(error, kept, 2)]
            row.append(
                0 * row[0] if distance is None else block_moments(distance, kept & jnp.isfinite(distance.sum(1)), 2)
            )
            row += [block_moments(miss, kept, 2), block_moments(unconverged, kept, 1)]
            table.append(jnp.stack(row))
        return jnp.stack(table)

    whole = PartitionSpec()
    return jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(data, first, runs)


def _one_run(plan: Plan, reference: int | None, number: Array) -> list[tuple[Array, Array, Array | None, Array, Array]]:
    """Each estimator's `QUANTITIES`. The draws depend on the seed and `number` alone."""
    key = jax.random.fold_in(jax.random.wrap_key_data(plan.seed, impl="threefry2x32"), number)
    x0, dtype = plan.x0, plan.u.dtype
    if plan.x0_covariance is not None:
        x0 += linalg.square_root(plan.x0_covariance, len(x0)) @ jax.random.normal(
            jax.random.fold_in(key, 10), x0.shape, dtype
        )
    run = simulation.draw(plan.model, plan.u, x0, plan.disturbances, key)

    estimates, gaps = [], False if plan.disturbances.gap_rate is None else None
    for estimator in checks.in_precision(plan.estimators, dtype):
        u, start = plan.u[:, : estimator.model.inputs], jnp.zeros(estimator.model.order, dtype)
        estimates.append(_reseeded(estimator, jax.random.fold_in(key, 11))._filter(run.y, u, start, gaps))

    def distance(x: Array) -> Array | None:
        if reference is None:
            return None
        size = max(x.shape[1], estimates[reference].x.shape[1])
        return ((padded(x, size) - padded(estimates[reference].x, size)) ** 2).sum(1)

    return [
        (e.y, (e.y - run.signal) ** 2, distance(e.x), jnp.abs(e.prediction - run.signal), (~e.converged).astype(dtype))
        for e in estimates
    ]


def _reseeded(estimator: Estimator, key: PRNGKeyArray) -> Estimator:
    """An estimator that draws random numbers draws its own in each run."""
    bits = jax.random.bits(key, (2,), jnp.uint32)
    if isinstance(estimator, ParticleFilter):
        return eqx.tree_at(lambda estimator: estimator.key, estimator, estimator.key ^ bits)
    fold = jnp.vectorize(lambda own: jax.random.fold_in(jax.random.fold_in(own, bits[0]), bits[1]))
    return jax.tree.map(lambda leaf: fold(leaf) if packing.is_key(leaf) else leaf, estimator)
