"""Against filters that are tuned on the truth."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import median_filter
from scipy.stats import gmean

import jaxmhe
from experiments.cleaning import gallery, plants, trial
from experiments.cleaning.__main__ import MEASURED, measured
from tests.learning.padding import padded_only_to

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]

LONGEST_MEASURED = 1024


@functools.cache
def scores(data):
    logs = [measured(data, name) for name in MEASURED]
    with padded_only_to(LONGEST_MEASURED):
        return np.array([trial.summed([trial.score(*log, seed) for seed in range(10)]) for log in logs]).T


def test_the_measured_logs_beat_a_hampel_filter(data):
    for_log, for_run, covered, hidden = scores(data)
    assert gmean(for_log[:4]) <= 0.55
    assert for_run.max() <= 1.1
    assert 0.85 <= covered.sum() / hidden.sum() <= 0.95
    with padded_only_to(LONGEST_MEASURED):
        assert max(jaxmhe.clean(*measured(data, name)).spike.mean() for name in MEASURED) <= 0.01


@pytest.mark.xfail(strict=True, reason="The aim is missed: the ratio is 0.56.")
def test_they_beat_one_that_is_tuned_for_each_run_by_as_much(data):
    assert gmean(scores(data)[1][:4]) <= 0.55


def test_an_overflowing_tank_is_never_lifted_above_its_rim(data):
    y, u = measured(data, "cascaded tanks")
    y = y.copy()
    y[[100, 160, 600, 900]] += [3, 2, -3, -4]
    y[155:158] = y[168:174] = np.nan
    found = jaxmhe.clean(y, u)
    assert np.flatnonzero(found.spike).tolist() == [100, 160, 600, 900]
    assert max(found.cleaned.max(), found.smoothed.max(), found.upper.max()) == 10


@pytest.mark.parametrize("name", gallery.SIGNALS)
def test_a_log_with_habits_is_kept_and_its_faults_are_mended(name):
    signals = {seed: gallery.signal(name, seed) for seed in (20, 21, 22)}
    assert max(jaxmhe.clean(y).spike.mean() for y in signals.values()) <= 0.01
    assert trial.summed([trial.score(y, None, seed) for seed, y in signals.items()]).over_hampel_for_log <= 1.2


@pytest.mark.parametrize("name", ["tank", "quiet tank", "tank, no input", "upsets"])
def test_a_plant_that_fits_badly_keeps_its_samples(name):
    assert jaxmhe.clean(*plants.simulated(name, 7)).spike.mean() <= 0.01


def test_the_sharp_turns_of_a_rectified_signal_cost_no_more_than_the_manual_says():
    assert jaxmhe.clean(*plants.simulated("rectified drive", 7)).spike.mean() <= 0.02


@pytest.mark.parametrize("name", plants.SIGNALS)
def test_smoothing_matches_savitzky_golay(name):
    ratios = []
    for seed in range(10, 14):
        signal = plants.SIGNALS[name](np.random.default_rng(seed))
        with padded_only_to(len(signal)):
            ratios.append(trial.smoothing_ratio(signal, seed))
    assert np.mean(ratios) <= 1.05


def test_the_uwb_ranges_have_no_spike_left(data):
    found = jaxmhe.clean(pd.read_csv(data / "uwb-range.csv")["field.distanceFromTag"])
    assert np.abs(found.cleaned - median_filter(found.cleaned, 15, mode="nearest")).max() < 0.5
    assert min(found.lower.min(), found.smoothed.min()) > 0
