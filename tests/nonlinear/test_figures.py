"""The figures that the manual gives for nonlinear plants."""

import math

import numpy as np
import pytest

import jaxmhe
from experiments.nonlinear import measured, network, plants, simulated

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]


@pytest.mark.parametrize("plant", plants.REACTORS.values(), ids=["dimer", "reversible"])
def test_the_reactors_are_found_from_a_poor_start_where_the_extended_filter_fails(plant):
    kalman = jaxmhe.KalmanFilter(plant.model(math.inf), plant.prior)
    for nu in plants.NU, 1e9:  # both are t noises, and share a program
        runs = plant.runs(500, spikes=nu == plants.NU, seed=1)
        assert np.mean(simulated.final_errors(plant.mhe(nu), plant, runs) > simulated.FAR_OFF) <= 0.01
        assert np.mean(simulated.final_errors(kalman, plant, runs) > simulated.FAR_OFF) > 0.3


def test_both_walks_beat_their_published_errors_and_match_a_gated_filter(data):
    for name, published in ("uwb-walk-1.csv", 1.038), ("uwb-walk-2.csv", 0.639):
        errors = measured.walk_errors(data / name)
        assert errors["its smooth"] < errors["StateSpaceMHE"] < min(published, 1.05 * errors["extended, gate of 3"])


def test_the_labyrinth_with_a_bias_and_learned_noise(data):
    assert measured.labyrinth_errors(data / "labyrinth.csv")["StateSpaceMHE, learned noise"] <= 0.09


def test_the_pendulums_published_figures_come_back(data):
    errors = measured.pendulum_errors(data / "pendulum.csv")
    assert [round(errors[name], 4) for name in ("extended", "unscented", "its smooth")] == [0.1683, 0.0952, 0.0346]
    assert errors["unscented"] < errors["StateSpaceMHE"] < errors["extended"]


def test_a_network_that_is_trained_on_measurements_beats_the_untrained_one_on_fresh_runs():
    fresh = network.runs(100, seed=1)
    assert network.errors(network.trained(100), fresh).mean() < 0.5 * network.errors(network.untrained(), fresh).mean()
