"""The account of a log, with and without faults in it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from experiments.cleaning import gallery, plants
from experiments.cleaning.trial import with_faults
from jaxmhe.screening.absurd import absurd
from jaxmhe.screening.habits import find_habits
from jaxmhe.screening.spikes import plain_spikes

TIME = np.arange(1000)


def accounts(name):
    for seed in range(3):
        y = gallery.signal(name, seed)
        yield find_habits(y)
        yield find_habits(with_faults(y, seed))


def wandering(seed):
    return 20 + lfilter([1], [1, -0.95], np.random.default_rng(seed).normal(size=1000))


@pytest.mark.parametrize(
    ("name", "floor", "ceiling"), [("clipped", -8, 8), ("started once", 0, np.inf), ("batches", 0, np.inf)]
)
def test_the_limits_are_found_despite_spikes_beyond_them(name, floor, ceiling):
    assert {(habits.floor, habits.ceiling) for habits in accounts(name)} == {(floor, ceiling)}


@pytest.mark.parametrize(
    ("name", "step"),
    [("jittery", 1), ("coarse", 0.5), ("converted", 5 / 9), ("on and off", 0), ("set points", 0), ("square of 4", 0)],
)
def test_the_resolution_is_a_sensors_step_and_not_a_jump_of_the_process(name, step):
    assert [habits.resolution for habits in accounts(name)] == pytest.approx([step] * 6, rel=0.05)


@pytest.mark.parametrize(
    ("name", "period"), [("weekly peak", 7), ("square of 4", 4), ("square of 6", 6), ("nightly job", 48)]
)
def test_the_period_is_the_shortest_that_fits(name, period):
    assert {habits.cycle.periods[0] for habits in accounts(name)} == {period}


def test_a_second_period_is_found_in_what_the_first_leaves():
    profile = 10 * (TIME % 7 == 0) + 15 * (TIME % 30 == 3)
    cycle = find_habits(50 + profile + np.random.default_rng(0).normal(size=1000)).cycle
    assert sorted(cycle.periods) == [7, 30]
    assert np.std(cycle.profile - profile) < 0.5


@pytest.mark.parametrize(("name", "direction"), [("energy meter", 1), ("daily total", 1), ("fuel", -1), ("parked", 0)])
def test_a_counter_is_known_by_its_direction(name, direction):
    assert {habits.direction for habits in accounts(name)} == {direction}


@pytest.mark.parametrize("name", ["short ARMA", "t₃ noise", "random walk", "uneven noise", "steps"])
def test_a_plain_log_has_no_habits(name):
    for seed in range(3):
        assert find_habits(with_faults(plants.simulated(name, seed)[0], seed)).described() == []


@pytest.mark.parametrize("name", gallery.SIGNALS)
def test_no_habit_is_taken_for_a_stuck_sensor_or_a_failure_code(name):
    for seed in range(3):
        y = gallery.signal(name, seed)
        assert not find_habits(y).stuck.any()
        assert not absurd(y).any()


@pytest.mark.parametrize("seed", range(20))
def test_a_sensor_that_freezes_is_found_wherever_and_however_often(seed):
    random = np.random.default_rng(seed)
    y = wandering(seed)
    frozen = np.zeros(1000, bool)
    for start in random.choice(np.arange(50, 900, 100), 1 + seed % 3, replace=False):
        span = slice(start + 1, start + random.integers(15, 70))
        y[span] = y[start]
        frozen[span] = True
    assert (find_habits(y).stuck == frozen).all()


def test_a_sensor_can_freeze_in_a_log_that_also_rests():
    y = np.where(TIME % 200 < 130, wandering(0), 0)
    y[431:480] = y[430]
    assert np.flatnonzero(find_habits(y).stuck).tolist() == [*range(431, 480)]


def test_a_rare_load_is_not_absurd_but_a_failure_code_is():
    is_on = TIME % 300 < 20
    standby = 2 + 0.05 * np.random.default_rng(0).normal(size=1000)
    assert not absurd(2000.0 * is_on).any()
    assert not absurd(np.where(is_on, 1500, standby)).any()
    assert not absurd(standby + 100 * (TIME % 24 == 0)).any()
    for code in (9999, -9999, 32767, 6553.5, 1e20):
        assert (absurd(np.where(is_on, code, standby)) == is_on).all()


@pytest.mark.parametrize("name", ["weekly peak", "square of 6", "fridge", "jittery", "on and off", "taps"])
def test_the_plain_spikes_of_a_log_with_habits_are_its_faults(name):
    y = gallery.signal(name, 0)
    assert plain_spikes(y).mean() < 0.005
    y[[203, 611]] = y.min() - 5 * np.ptp(y)
    assert plain_spikes(y)[[203, 611]].all()
