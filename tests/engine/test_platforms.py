"""Both engines give the same answers, and each device gets its own forms."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.engine import platform
from jaxmhe.models.state_space import as_state_space
from tests import reference
from tests.estimators.test_interface import ESTIMATORS, MODEL, U, Y, assert_same

ALL = ESTIMATORS | {
    "least squares": jaxmhe.LeastSquaresMHE(MODEL, 5, 2.0),
    "growing influence": jaxmhe.InfluenceMHE(MODEL, None),
}
NAMES = [name if name == "influence" else pytest.param(name, marks=pytest.mark.slow) for name in ALL]


def on_both(monkeypatch, work):
    for name in ("cpu", "accelerator"):
        monkeypatch.setenv("JAXMHE_ENGINE", name)
        yield work()


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_long_record_is_the_scan_of_the_step(name, gaps, engine):
    estimator, (y, u) = ALL[name], reference.record(MODEL, 9000 if name == "influence" else 700)
    if gaps:
        y[np.random.default_rng(0).random(len(y)) < 0.05], y[250:270] = np.nan, np.nan
    expected = jax.lax.scan(lambda *both: estimator.take(*both), estimator.start(np.ones(2)), jaxmhe.Sample(y, u))[1]
    assert_same(estimator.filter(y, u, np.ones(2)), expected)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_batches_and_gradients_agree(name, monkeypatch):
    y, u = map(np.array, zip(*(reference.record(MODEL, seed=seed) for seed in range(5)), strict=True))

    def loss(estimator, y):
        found = jax.vmap(estimator.filter)(y, u)
        return (found.x**2).mean() + (found.prediction**2).mean(), found.y

    def work():
        program = eqx.filter_jit(eqx.filter_value_and_grad(lambda *given: loss(*given), has_aux=True))
        return jax.tree.leaves([program(ALL[name], data) for data in (y, np.where(np.eye(5, 40, 9), np.nan, y))])

    for cpu, accelerator in zip(*on_both(monkeypatch, work), strict=True):
        assert np.isfinite(cpu).all()
        assert_allclose(accelerator, cpu, 1e-6, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("gap_rate", [0, 0.1])
def test_studies_agree(gap_rate, monkeypatch):
    def work():
        study = jaxmhe.monte_carlo(MODEL, ALL, runs=30, u=U, gap_rate=gap_rate, reference="exact")
        return study.to_frame().drop(columns="estimator").to_numpy(float)

    assert_allclose(*on_both(monkeypatch, work), 1e-6, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["influence", "exact"])
def test_small_pieces_change_nothing(name, monkeypatch, clear_caches):
    y, u = map(np.array, zip(*(reference.record(MODEL, 300, seed=seed) for seed in range(7)), strict=True))
    y[2:4, 90:110:3] = np.nan

    def work():
        clear_caches()
        return eqx.filter_value_and_grad(lambda method: (jax.vmap(method)(y, u).x ** 2).sum())(ALL[name].filter)

    expected = work()
    monkeypatch.setattr(platform, "budget", lambda cache: 4000)
    for found, whole in zip(*map(jax.tree.leaves, (work(), expected)), strict=True):
        assert_allclose(found, whole, 1e-7)


@pytest.mark.slow
def test_the_device_decides_the_forms_and_not_the_default(monkeypatch, clear_caches):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    y, u = reference.record(MODEL, 2049)

    def output(y):
        return ALL["influence"].filter(y, u).y.sum()

    for function in (output, jax.grad(output)):
        cpu, cuda = (jax.jit(function).trace(y).lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
        assert "tensor<9x256x" in cuda  # nine stretches side by side
        assert "tensor<9x256x" not in cpu


@pytest.mark.slow
def test_the_likelihood_has_no_matrix_product_to_round(monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", "accelerator")
    program = jax.jit(jax.grad(lambda model: jaxmhe.log_likelihood(model, Y, U))).lower(MODEL).as_text()
    assert "stablehlo.multiply" in program
    assert not re.search(r"stablehlo\.(dot|convolution)", program)


def test_a_misspelt_engine_is_refused(monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", "gpu")
    with pytest.raises(ValueError, match='"plain", "cpu" or "accelerator"'):
        ALL["influence"].filter(Y, U)


PRODUCTS = {
    "filter": lambda m: [e.filter(Y, U) for e in (jaxmhe.ExactMHE(m, 6, 1.0), jaxmhe.KalmanFilter(m))],
    "gradient": jax.grad(
        lambda m: sum(kind(m, 6).filter(Y, U).x.sum() for kind in (jaxmhe.InfluenceMHE, jaxmhe.ExactMHE))
    ),
    "theory": lambda m: [jaxmhe.theory.covariance(jaxmhe.InfluenceMHE(m, n), 20) for n in (6, None)],
    "cost": jax.grad(lambda m: jaxmhe.window_cost(m, Y[:6], m.settled_state(1.0, U[0]), 2.0)),
    "state space": jax.grad(lambda m: jaxmhe.log_likelihood(jaxmhe.StateSpaceMHE(as_state_space(m), 2, 1.0), Y, U)),
    "fit": lambda m: jaxmhe.fit(Y + m.y_offset, U, na=2, nb=1, nc=1, delay=1),
    "faults": lambda m: jaxmhe.fit_faults(m, Y, U),
    "forecast": lambda m: [
        jaxmhe.forecast(e, e.catch_up(Y, U), U[:3])
        for e in (jaxmhe.ExactMHE(m, None), jaxmhe.KalmanFilter(m), jaxmhe.ParticleFilter(m, 9, 1.0, jax.random.key(0)))
    ],
}


@pytest.mark.parametrize("name", [n if n == "theory" else pytest.param(n, marks=pytest.mark.slow) for n in PRODUCTS])
def test_no_matrix_product_is_left_to_tf32(name, monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", "accelerator")
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", jax.jit(PRODUCTS[name]).lower(MODEL).as_text())
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize(
    ("work", "setting"),
    [
        (lambda: jaxmhe.ParticleFilter(MODEL, 10**7, 1.0, jax.random.key(0)).filter(Y, U), "Lower particles"),
        (lambda: jaxmhe.ExactMHE(MODEL, 2000).filter(*reference.record(MODEL, 3000)), "Lower horizon"),
        (lambda: jaxmhe.monte_carlo(MODEL, ALL, runs=10**6, steps=99, block_size=10**6), "Lower block_size"),
        (
            lambda: jaxmhe.train(
                ALL["kalman"],
                lambda e, y: jax.numpy.sort(y * y.T * e.model.noise.sigma).sum(),
                np.ones((4000, 1)),
                learn="sigma",
                batch_size=4000,
            ),
            "Lower batch_size",
        ),
    ],
)
def test_work_that_cannot_fit_names_the_setting_to_lower(work, setting, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    with pytest.raises(ValueError, match=rf"needs .* GB, and the device has 0.105 GB. {setting}"):
        work()
