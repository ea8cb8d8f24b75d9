from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.signal import lfilter

import jaxmhe
from experiments import global_minimum
from jaxmhe.engine import stretches
from tests import reference


@pytest.mark.parametrize(
    ("example", "horizon"),
    [(reference.example1, 6), (reference.example1, 9), (reference.example1, 12), (reference.example2, 3)],
)
@pytest.mark.slow
def test_restarts_find_the_global_minimum_among_gross_outliers(example, horizon):
    model, random = example(), np.random.default_rng(horizon)
    sigma, size = float(model.noise.sigma), 4000
    gross = random.choice([-1, 1], size) * random.uniform(10, 50, size) * (random.random(size) < 0.1)
    e = sigma * (random.standard_t(3, size) + gross)
    found = jaxmhe.ExactMHE(model, horizon).filter(lfilter(model.c, model.a, e), np.zeros(size))
    windows = np.lib.stride_tricks.sliding_window_view(e, horizon)
    best = reference.brute_force(reference.window(model, windows[0])[0], windows, 3, sigma)
    best -= horizon * stats.t.logpdf(0, 3, scale=sigma)
    assert np.mean(found.cost[horizon - 1 :] < best + 1e-6) >= 0.995
    assert found.converged.mean() > 0.999


@pytest.mark.parametrize("case", global_minimum.HARD, ids=lambda case: case.name)
@pytest.mark.slow
def test_restarts_find_the_global_minimum_of_hard_windows(case, optimised):
    assert global_minimum.share_found(case, windows=3000, seed=5) >= 0.995


@pytest.mark.parametrize(("horizon", "prior"), [(6, None), pytest.param(6, 0.5, marks=pytest.mark.slow), (None, 0.5)])
def test_estimate_and_cost_are_scipys_minimum(horizon, prior):
    model, (y, u) = reference.plant(), reference.record(reference.plant(), 80)
    y[[33, 35]] = np.nan
    found = jaxmhe.ExactMHE(model, horizon, prior).filter(y, u)
    windows = list(reference.regressions(model, y, u, horizon, prior))
    assert found.converged.all()
    for k in (3, 17, 35, 36, 79):
        one = windows[k]

        def cost(d, counted=True, one=one):
            log_densities = stats.t.logpdf(one.residuals - one.rows @ d, 4, scale=0.3) - np.log(one.spreads)
            return -(counted * log_densities).sum() + (d @ d / prior / 2 if prior else 0)

        best = optimize.minimize(cost, np.linalg.lstsq(one.rows, one.residuals)[0], tol=1e-9)
        assert_allclose(found.cost[k], cost(best.x, one.measured), atol=1e-6)
        assert_allclose(found.x[k], one.state(best.x), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "gap"),
    [
        (jaxmhe.ExactMHE, range(0)),
        (jaxmhe.ExactMHE, range(-28, -8)),  # at the end of the first stretch, and in the windows of the second
        (jaxmhe.InfluenceMHE, range(-8, 12)),  # across the join
    ],
    ids=["exact", "exact with a gap before the join", "influence with a gap across the join"],
)
@pytest.mark.slow
def test_stretches_solved_in_threads_join_up(kind, gap, monkeypatch):
    horizon = 40
    join = 400
    monkeypatch.setattr(stretches, "_THREADED", join * horizon)
    monkeypatch.setattr(stretches, "_on_all_cores", mock.Mock(wraps=stretches._on_all_cores))
    estimator = kind(reference.example2(), horizon)
    y, u = reference.record(estimator.model, 1000)
    y[[join + offset for offset in gap]] = np.nan

    threaded = estimator.filter(y, u)
    stretch_length = stretches._on_all_cores.call_args.args[1]
    assert stretch_length == join
    whole = jax.jit(lambda: estimator.filter(y, u))()
    assert stretches._on_all_cores.call_count == 1
    for name in ("x", "y", "prediction", "residual", "converged"):
        assert isinstance(getattr(threaded, name), jax.Array)
        assert_allclose(getattr(threaded, name), getattr(whole, name), atol=1e-9)


@pytest.mark.slow
def test_a_long_window_is_judged_by_all_of_its_samples():
    """A spike's trace in the residuals dies slowly here, so one minimum fits the samples before it and one the rest."""
    model, y = jaxmhe.ARMAX([1, -0.9], None, [1, -0.99], jaxmhe.StudentT(3, 1)), 100.0 * (np.arange(160) == 80)
    windows = np.lib.stride_tricks.sliding_window_view(lfilter(model.a, model.c, y), 60)
    fits = np.outer(np.linspace(-5, 25, 6001), 0.99 ** np.arange(60))
    least_sums = np.array([np.log1p((window - fits) ** 2 / 3).sum(1).min() for window in windows])
    on_a_grid = (3 + 1) / 2 * least_sums - 60 * stats.t.logpdf(0, 3)
    assert_allclose(jaxmhe.ExactMHE(model, 60).filter(y).cost[59:], on_a_grid, atol=1e-3)


def test_one_step_is_the_influence_estimate():
    y, u = reference.record(reference.plant())
    found = jaxmhe.ExactMHE(reference.plant(), 6, restarts=False, max_steps=1).filter(y, u)
    assert_allclose(found.x, reference.theorem1(reference.plant(), y, u, 6)[0], atol=1e-10)
    assert (found.steps == 1).all()


def test_with_gaussian_noise_it_is_least_squares():
    model = reference.plant(jaxmhe.Gaussian(0.3))
    y, u = reference.record(model)
    for kind in (jaxmhe.ExactMHE, jaxmhe.InfluenceMHE, jaxmhe.LeastSquaresMHE):
        assert_allclose(kind(model, 6).filter(y, u).x, reference.theorem1(model, y, u, 6)[0], atol=1e-9)


def test_too_few_steps_are_reported():
    y, u = reference.record(reference.plant())
    found = jaxmhe.ExactMHE(reference.plant(), 6, restarts=False, max_steps=2).filter(y, u)
    assert found.steps.max() == 2
    assert found.converged.mean() < 0.2


@pytest.mark.slow
def test_a_distant_state_defeats_the_influence_estimate_only():
    model, u = reference.example2(), np.zeros(10)
    run = jaxmhe.simulate(model, u, key=jax.random.key(0), x0=[1e4])
    assert np.abs(jaxmhe.ExactMHE(model, 5).filter(run.y, u).y - run.signal).max() < 4
    assert np.abs(jaxmhe.InfluenceMHE(model, 5).filter(run.y, u).y - run.signal).min() > 1000


@pytest.mark.slow
def test_a_million_samples_take_under_a_gigabyte(python, optimised):
    code = """
import jax, numpy as np, jaxmhe
from jaxmhe.engine import stretches
from tests import reference
jax.config.update("jax_enable_x64", True)
found = jaxmhe.ExactMHE(reference.example1(), 12).filter(*reference.record(reference.example1(), 10**6))
print(found.converged.mean(), reference.peak_bytes())
"""
    converged, peak = map(float, python(code).split())
    assert converged > 0.9999
    assert peak < 1e9
