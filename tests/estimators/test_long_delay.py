"""With a long delay, estimators work on the model's core. They must give what the whole state gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.armax import delay
from tests import reference


def delayed(samples):
    return jaxmhe.ARMAX([1, -1.2, 0.5], [0] * samples + [1, 0.4], [1, -0.4, 0.2], jaxmhe.StudentT(4, 0.3), 20.0)


@pytest.mark.slow
def test_influence_is_theorem_1_from_the_first_sample_on():
    model = delayed(50)
    y, u = reference.record(model, 150, x0=np.random.default_rng(0).normal(size=51))
    y[[70, 71, 120]] = np.nan
    estimator, expected = jaxmhe.InfluenceMHE(model, 60), reference.theorem1(model, y, u, 60)
    found = estimator.filter(y, u)
    assert_allclose(found.x, expected[0], atol=1e-8)
    assert_allclose(estimator.step(estimator.catch_up(y[:-1], u[:-1]), y[-1], u[-1])[1].x, expected[0][-1], atol=1e-8)


@pytest.mark.parametrize(
    ("build", "tolerance"),
    [
        (lambda model: jaxmhe.ExactMHE(model, 12, restarts=False), 1e-6),
        (lambda model: jaxmhe.FaultTolerantFilter(model, 0.02, 0.01, 30), 0.01),
    ],
)
@pytest.mark.slow
def test_the_core_gives_what_the_whole_state_does(build, tolerance, monkeypatch, clear_caches):
    estimator = build(delayed(4))
    y, u = reference.record(estimator.model, 60, x0=0.2 * np.ones(5))
    expected = estimator.filter(y, u)
    clear_caches()
    monkeypatch.setattr(delay, "_LONG", 1)
    found = estimator.filter(y, u)
    for name in {"x", "prediction", "cost", "log_density"} & set(dir(found)):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=tolerance, err_msg=name)


@pytest.mark.slow
def test_a_delay_of_400_runs_in_little_memory(python, tmp_path, optimised):
    model = delayed(400)
    y, u = reference.record(model, 3000)
    np.savetxt(tmp_path / "log.csv", np.c_[y, u], delimiter=",", header="y,u", comments="")
    jaxmhe.save(tmp_path / "m.json", model)
    code = f"""
import os
from jaxmhe.cli.app import app
from tests import reference
os.chdir({str(tmp_path)!r})
app("compare log.csv --y y --u u --model m.json --out scores.csv".split(), standalone_mode=False)
print(reference.peak_bytes())
"""
    assert int(python(code).split()[-1]) < 3e9
    scores = np.loadtxt(tmp_path / "scores.csv", delimiter=",", skiprows=1, usecols=1)
    assert (scores[:5] < 0.32).all()  # the noise's own mean size is 0.3


@pytest.mark.parametrize(
    "build", [lambda model: jaxmhe.ExactMHE(model, 420, prior=1.0), lambda model: jaxmhe.ExactMHE(model, None)]
)
def test_what_would_take_hours_is_refused(build):
    for call in ("filter", "catch_up"):
        with pytest.raises(ValueError, match="401 states would take an hour or more"):
            getattr(build(delayed(400)), call)(np.zeros(3000), np.zeros(3000))
