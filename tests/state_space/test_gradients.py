import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests.state_space.plants import PRIOR, X0, level, plant, record

pytestmark = pytest.mark.slow
BOUNDS = np.array([-0.5, -9, -0.3]), np.array([0.6, 0.1, 9])


@pytest.mark.parametrize(
    ("call", "bounds"), [("filter", None), ("filter", BOUNDS), ("smooth", None), ("smooth", BOUNDS), ("kalman", None)]
)
def test_gradients_in_everything_match_differences(call, bounds):
    (y, u), random = record(12, 2, spikes=0.1), np.random.default_rng(0)
    estimator = jaxmhe.StateSpaceMHE(plant(5, 3), 4, PRIOR, bounds)
    point = jaxmhe.KalmanFilter(plant(5, 3), PRIOR) if call == "kalman" else estimator, y, u, X0

    @jax.jit
    def loss(point):
        found = (point[0].filter if call == "filter" else point[0].smooth)(*point[1:])
        weights = jnp.nansum(found.sensor_weight) + found.process_weight.sum()
        return jnp.sin(found.x).sum() + found.covariance.sum() + weights + found.log_density.sum(), found.x

    (leaves, structure), (gradient, x) = jax.tree.flatten(point), jax.jit(jax.grad(loss, has_aux=True))(point)
    assert bounds is None or np.isclose(x, bounds[1]).any()
    for place, slope in enumerate(jax.tree.leaves(gradient)):
        change = random.normal(size=slope.shape)

        def moved(step, place=place, change=change):
            return loss(structure.unflatten([a + step * change if i == place else a for i, a in enumerate(leaves)]))[0]

        assert_allclose((slope * change).sum(), (moved(1e-5) - moved(-1e-5)) / 2e-5, rtol=1e-4, atol=1e-5)


def test_a_bad_run_leaves_the_batch_and_its_gradients_alone(engine):
    estimator, (y, u) = jaxmhe.StateSpaceMHE(plant(5, 3), 4, PRIOR), record(12, spikes=0.1)
    ys, us = np.stack([y, y + 1, y]), np.stack([u] * 3)
    ys[1, 3, 0], us[2, 5] = np.inf, np.nan

    def first(estimator):
        found = jax.vmap(estimator.filter)(ys, us)
        return found.x[0].sum(), found

    gradient, found = jax.jit(jax.grad(first, has_aux=True))(estimator)
    assert_allclose(found.x[0], estimator.filter(y, u).x, atol=1e-9)
    assert np.argwhere(~found.converged).tolist() == [[1, 3], *([2, k] for k in range(5, 12))]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_second_derivatives_and_batches_of_models():
    y = np.random.default_rng(0).standard_t(3, (8, 2))

    def last(a):
        return (
            jaxmhe.StateSpaceMHE(eqx.tree_at(lambda model: model.a, level(), a.reshape(1, 1)), 3, 1.0)
            .filter(y)
            .x[-1, 0]
        )

    slopes = jax.jit(jax.vmap(jax.jacfwd(last)))(np.array([0.9 - 1e-4, 0.9 + 1e-4]))
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(last)))(jnp.array(0.9)), np.diff(slopes)[0] / 2e-4, rtol=1e-4)
