"""Fits to what a plant test gives: dead time, a closed loop, few rows, and many inputs."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from jaxmhe.learning import rough
from tests.learning.padding import padded_only_to


@pytest.fixture(autouse=True)
def _tight_program(optimised):
    """Most records here have 600 rows."""
    with padded_only_to(600):
        yield


def step_test(delay, rows, seed=0):
    """A lag with gain 2, behind a dead time, read by a noisy sensor."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(30, 60, rows // 50), 50)
    return 2 * u[0] + lfilter([0] * delay + [0.2], [1, -0.9], u - u[0]) + 0.1 * random.normal(size=rows), u


def pi_loop(seed, rows=600, delay=3):
    random = np.random.default_rng(seed)
    e, target = 0.05 * random.standard_t(4, rows), np.repeat(random.uniform(0, 2, rows // 100), 100)
    y, u, integral = np.zeros(rows), np.zeros(rows), 0
    for k in range(delay, rows):
        y[k] = 0.9 * y[k - 1] + 0.2 * u[k - delay] + e[k] - 0.5 * e[k - 1]
        integral += target[k] - y[k]
        u[k] = 0.6 * (target[k] - y[k]) + 0.05 * integral
    return y, u


@pytest.mark.parametrize(("delay", "rows"), [(25, 600), (137, 1000), (399, 1500)])
@pytest.mark.slow
def test_a_dead_time_is_found(delay, rows):
    found = jaxmhe.fit(*step_test(delay, rows))
    assert (found.orders.delay, found.remarks) == ((delay,), ())
    assert_allclose(found.model.b.sum() / found.model.a.sum(), 2, 0.01)
    assert found.diagnostics().free_run_fit > 95


@pytest.mark.slow
def test_a_single_step_gives_its_dead_time():
    u = 1.0 * (np.arange(400) >= 60)
    y = lfilter([0] * 42 + [0.3], [1, -0.85], u) + 0.01 * np.random.default_rng(0).normal(size=400)
    assert jaxmhe.fit(y, u).orders.delay == (42,)


@pytest.mark.slow
def test_a_search_that_ends_on_a_limit_says_so():
    with pytest.warns(RuntimeWarning, match="delay of input 1 ended on the search's limit, 400"):
        assert "limit, 400" in jaxmhe.fit(*step_test(402, 1500)).summary()
    random = np.random.default_rng(0)
    found = jaxmhe.fit(lfilter([1], [1, 0, 0, 0, 0, -0.8], random.normal(size=800)), random.normal(size=800))
    assert "ended on its limit for na = 5" in found.summary()
    assert "No clear effect of input 1" in found.summary()
    assert found.orders.delay[0] < 5  # luck does not make a long delay


@pytest.mark.slow
def test_ten_inputs_take_about_ten_times_the_fits_of_one(monkeypatch):
    fits = []
    counts = []
    descend = rough.PseudoLinearRegression.descend

    def counted_descend(regression, start):
        fits.append(regression.orders)
        return descend(regression, start)

    monkeypatch.setattr(rough.PseudoLinearRegression, "descend", counted_descend)
    for inputs in (1, 10):
        random = np.random.default_rng(inputs)
        u, delays = random.normal(size=(1000, inputs)), random.integers(1, 40, inputs)
        forcing = sum(np.roll(u[:, j], delays[j]) for j in range(inputs)) + 0.3 * random.standard_t(4, 1000)
        found = jaxmhe.fit(lfilter([1], [1, -0.8], forcing), u)
        assert found.orders == (1, (1,) * inputs, 0, tuple(delays))
        counts.append(len(fits) - sum(counts))
    assert counts[1] < 10 * counts[0]


def test_progress_names_the_orders_so_far(capsys):
    jaxmhe.fit(*step_test(25, 600), na=1, nb=1, nc=1, delay="auto", progress=True)
    assert "delay = 25" in capsys.readouterr().err


@pytest.mark.slow
def test_a_short_record_gets_few_coefficients():
    sizes = []
    for seed in range(20):
        y = lfilter([1], [1, -0.8], np.random.default_rng(seed).standard_t(3, 60))
        sizes.append(jaxmhe.fit(y).orders.coefficients - 1)
    assert np.mean(np.array(sizes) == 1) >= 0.8
    assert max(sizes) <= 3


def test_a_closed_loop_is_fitted_and_its_feedback_named():
    found = jaxmhe.fit(*pi_loop(0))
    assert found.orders == (1, (1,), 1, (3,))
    assert abs(found.model.a[1] + 0.9) < 3 * found.standard_errors.a[1] < 0.05
    assert abs(found.model.b[3] - 0.2) < 3 * found.standard_errors.b[3] < 0.05
    assert "feedback to input 1" in found.summary()
    assert "correlated" not in found.summary()
    assert "feedback" not in jaxmhe.fit(*step_test(3, 600)).summary()


@functools.cache
def closed_loop_diagnostics(seed, delay):
    return jaxmhe.fit(*pi_loop(seed), na=1, nb=1, nc=1, delay=delay).diagnostics()


@pytest.mark.parametrize("loops", [30, 300])
@pytest.mark.slow
def test_a_right_model_raises_false_alarms_at_the_stated_rate(loops):
    found = [closed_loop_diagnostics(seed, 3) for seed in range(loops)]
    p = np.array([checked.input_p[0] for checked in found])
    for level in (0.01, 0.1):
        assert abs((p < level).mean() - level) < 3 * (level * (1 - level) / loops) ** 0.5
    assert np.mean([checked.feedback_p[0] < 0.01 for checked in found]) > 0.8


@pytest.mark.parametrize("delay", [2, 4, 8])
def test_a_wrong_delay_is_caught_in_a_closed_loop(delay):
    """Only five changes of the target tell the plant from its controller, so one sample's error is not always seen."""
    found = [closed_loop_diagnostics(seed, delay) for seed in range(8)]
    assert sum(checked.input_p[0] < 0.01 for checked in found) >= (8 if delay > 4 else 5)


@pytest.mark.slow
def test_a_delay_far_beyond_the_models_is_caught():
    assert jaxmhe.fit(*step_test(120, 1000), na=1, nb=1, nc=0, delay=2).diagnostics().input_p[0] < 0.01
