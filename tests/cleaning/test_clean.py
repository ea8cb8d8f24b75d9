import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxmhe
from tests.learning.padding import padded_only_to

pytestmark = pytest.mark.usefixtures("optimised")

MODEL = jaxmhe.ARMAX([1, -0.9], None, [1, -0.3], jaxmhe.Gaussian(0.3), 20.0)
NOISE = np.random.default_rng(0).normal(size=400)
Y = 20 + 0.3 * lfilter(MODEL.c, MODEL.a, NOISE)


@pytest.fixture(autouse=True)
def _tight_padding():
    with padded_only_to(len(Y)):
        yield


def changed(y, where, added):
    y = y.copy()
    y[where] += added
    return y


def marks(found):
    return np.flatnonzero(found.spike).tolist(), np.flatnonzero(found.jump).tolist()


@pytest.mark.parametrize("where", [[0, 399], [1, 398], [0, 1, 2, 398, 399], [99, 110], [*range(200, 205)]])
def test_spikes_and_bursts_are_replaced_anywhere_and_the_rest_is_kept_exactly(where):
    y = changed(changed(Y, where, 8), slice(100, 110), np.nan)
    found = jaxmhe.clean(y, model=MODEL)
    assert marks(found) == (where, [])
    sound = ~found.spike & ~np.isnan(y)
    for values in (found.cleaned, found.lower, found.upper):
        assert_array_equal(values[sound], y[sound])
    assert np.abs(found.cleaned - Y).max() < 1.2
    assert (found.lower < found.upper)[~sound].all()


def test_gaps_get_the_kalman_smoothers_values_and_interval():
    gaps = np.r_[100:110, 250:253, 300]
    y = changed(Y, gaps, np.nan)
    peer = SARIMAX(y - 20, order=(1, 0, 1)).smooth([0.9, -0.3, 0.09]).get_prediction(information_set="smoothed")
    found = jaxmhe.clean(y, model=MODEL)
    assert_allclose(found.cleaned[gaps], 20 + peer.predicted_mean[gaps], atol=0.02)
    assert_allclose((found.upper - found.cleaned)[gaps], 1.645 * peer.se_mean[gaps], rtol=0.15)
    assert (jaxmhe.clean(y, model=MODEL, level=0.5).upper < found.upper)[gaps].all()


def test_a_gap_is_filled_from_the_inputs():
    model = jaxmhe.ARMAX([1, -0.8], [0, 0, 0, 1], [1], jaxmhe.Gaussian(0.01))
    u = changed(np.zeros(400), slice(200, 210), 1)
    y = lfilter(model.b, model.a, u) + lfilter([0.01], model.a, NOISE)
    assert_allclose(jaxmhe.clean(changed(y, slice(195, 240), np.nan), u, model).cleaned, y, atol=0.06)


@pytest.mark.parametrize(("span", "jumps"), [(slice(200, None), [200]), (slice(200, 212), [200, 212])])
@pytest.mark.slow
def test_a_true_step_stays_sharp(span, jumps):
    y = changed(Y, span, 6)
    found = jaxmhe.clean(y)
    assert marks(found) == ([], jumps)
    assert np.abs(found.smoothed - y)[195:215].max() < 0.6


def test_a_smooth_upset_and_a_distant_start_are_the_process():
    upset = lfilter([1], MODEL.a, changed(np.zeros(400), np.r_[0, 200:206], [30, 2, 3, 2, -1, -3, -2]))
    assert not jaxmhe.clean(Y + upset, model=MODEL).spike.any()


def test_a_stuck_sensor_is_a_gap_but_a_process_at_rest_is_not():
    y = Y.copy()
    y[150:190] = y[150]
    found = jaxmhe.clean(y, model=MODEL)
    assert np.flatnonzero(found.stuck).tolist() == [*range(151, 190)]
    assert_array_equal(found.cleaned, jaxmhe.clean(changed(Y, slice(151, 190), np.nan), model=MODEL).cleaned)
    settling = np.where(np.arange(400) < 300, -np.exp(-np.arange(400) / 30) + 1e-4 * NOISE, 0)
    assert not jaxmhe.clean(settling).spike.any()


@functools.cache
def cleaned_with_two_gaps():
    return jaxmhe.clean(changed(Y, [0, 50], np.nan))


@pytest.mark.parametrize("value", [9999, 1e20, -3.4e38, 1.7e308])
def test_an_absurd_value_leaves_no_trace(value):
    found = jaxmhe.clean(changed(Y, [0, 50], value))
    expected = cleaned_with_two_gaps()
    assert marks(found) == ([0, 50], [])
    assert_array_equal([found.cleaned, found.smoothed], [expected.cleaned, expected.smoothed])


def test_a_coarse_sensors_flicker_is_no_fault():
    y = np.round(5 + 0.012 * NOISE.cumsum() + 0.02 * NOISE[::-1], 1)
    assert marks(jaxmhe.clean(changed(y, 300, 1))) == ([300], [])


def test_a_third_of_the_samples_may_be_spikes():
    random = np.random.default_rng(1)
    where = np.flatnonzero(random.uniform(size=400) < 1 / 3)
    y = changed(Y, where, random.choice([-1, 1], len(where)) * random.uniform(4, 15, len(where)))
    assert np.abs(jaxmhe.clean(y).cleaned - Y).max() < 1.5


def test_an_unsuitable_model_leaves_the_samples_alone_and_says_so():
    found = jaxmhe.clean(Y, model=jaxmhe.ARMAX([1, 0.5], None, [1], jaxmhe.Gaussian(0.01)))
    assert_array_equal(found.cleaned, Y)
    assert "does not suit" in found.summary()
    assert not jaxmhe.clean(Y, model=MODEL).notes


@pytest.mark.parametrize(
    ("y", "note"),
    [(np.full(50, 5.0), "constant"), ([1.0, 90, np.nan, 2], "needs 20"), (np.maximum(NOISE - 1.2, 0), "brief events")],
)
def test_a_log_that_has_no_model_comes_back_unchanged(y, note):
    found = jaxmhe.clean(y)
    assert_array_equal(found.cleaned, y)
    assert note in found.summary()
    assert found.model is None


def test_the_report_and_the_table_keep_a_series_index():
    y = changed(changed(changed(Y, [30, 60], [5, -9]), slice(100, 103), np.nan), slice(200, None), 6)
    series = pd.Series(y, pd.date_range("2024-01-01", periods=400, freq="h"))
    found = jaxmhe.clean(series, model=MODEL)
    spikes, jumps, gaps, _ = found.summary().splitlines()
    assert spikes.startswith("2 spikes replaced; the largest is -")
    assert spikes.endswith("at 2024-01-03 12:00:00.")
    assert jumps.endswith("at 2024-01-09 08:00:00.")
    assert gaps == "1 gap filled, 3 samples in all; the longest is 3 samples from 2024-01-05 04:00:00."
    assert found.to_frame().index.equals(series.index)


def test_bad_input_is_named():
    for message, arguments in {
        "infinite at sample 5": (changed(Y, 5, np.inf),),
        "Input 0 .* is constant": (Y, np.ones(400)),
        "level": (Y, None, None, 90),
        "ARMAX": (Y, None, "model.json"),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            jaxmhe.clean(*arguments)
    with pytest.raises(ValueError, match="jit"):
        jax.jit(jaxmhe.clean)(Y)


@pytest.mark.slow
def test_a_long_log_is_judged_beyond_the_stretch_that_it_learns_from():
    y = lfilter(MODEL.c, MODEL.a, np.random.default_rng(2).normal(size=40_000))
    where = np.random.default_rng(3).choice(40_000, 80, replace=False)
    found = jaxmhe.clean(changed(y, where, 20)).spike
    assert found[where].all()
    assert found.sum() - len(where) <= 2e-4 * len(y)  # the noise's own tail
