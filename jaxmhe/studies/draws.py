"""The random numbers of a study. A run's draws depend on the seed and the run's index alone."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxmhe.baselines.particle import ParticleFilter
from jaxmhe.engine import factors, packing, trees

Tree = TypeVar("Tree")

# The streams of a run's key. `simulation.draw` has those below 10.
_START_STREAM = 10
_ESTIMATOR_STREAM = 11


def key_of_run(seed: UInt32[Array, " 2"], index: UInt32[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32"), index)


def key_shape() -> PRNGKeyArray:
    """Give the shape and type of a run's key."""
    return trees.shapes(jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")))


def first_state(
    key: PRNGKeyArray, mean: Float[Array, " state"], covariance: Float[Array, "..."] | None, dtype: DTypeLike
) -> Float[Array, " state"]:
    if covariance is None:
        return mean
    normal = jax.random.normal(jax.random.fold_in(key, _START_STREAM), mean.shape, dtype)
    return mean + factors.square_root(covariance, len(mean)) @ normal


def reseed(estimator: Tree, key: PRNGKeyArray) -> Tree:
    """Mix a run's key into every key that an estimator holds, so that it draws other numbers in each run."""
    bits = jax.random.bits(jax.random.fold_in(key, _ESTIMATOR_STREAM), (2,), jnp.uint32)

    @jnp.vectorize
    def mix(own_key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.fold_in(jax.random.fold_in(own_key, bits[0]), bits[1])

    def reseed_node(node: object) -> object:
        if isinstance(node, ParticleFilter):  # it holds its key as raw bits
            return eqx.tree_at(lambda particles: particles.key, node, node.key ^ bits)
        return mix(node) if packing.is_key(node) else node

    return jax.tree.map(reseed_node, estimator, is_leaf=lambda node: isinstance(node, ParticleFilter))
