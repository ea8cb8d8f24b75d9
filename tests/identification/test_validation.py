"""`validate`, the summary's responses and their plots, against SciPy."""

import re
from datetime import timedelta

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal

import jaxmhe
from experiments.identification.plants import random_plant
from jaxmhe import ARMAX, Gaussian
from jaxmhe.learning import reports

A, B, C = [1, -1.5, 0.7], [0, 1, 0.5], [1, 0.4]
MODEL = ARMAX(A, B, C, Gaussian(0.3), 10.0, 2.0)


@pytest.fixture(scope="module")
def log():
    u, e = np.random.default_rng(0).normal(size=(2, 300))
    return 10 + signal.lfilter(B, A, u) + signal.lfilter(C, A, 0.3 * e), u + 2, 0.3 * e


def test_a_simulation_without_a_key_has_no_noise(log):
    _, u, _ = log
    assert_allclose(jaxmhe.simulate(MODEL, u).y, 10 + signal.lfilter(B, A, u - 2))
    with pytest.raises(ValueError, match="need a key"):
        jaxmhe.simulate(MODEL, u, spike_rate=0.1, fault_scale=1)


def test_a_free_run_finds_the_first_state_despite_spikes_and_gaps():
    random = np.random.default_rng(1)
    plant = random_plant(random, 3, 2, 2, direct=True)
    u = random.normal(size=(200, 2))
    truth = signal.dlsim((*plant, 1), u, x0=[30, -20, 10])[1]
    y = truth + 0.01 * random.normal(size=truth.shape)
    y[2, 0] += 100
    y[4:6] = np.nan
    check = jaxmhe.validate(jaxmhe.StateSpace(*plant, Gaussian(0.1), Gaussian(0.01)), y, u)
    assert_allclose(check.predicted, truth, atol=0.05)
    seen = np.isfinite(y[:, 0])
    assert_allclose(
        check.fit,
        100
        * (1 - np.linalg.norm((y - check.predicted)[seen], axis=0) / np.linalg.norm(y[seen] - y[seen].mean(0), axis=0)),
    )
    assert list(check.to_frame()) == [f"{name}{i}" for name in ("measured", "predicted", "error") for i in (1, 2)]


@pytest.mark.parametrize("ahead", [1, 4])
def test_a_prediction_misses_only_the_noise_since_it_was_made(ahead, log):
    y, u, e = log
    unforeseen = signal.lfilter(signal.lfilter(C, A, np.eye(ahead)[0]), 1, e)
    assert_allclose(jaxmhe.validate(MODEL, y, u, ahead).error[40:], unforeseen[40:], atol=1e-6)


@pytest.mark.slow
def test_a_nonlinear_model_runs_free_and_ahead():
    model = jaxmhe.NonlinearStateSpace(
        lambda x, u, p: x + 0.2 * u - 0.1 * jnp.sqrt(x),
        lambda x, u, p: x**2,
        1,
        1,
        None,
        Gaussian(0.01),
        Gaussian(0.01),
    )
    u = np.random.default_rng(0).uniform(0.5, 1.5, 100)
    x = [7.0]
    for push in u[:-1]:
        x.append(x[-1] + 0.2 * push - 0.1 * np.sqrt(x[-1]))
    for ahead in (None, 3):
        assert_allclose(jaxmhe.validate(model, np.square(x), u, ahead, x0=[2.0]).predicted.ravel(), np.square(x), 1e-4)
    with pytest.raises(ValueError, match="x0"):
        jaxmhe.validate(model, np.square(x), u)


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ([1, -np.exp(-0.1)], [0, 0, 0, -3 * (1 - np.exp(-0.1))], "gain -3, delay 90 s, time constant 5 min"),
        (np.poly([np.exp(-0.02), np.exp(-0.1)]), [0, 0.01], "gain 5.307, delay 30 s, time constants 25 min and 5 min"),
        (
            np.poly(0.9 * np.exp([0.2j * np.pi, -0.2j * np.pi])),
            [1],
            "delay 0, time constant 4.75 min (ringing with a period of 5 min)",
        ),
        (np.poly([1, 0.5]), [0, 1], "integrates, by 2 in each sample, delay 30 s"),
        ([1, -1.2], [0, 1], "unstable, so no gain"),
    ],
)
def test_a_response_is_described_in_the_logs_units(a, b, expected):
    labels = reports.Labels(timedelta(seconds=30), ["level"], ["valve"])
    _, line = reports.response_lines(ARMAX(a, b, [1], Gaussian(1)), labels, 1000)
    assert line.startswith("valve → level: ")
    assert expected in line


def test_printed_digits_reproduce_slow_poles_and_the_gain():
    a = np.poly([0.9993, 0.9971, 0.99, 0.9])
    left = str(ARMAX(a, [0, 1], [1], Gaussian(1))).split(") y")[0]
    printed = [1, *(float(sign + digits) for sign, digits in re.findall(r"([+-]) ([\d.]+)", left))]
    assert_allclose(np.sum(printed), a.sum(), rtol=1e-3)
    assert_allclose(1 - np.sort(np.roots(printed)), [0.1, 0.01, 0.0029, 0.0007], rtol=1e-3)


def test_the_plots_show_scipys_responses_and_the_check(log):
    axes = Figure().subplots(1, 3)
    jaxmhe.plot.response(MODEL, sample_time=0.5, inputs=["$valve_"], axes=axes)
    times, steps = axes[0].lines[-1].get_data()
    assert_allclose(steps, signal.lfilter(B, A, times >= 0))
    frequencies, gains = axes[1].lines[0].get_data()
    expected = signal.freqz(B, A, frequencies, fs=2)[1]
    assert_allclose(gains, np.abs(expected))
    assert_allclose(axes[2].lines[0].get_ydata(), np.degrees(np.unwrap(np.angle(expected))))
    axes[0].figure.draw_without_rendering()

    check = jaxmhe.validate(MODEL, *log[:2])
    ax = jaxmhe.plot.validation(check, ax=Figure().subplots())
    assert_allclose(ax.lines[1].get_ydata(), check.predicted)
    assert ax.lines[1].get_label() == f"free run, fit {check.fit:.3g}%"
    with pytest.raises(ValueError, match="no inputs"):
        jaxmhe.plot.response(ARMAX(A, None, C, Gaussian(1)))
