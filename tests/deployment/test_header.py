"""The C header, compiled strictly and with the sanitizers, against the library."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from experiments import models
from experiments.compiled_header import SANITIZERS, STRICT, CompiledHeader
from jaxmhe import ARMAX, InfluenceMHE, LeastSquaresMHE, StudentT
from jaxmhe.deployment.interface import write

slow = pytest.mark.slow
pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")


def random_case(seed, delay=None):
    """A model with offsets and up to three inputs, an estimator, and a record with outliers and gaps of all lengths."""
    random = np.random.default_rng(seed)

    def polynomial(order, radius):
        pairs = random.uniform(0.3, radius, order // 2) * np.exp(1j * random.uniform(0.2, 2.9, order // 2))
        return np.atleast_1d(np.poly([*pairs, *pairs.conj(), *random.uniform(-radius, radius, order % 2)]).real)

    inputs = random.integers(0 if delay is None else 1, 4)
    a, c = polynomial(random.integers(1, 5), 0.99), polynomial(random.integers(0, 4), 0.9)
    b = np.zeros((inputs, 3 + (delay or 4)))
    for row in b:
        first = delay or random.integers(0, 5)
        row[first : first + 2] = random.normal(size=2)
    noise = StudentT(random.uniform(1.5, 8), random.uniform(0.1, 2))
    model = ARMAX(a, b if inputs else None, c, noise, 50 * random.normal(), random.normal(size=inputs))
    prior = None if delay or seed % 3 else np.diag(random.uniform(0, 2, model.order))
    horizon = int(model.order + random.integers(0 if prior is None else 1 - model.order, 10))
    estimator = (LeastSquaresMHE if seed % 4 == 3 else InfluenceMHE)(model, horizon, prior)

    u = random.normal(size=(600, inputs))
    y = float(model.y_offset) + lfilter(c, a, float(noise.sigma) * random.standard_t(2, 600))
    y += sum(lfilter(row, a, own) for row, own in zip(b, u.T, strict=True))
    y[:300][random.random(300) < 0.15] = np.nan
    y[120:145] = y[: seed % 3] = np.nan
    return estimator, y, u + np.asarray(model.u_offset)


@pytest.mark.parametrize(
    ("seed", "delay"),
    [
        (0, None),
        (1, None),
        *(pytest.param(*case, marks=slow) for case in [*((seed, None) for seed in range(2, 14)), (14, 55), (15, 60)]),
    ],
)
def test_it_equals_the_library(seed, delay, tmp_path):
    estimator, y, u = random_case(seed, delay)
    found = CompiledHeader(tmp_path, estimator, SANITIZERS).filter(y, u)
    assert_allclose(found, estimator.filter(y, u).y, rtol=1e-9, atol=1e-9)


@slow
def test_float_a_season_and_a_settled_start(tmp_path):
    season = jaxmhe.Season([[3.0, 0, -3], [1.0, -1]])
    model = ARMAX([1, -1.2, 0.5], [0.3, 1], [1, 0.4], StudentT(3, 0.5), 20.0, 1.0, season)
    y, u = models.record(model, 200)
    y += 20 + season.over(200)
    y[50:53] = np.nan
    estimator = InfluenceMHE(model, 8)
    expected = estimator.filter(y, u + 1, model.settled_state(y[0] - 4, u[0] + 1)).y
    for flags, tolerance in (((), 1e-9), (("-DTANK_FLOAT", "-Wdouble-promotion"), 1e-3)):
        found = CompiledHeader(tmp_path, estimator, (*SANITIZERS, *flags)).filter(y, u + 1, settled=True)
        assert_allclose(found, expected, atol=tolerance)


@slow
def test_it_does_not_drift_in_ten_million_steps(tmp_path):
    estimator = InfluenceMHE(models.example1(), 12)
    y, u = models.record(estimator.model, 10_000)
    y[[3000, 3001, 7000]] = np.nan
    found = CompiledHeader(tmp_path, estimator).filter(y, u, passes=1000)
    expected = np.asarray(estimator.filter(np.tile(y, 2), np.tile(u, 2)).y)[10_000:]
    assert_allclose(found, expected, atol=1e-9 * np.nanstd(y))


def test_names_stay_text_and_two_headers_go_together(tmp_path):
    estimator = InfluenceMHE(models.example2(), 3)
    write(tmp_path / "left-tank.h", estimator, ["*/ #error in /* ??/", "\\", "\n#error ${name} °C \x1b"])
    jaxmhe.export(tmp_path / "right.h", estimator)
    (tmp_path / "main.c").write_text('#include "left-tank.h"\n#include "right.h"\nleft_tank_state left;\n')
    subprocess.run(["gcc", *STRICT, "-c", "main.c"], cwd=tmp_path, check=True)
    assert "\\n#error ${name} \\u00b0C \\u001b" in (tmp_path / "left-tank.h").read_text("ascii")


def test_what_has_no_c_form_is_told_its_own(tmp_path):
    model = models.example2()
    for estimator in (jaxmhe.ExactMHE(model, 5), InfluenceMHE(model, None), jaxmhe.KalmanFilter(model)):
        with pytest.raises(ValueError, match=r"no C form, only the JAX one: export it as tank\.jax"):
            jaxmhe.export(tmp_path / "tank.h", estimator)
    for name, message in (("2tanks.h", "no name in C"), ("tank.c", r"must end in \.h")):
        with pytest.raises(ValueError, match=message):
            jaxmhe.export(tmp_path / name, InfluenceMHE(model, 5))
    assert not list(tmp_path.iterdir())
