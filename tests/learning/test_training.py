import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxmhe
from tests import reference

MODEL = reference.plant()


def test_training_on_a_likelihood_finds_scipys_fit():
    e = 0.5 * np.random.default_rng(0).standard_t(3, 4000)
    found = jaxmhe.train(
        jaxmhe.KalmanFilter(MODEL),
        lambda estimator, e: -estimator.model.noise.log_prob(e).mean(),
        e,
        optax.lbfgs(),
        steps=20,
    )
    assert_allclose([found.model.noise.nu, found.model.noise.sigma], np.array(stats.t.fit(e, floc=0))[[0, 2]], 1e-3)
    assert_array_equal(found.model.a, MODEL.a)


def test_mini_batches_with_gaps_lower_the_error_through_a_filter():
    model = reference.example2()
    keys = jax.random.split(jax.random.key(0), 64)
    runs = jax.vmap(lambda key: jaxmhe.simulate(model, key=key, steps=20, x0=[5.0], gap_rate=0.1))(keys)

    def loss(estimator, runs):
        return jnp.mean((jax.vmap(estimator.filter, (0, None))(runs.y, np.zeros(20)).y - runs.signal) ** 2)

    start = jaxmhe.InfluenceMHE(eqx.tree_at(lambda m: m.noise, model, jaxmhe.StudentT(2, 0.3)), None, 0.1)
    found = jaxmhe.train(
        start, loss, runs, optax.adam(0.1), learn=("sigma", "prior"), steps=60, batch_size=16, progress=True
    )
    assert found.losses[-8:].mean() < found.losses[:4].mean() / 2
    assert found.model.noise.nu == 2


def test_constraints_hold_against_a_loss_that_pushes_on_them():
    def loss(estimator, _):
        model, rates = estimator.model, estimator.spike_rate + estimator.jump_rate
        return (
            model.noise.sigma
            + model.noise.nu
            + model.c[1]
            + model.b.sum()
            + model.a.sum()
            + estimator.prior[0, 1]
            - rates
        )

    learn = ("nu", "sigma", "a", "b", "c", "prior", "spike_rate", "jump_rate")
    found = jaxmhe.train(
        jaxmhe.FaultTolerantFilter(MODEL, 0.1, 0.1, 5, np.eye(2)), loss, (), optax.adam(0.1), learn=learn, steps=60
    )
    model = found.model
    assert min(model.noise.sigma, model.noise.nu, *np.linalg.eigvalsh(found.estimator.prior)) > 0
    assert 0.9 < np.abs(np.roots(model.c)).max() < 1
    assert 0.8 < found.estimator.spike_rate + found.estimator.jump_rate < 1
    assert [model.a[0], *model.b[1, :2]] == [1, 0, 0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"learn": ["prior"]}, "no prior"),
        ({"learn": ["z"]}, "Cannot learn"),
        ({"batch_size": 9}, "batch_size"),
        ({}, "not finite"),
    ],
)
def test_bad_training_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmhe.train(
            jaxmhe.KalmanFilter(MODEL), lambda e, data: e.model.noise.nu * data.sum(), np.array([np.nan]), **options
        )
