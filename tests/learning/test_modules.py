"""Training modules of the user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmhe
from tests import reference

X = np.random.default_rng(0).normal(size=(50, 3))
Y = X @ [1, -2, 0.5] + np.random.default_rng(1).normal(size=50)


class Both(eqx.Module):
    network: eqx.nn.MLP
    estimators: dict
    level: jax.Array


def both(seed=0, width=4):
    estimators = {"a": jaxmhe.InfluenceMHE(reference.plant(), 6, 1.0), "b": jaxmhe.KalmanFilter(reference.example2())}
    return Both(eqx.nn.MLP(3, "scalar", width, 1, key=jax.random.key(seed)), estimators, jnp.zeros(()))


def squared_error(module, data):
    return jnp.mean((jax.vmap(module)(data[0]) - data[1]) ** 2)


def test_a_plain_module_finds_least_squares():
    start = eqx.nn.Linear(3, "scalar", use_bias=False, key=jax.random.key(0))
    module, losses = jaxmhe.train(start, squared_error, (X, Y), optax.sgd(0.2), steps=100)
    assert_allclose(module.weight[0], np.linalg.lstsq(X, Y)[0], 1e-8)
    assert len(losses) == 100


def test_estimators_inside_keep_their_constraints_and_the_rest_stays(tmp_path):
    def loss(module, data):
        noises = sum(e.model.noise.sigma + e.model.noise.nu + e.model.a[1] for e in module.estimators.values())
        return squared_error(module.network, data) + noises + module.estimators["a"].prior + module.level

    found = jaxmhe.train(both(), loss, (X, Y), optax.adam(0.1), steps=80)
    for name, estimator in found.module.estimators.items():
        assert 0 < estimator.model.noise.sigma < both().estimators[name].model.noise.sigma / 5
        assert_array_equal(estimator.model.a, both().estimators[name].model.a)
    assert found.module.estimators["a"].prior == 1
    assert_allclose(found.module.level, -8, 1e-4)

    jaxmhe.save_trained(tmp_path / "trained", found)
    assert eqx.tree_equal(jaxmhe.load_trained(tmp_path / "trained", both(1)), found.module)
    with pytest.raises(ValueError, match="other arrays"):
        jaxmhe.load_trained(tmp_path / "trained", both(width=5))


def test_validation_stops_early_and_keeps_the_best():
    def loss(module, target):
        return (module.level - target) ** 2

    found = jaxmhe.train(both(), loss, 1.0, optax.sgd(0.01), steps=500, validation=0.5, validate_every=5, patience=3)
    path = 1 - 0.98 ** np.arange(0, 51, 5)  # it passes 0.5 nearest after 35 steps
    assert (found.best_step, len(found.losses)) == (35, 50)
    assert_allclose(found.validation_losses, (path - 0.5) ** 2)
    assert_allclose(found.module.level, path[7])


def test_the_step_that_failed_is_named():
    with pytest.raises(ValueError, match="not finite at step 41"):
        jaxmhe.train(both(), lambda module, _: module.level + 0 * jnp.log(module.level + 40.5), (), optax.sgd(1.0))
