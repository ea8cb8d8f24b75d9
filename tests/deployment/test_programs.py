"""The JAX form, in a process that never imports jaxmhe."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from experiments import models
from jaxmhe import Gaussian, StudentT

_RUN = """
import json, sys
import jax, numpy as np

jax.config.update("jax_enable_x64", True)
results = []
for path, x0, y, u in {cases}:
    with np.load(path) as file:
        init, step = (jax.jit(jax.export.deserialize(bytearray(file[name])).call) for name in ("init", "step"))
    state = init(np.array(x0[0], float), *map(np.int32, x0[1:]))
    results.append([])
    for sample in zip(np.array(y, float), np.array(u, float)):
        state, estimate = step(state, *sample)
        results[-1].append(estimate["y"].tolist())
assert "jaxmhe" not in sys.modules and "equinox" not in sys.modules
print(json.dumps(results))
"""


def assert_exports_agree(estimators, python, folder):
    u = np.random.default_rng(0).uniform(1, 2, (20, 1))
    cases = []
    expected = []
    for number, estimator in enumerate(estimators):
        model = estimator.model
        x0 = np.ones(model.order)
        y = np.array(jaxmhe.simulate(model, u, key=jax.random.key(0), x0=x0).y)
        y[8] = np.nan
        jaxmhe.export(folder / f"{number}.jax", estimator)
        start = [x0.tolist()] + [0] * (model.season is not None)
        cases.append((str(folder / f"{number}.jax"), start, np.where(np.isnan(y), None, y).tolist(), u.tolist()))
        expected.append(estimator.filter(y, u, x0).y)
    for found, own in zip(json.loads(python(_RUN.format(cases=cases))), expected, strict=True):
        assert_allclose(found, own, atol=1e-7)


@pytest.mark.slow
def test_the_influence_estimator_runs_without_the_library(python, tmp_path):
    assert_exports_agree([jaxmhe.InfluenceMHE(models.example2(), 5)], python, tmp_path)


class Follower(jaxmhe.Estimator):
    model: jaxmhe.ARMAX

    def start(self, x0):
        return x0

    def take(self, x, sample):
        residual = sample.y - x[0]
        after = x + jnp.where(sample.observed, jnp.tanh(residual), 0)
        return after, jaxmhe.Estimate(after, after[0], x[0], residual, jnp.array(True))


@pytest.mark.slow
def test_every_kind_of_estimator_does(python, tmp_path):
    armax = models.example2()
    seasonal = jaxmhe.ARMAX(armax.a, armax.b, armax.c, armax.noise, season=jaxmhe.Season([[5, -1, -4]]))
    tank = jaxmhe.NonlinearStateSpace(
        lambda x, u, p: x + 0.2 * u - p * jnp.sqrt(x), lambda x, u, p: x, 1, 1, 0.1, Gaussian(0.02), StudentT(4, 0.05)
    )
    estimators = [
        jaxmhe.ExactMHE(armax, 5),
        jaxmhe.KalmanFilter(seasonal),
        jaxmhe.FaultTolerantFilter(armax, 0.02, 0.01, 20),
        jaxmhe.ParticleFilter(armax, 50, 1.0, jax.random.key(1)),
        jaxmhe.StateSpaceMHE(tank, 4, 0.1, (0, None)),
        jaxmhe.UnscentedKalmanFilter(tank, 0.1),
        Follower(armax),
    ]
    assert_exports_agree(estimators, python, tmp_path)
