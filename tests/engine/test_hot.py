"""The forms that a large batch gets are held to the plain engine, on models that are not the benchmark's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe import StudentT
from jaxmhe.engine import platform
from tests import reference
from tests.state_space import plants

RUNS = 20


def linear(kind, *settings):
    y, u = map(np.array, zip(*(plants.record(12, seed, spikes=0.1) for seed in range(RUNS)), strict=True))
    return kind(plants.plant(4, 3), *settings), y, u


def pendulum(kind, *settings):
    def swing(x, _u, _params):
        return [x[1], -jax.numpy.sin(x[0])]

    model = jaxmhe.NonlinearStateSpace.from_continuous(
        swing,
        lambda x, _u, _params: [x[0] + x[0] ** 3 / 9],
        dt=0.3,
        substeps=2,
        states=2,
        process=StudentT(5, 0.1),
        sensor=StudentT(4, 0.2),
    )
    return kind(model, *settings), 0.3 * np.random.default_rng(0).standard_t(3, (RUNS, 12, 1)), None


def armax(kind, *settings):
    model = reference.plant()
    y, u = map(np.array, zip(*(reference.record(model, 12, seed=seed) for seed in range(RUNS)), strict=True))
    y[::3, 7] = np.nan
    return kind(model, *settings), y, u


CASES = {
    "Kalman": lambda: linear(jaxmhe.KalmanFilter, plants.PRIOR),
    "linear MHE": lambda: linear(jaxmhe.StateSpaceMHE, 3, plants.PRIOR),
    "unscented": lambda: pendulum(jaxmhe.UnscentedKalmanFilter, 0.5),
    "nonlinear MHE with bounds": lambda: pendulum(jaxmhe.StateSpaceMHE, 2, 0.5, (-0.4, 0.4)),
    "exact": lambda: armax(jaxmhe.ExactMHE, 6),
    "fault-tolerant": lambda: armax(jaxmhe.FaultTolerantFilter, 0.05, 0.02, 6.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_large_batch_gives_the_plain_results(name, monkeypatch, clear_caches):
    estimator, y, u = CASES[name]()
    monkeypatch.setattr(platform, "MANY", RUNS)

    def results(engine):
        monkeypatch.setenv("JAXMHE_ENGINE", engine)
        estimate = jax.jit(lambda y, u: jax.vmap(estimator.filter)(y, u))(y, u)
        return estimate.x, estimate.std, estimate.converged

    expected = results("plain")
    for engine in ("cpu", "accelerator"):
        for found, plain in zip(results(engine), expected, strict=True):
            assert_allclose(found, plain, 1e-6, 1e-7)


def test_complete_runs_that_share_a_covariance_get_what_statsmodels_gives():
    """One run with a gap takes the whole batch to the other branch."""
    y, u = map(np.array, zip(*(plants.record(15, seed, gaps=0) for seed in range(3)), strict=True))
    with_gap = y.copy()
    with_gap[1, 4, 0] = np.nan
    kalman = jaxmhe.KalmanFilter(plants.plant(), plants.PRIOR)
    batched = jax.jit(jax.vmap(lambda y, u: kalman.filter(y, u, plants.X0)))
    for batch in (y, with_gap):
        estimate = batched(batch, u)
        for run in range(3):
            expected = plants.by_statsmodels(batch[run], u[run])
            assert_allclose(estimate.x[run], expected.filtered_state.T, atol=1e-10)
            assert_allclose(estimate.log_density[run].sum(), expected.llf_obs.sum())
