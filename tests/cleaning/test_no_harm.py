"""A replacement needs evidence that the log's habits cannot explain, and the user has the last word."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import jaxmhe
from experiments.cleaning import gallery

pytestmark = pytest.mark.usefixtures("optimised")

TIME = np.arange(1000)
NOISE = np.random.default_rng(0).normal(size=1000)
MODEL = jaxmhe.ARMAX([1, -0.9], None, [1], jaxmhe.Gaussian(0.3), 20.0)
PLAIN = 20 + 0.3 * lfilter([1], MODEL.a, NOISE)


def replaced(y, **options):
    return np.flatnonzero(jaxmhe.clean(y, **options).spike).tolist()


def with_values(y, where, values):
    y = y.copy()
    y[where] = values
    return y


@pytest.mark.parametrize("name", ["on and off", "jittery", "square of 4", "square of 6", "weekly peak", "fridge"])
def test_a_sound_log_comes_back_as_it_was(name):
    y = gallery.signal(name, 0)
    assert_array_equal(jaxmhe.clean(y).cleaned, y)


def test_only_the_glitches_of_a_switched_load_change():
    y = (TIME % 140 < 70) * (1200 + 12 * NOISE)
    glitches = [50, 222, 431, 640]
    found = jaxmhe.clean(with_values(y, glitches, [6553.5, 6553.5, 3000, 6553.5]))
    assert np.flatnonzero(found.spike).tolist() == glitches
    assert_allclose(found.cleaned, y, atol=50)
    assert (found.cleaned[y == 0] == 0).all()
    assert "rests at 0" in found.summary()


def test_a_clipped_log_loses_only_the_spike_beyond_its_limit():
    y = np.clip(10 * np.sin(TIME / 30) + 0.3 * NOISE, -8, 8)
    found = jaxmhe.clean(with_values(with_values(y, 300, 15), slice(220, 250), np.nan))
    assert np.flatnonzero(found.spike).tolist() == [300]
    assert found.upper.max() == found.smoothed.max() == 8


def test_a_gap_over_a_weekly_peak_gets_the_peak_but_a_missed_peak_is_not_invented():
    y = 100 + 30 * (TIME % 7 == 0) + NOISE
    found = jaxmhe.clean(with_values(y, [349, 350, 351, 500, 700], [np.nan, np.nan, np.nan, 130, 100]))
    assert np.flatnonzero(found.spike).tolist() == [500]
    assert_allclose(found.cleaned[[349, 350, 351, 500, 700]], [100, 130, 100, 100, 100], atol=1.5)


def test_a_counter_that_reports_on_change_never_falls():
    rate = (TIME % 170 < 110) * (1 + 0.5 * np.sin(TIME / 9) + 0.1 * NOISE)
    truth = 5000 + np.cumsum(rate)
    is_lost = (rate == 0) | (TIME % 23 > 19)
    y = with_values(truth, is_lost, np.nan)
    found = jaxmhe.clean(with_values(y, 400, 0))
    is_sound = ~is_lost & (TIME != 400)
    line = np.interp(TIME, TIME[is_sound], truth[is_sound])
    assert np.flatnonzero(found.spike).tolist() == [400]
    assert np.diff(found.cleaned).min() >= 0
    assert np.diff(found.smoothed).min() >= 0
    assert np.linalg.norm(found.cleaned - truth) <= np.linalg.norm(line - truth) + 1e-9


def test_too_many_departures_to_one_side_are_left_with_a_note():
    random = np.random.default_rng(1)
    y = 5 * np.sin(TIME / 40) + 0.05 * NOISE + (random.uniform(size=1000) < 0.2) * random.uniform(2, 6, 1000)
    found = jaxmhe.clean(y)
    assert_array_equal(found.cleaned, y)
    assert "too much to be sure" in found.summary()
    assert jaxmhe.clean(y, sensitivity=2).spike.mean() > 0.15


def test_a_sensor_that_is_stuck_for_most_of_the_log_is_not_invented():
    y = with_values(PLAIN, slice(301, 900), PLAIN[300])
    found = jaxmhe.clean(y, model=MODEL)
    assert_array_equal(found.cleaned, y)
    assert "may be stuck for 60%" in found.summary()


def test_fills_that_are_worse_than_a_line_give_way_to_one():
    truth = np.cumsum(np.cumsum(0.01 * NOISE))
    gaps = TIME % 50 > 44
    y = with_values(truth, gaps, np.nan)
    found = jaxmhe.clean(y, model=jaxmhe.ARMAX([1, 0.5], None, [1], jaxmhe.Gaussian(3.0)))
    assert_allclose(found.cleaned, np.interp(TIME, TIME[~gaps], truth[~gaps]), atol=0.05)
    assert "worse than a straight line" in found.summary()


FAULTY = with_values(PLAIN, [100, 200, 300], PLAIN[[100, 200, 300]] + [8, 2.5, 1e6])
FAULTY[401:440] = FAULTY[400]
FAULTY[600:605] = np.nan
STUCK = [*range(401, 440)]


def test_each_kind_of_change_has_a_switch_that_the_summary_names():
    found = jaxmhe.clean(FAULTY, model=MODEL)
    assert np.flatnonzero(found.spike).tolist() == [100, 200, 300, *STUCK]
    for switch in ("sensitivity=0", "stuck=False", "fill=False"):
        assert switch in found.summary()
    assert replaced(FAULTY, model=MODEL, stuck=False) == [100, 200, 300]
    assert replaced(FAULTY, model=MODEL, sensitivity=0) == STUCK
    untouched = jaxmhe.clean(FAULTY, model=MODEL, sensitivity=0, stuck=False, fill=False)
    assert_array_equal(untouched.cleaned, FAULTY)
    assert "Pass" not in untouched.summary()


def test_the_sensitivity_sets_how_large_a_spike_must_be():
    small = [40, 170, 330, 350, 510, 640, 730, 880]
    y = with_values(PLAIN, small, PLAIN[small] + 0.8)
    y[[100, 200]] += [8, 2.5]
    low, usual, high = (set(replaced(y, model=MODEL, sensitivity=value)) for value in (0.25, 1, 3))
    assert low == {100}
    assert {100, 200} <= usual
    assert len(usual.intersection(small)) + 2 <= len(high.intersection(small))


def test_limits_are_kept_by_every_result_and_a_hold_at_one_is_saturation():
    y = np.minimum(PLAIN, 21)
    y[500:530] = 21
    y[700:720] += 5
    y[510:515] = np.nan
    found = jaxmhe.clean(y, model=MODEL, limits=(None, 21))
    assert np.flatnonzero(found.spike).tolist() == [*range(700, 720)]
    assert max(found.cleaned.max(), found.smoothed.max(), found.upper.max()) == 21
    assert "20 readings beyond the limits" in found.summary()


def test_without_habits_a_regular_glitch_is_a_spike():
    y = PLAIN + 8 * (TIME % 60 == 30)
    assert replaced(y) == []
    assert replaced(y, habits=False) == [*range(30, 1000, 60)]


def test_bad_settings_are_named():
    for message, options in {
        "must be a pair": {"limits": 5},
        "lower limit must be below": {"limits": (3, 1)},
        "for a data frame": {"limits": {"y": (0, 1)}},
        "sensitivity runs from 0": {"sensitivity": -1},
    }.items():
        with pytest.raises(ValueError, match=message):
            jaxmhe.clean(PLAIN, **options)
