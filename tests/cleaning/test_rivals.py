"""Against filters that are tuned on the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import median_filter

import jaxmhe
from experiments.cleaning import plants, trial
from experiments.cleaning.__main__ import MEASURED, measured

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]


def test_the_measured_logs_beat_a_hampel_filter(data):
    logs = [measured(data, name) for name in MEASURED]
    ours, hampel, covered, hidden = np.mean([[trial.score(*log, seed) for log in logs] for seed in range(10)], 0).T
    ratios = np.sqrt(ours / hampel)
    assert np.exp(np.log(ratios).mean()) <= 0.55
    assert ratios.max() <= 1.1
    assert 0.85 <= covered.sum() / hidden.sum() <= 0.95
    assert max(jaxmhe.clean(*log).spike.mean() for log in logs) <= 0.01


@pytest.mark.parametrize("name", ["tank", "quiet tank", "tank, no input", "upsets"])
def test_a_plant_that_fits_badly_keeps_its_samples(name):
    assert jaxmhe.clean(*plants.simulated(name, 7)).spike.mean() <= 0.01


def test_the_sharp_turns_of_a_rectified_signal_cost_no_more_than_the_manual_says():
    assert jaxmhe.clean(*plants.simulated("rectified drive", 7)).spike.mean() <= 0.02


@pytest.mark.parametrize("name", plants.SIGNALS)
def test_smoothing_matches_savitzky_golay(name):
    ratios = [trial.smoothing_ratio(plants.SIGNALS[name](np.random.default_rng(seed)), seed) for seed in range(10, 14)]
    assert np.mean(ratios) <= 1.05


def test_the_uwb_ranges_have_no_spike_left(data):
    found = jaxmhe.clean(pd.read_csv(data / "uwb-range.csv")["field.distanceFromTag"])
    assert np.abs(found.cleaned - median_filter(found.cleaned, 15, mode="nearest")).max() < 0.5
    assert min(found.lower.min(), found.smoothed.min()) > 0
