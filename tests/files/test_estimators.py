"""An estimator in a model file, and a state that outlasts a change of its noise."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxmhe
from experiments import models
from jaxmhe import Gaussian, StudentT

ARMAX = models.example2()
PLANT = jaxmhe.StateSpace([[1, 1], [0, 1]], None, [[1, 0]], process=Gaussian(0.1), sensor=StudentT(3, 1))
ESTIMATORS = {
    "influence": lambda: jaxmhe.InfluenceMHE(ARMAX, None, 0.5),
    "least-squares": lambda: jaxmhe.LeastSquaresMHE(ARMAX, 7),
    "exact": lambda: jaxmhe.ExactMHE(ARMAX, 4, restarts=False, max_steps=9),
    "exact ": lambda: jaxmhe.StateSpaceMHE(PLANT, 3, [1.0, 2.0], ([0, -np.inf], None)),
    "kalman": lambda: jaxmhe.KalmanFilter(PLANT, [[2, 1], [1, 2]], gate=3),
    "fault-tolerant": lambda: jaxmhe.FaultTolerantFilter(ARMAX, 0.02, 0.01, 9, burst_rate=0.3, resolution=2),
    "unscented": lambda: jaxmhe.UnscentedKalmanFilter(PLANT, 1.0, alpha=0.5),
    "particle": lambda: jaxmhe.ParticleFilter(ARMAX, 20, 1.0, jax.random.key(3)),
}


@pytest.mark.parametrize("method", ESTIMATORS)
def test_an_estimator_comes_back_with_its_tuning(method, tmp_path):
    estimator = ESTIMATORS[method]()
    jaxmhe.save(tmp_path / "model.json", estimator)
    content = json.loads((tmp_path / "model.json").read_text(), parse_constant=pytest.fail)
    assert (content["format"], content["estimator"]["method"]) == (6, method.strip())
    loaded = jaxmhe.load_estimator(tmp_path / "model.json")
    assert jax.tree.structure(loaded) == jax.tree.structure(estimator)
    jax.tree.map(assert_array_equal, loaded, estimator)
    assert eqx.tree_equal(jaxmhe.load(tmp_path / "model.json"), estimator.model)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (None, "no estimator"),
        ({"method": "best"}, "must be one of"),
        ({"method": "kalman", "horizon": 3}, 'no setting "horizon"'),
        ({"method": "influence", "horizon": -3}, "damaged: horizon"),
        ({"horizon": 3}, 'needs a "method"'),
    ],
)
def test_a_bad_entry_is_named(entry, message, tmp_path):
    path = tmp_path / "model.json"
    jaxmhe.save(path, ARMAX)
    if entry:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 6, "estimator": entry}))
    with pytest.raises(ValueError, match=message):
        jaxmhe.load_estimator(path)


def test_a_state_is_retuned_only_in_its_noise(tmp_path):
    estimator = jaxmhe.InfluenceMHE(ARMAX, 5)
    state, _ = estimator.step(estimator.init(), 2.0, 1.0)
    jaxmhe.save_state(tmp_path / "state", estimator, state)
    retuned = jaxmhe.InfluenceMHE(jaxmhe.ARMAX(ARMAX.a, ARMAX.b, ARMAX.c, Gaussian(3)), 5)
    with pytest.raises(ValueError, match="retuned=True"):
        jaxmhe.load_state(tmp_path / "state", retuned)
    assert_array_equal(jaxmhe.load_state(tmp_path / "state", retuned, retuned=True).packed, state.packed)
    with pytest.raises(ValueError, match="another model"):
        jaxmhe.load_state(tmp_path / "state", jaxmhe.LeastSquaresMHE(ARMAX, 5), retuned=True)
