"""The commands with a state-space model."""

import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests.cli.commands import run, table
from tests.state_space.plants import plant, record

COLUMNS = "--model", "plant.json", "--y", "in", "--y", "=out", "--u", "valve"
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def log(command_folder):
    y, u = record(60, gaps=0.1)
    y[25, 0], y[40, 1] = 30, np.nan
    jaxmhe.save("plant.json", plant(30, 3))
    pd.DataFrame({"t": np.arange(60) * 2, "=out": y[:, 1], "in": y[:, 0], "valve": u[:, 0]}).to_csv(
        "log.csv", index=False
    )
    return y, u


@pytest.mark.parametrize("method", ["kalman", pytest.param("exact", marks=slow)])
def test_filter_gives_the_librarys_numbers_whole_and_live(method, log):
    flags = *COLUMNS, "--time", "t", "--method", method, "--prior", 2, "--x0", "0,0,1", "--states", "--std", "--misfit"
    bounded = jaxmhe.StateSpaceMHE(plant(30, 3), 5, 2.0, ([-np.inf, -0.1, -np.inf], None))
    estimator = bounded if method == "exact" else jaxmhe.KalmanFilter(plant(30, 3), 2.0)
    flags += ("--bound", "2=-0.1:", "--horizon", 5) * (method == "exact")
    found, expected = table("filter", "log.csv", *flags, "--plot", "p.png"), estimator.filter(*log, [0, 0, 1])
    assert_allclose(found[["estimate_in", "estimate_=out"]], expected.y, atol=1e-9)
    assert_allclose(found[["measured_in", "measured_=out"]], log[0])
    assert_allclose(found[["sensor_weight_in", "sensor_weight_=out"]], expected.sensor_weight, atol=1e-9)
    assert_allclose(found[["x1", "x2", "x3"]], expected.x, atol=1e-9)
    pd.testing.assert_frame_equal(table("filter", "log.csv", *flags, "--follow", "--state", "s"), found, atol=1e-8)
    assert Path("p.png").stat().st_size > 20_000


@slow
def test_export_names_the_method_that_the_file_remembers():
    jaxmhe.save("kalman.json", jaxmhe.KalmanFilter(plant(30, 3), 2.0))
    assert "Saved the kalman estimator" in run("export", "kalman.json", "plant.jax").stderr


@slow
def test_clean_replaces_each_sensors_own_faults(log):
    found, (y, _) = table("clean", "log.csv", *COLUMNS, "--plot", "p.png"), log
    assert np.flatnonzero(found["spike_in"]).tolist() == [25]
    assert not found["spike_=out"].any()
    assert found["lower_in"][25] < record(60, gaps=0)[0][25, 0] < found["upper_in"][25] < 8
    assert_allclose(found["cleaned_=out"], np.where(np.isnan(y[:, 1]), found["smoothed_=out"], y[:, 1]))


@slow
def test_a_wrong_pace_a_long_rejection_and_a_jump_are_told():
    jumpy = jaxmhe.StateSpace(1, None, [1, 1, 1], None, jaxmhe.StudentT(2, 0.1), jaxmhe.StudentT(4, 1), dt=10)
    y = np.random.default_rng(0).normal(size=(80, 3)) / 10 + 30 * (np.arange(80) >= 20)[:, None]
    y[50:65, 2] = 85
    jaxmhe.save("jumpy.json", jumpy)
    pd.DataFrame(y, columns=list("abc")).to_csv("jumpy.csv", index_label="t")
    said = run("clean", "jumpy.csv", "--model", "jumpy.json", "--y", "a", "--y", "b", "--y", "c", "--time", "t").stderr
    assert "sampled every 10, and this log every 1." in said
    assert "15 readings of 'c' in a row were set aside, from 50" in said
    assert re.search(r"jump of the process is \+(29\.9|30)\S* in the state x1, at 20", said)


@slow
def test_forecast_and_study(log):
    found = table("forecast", "log.csv", *COLUMNS, "--hold", "--steps", 3, "--prior", 1, "--plot", "p.png")
    estimator = jaxmhe.StateSpaceMHE(plant(30, 3), 10, 1.0)
    expected = jaxmhe.forecast(estimator, estimator.catch_up(*log), np.full(3, log[1][-1]))
    assert_allclose(found[["upper_in", "upper_=out"]], expected.upper, atol=1e-9)

    flags = "study", "plant.json", "--runs", 200, "--steps", 30, "--spike-rate", 0.1
    assert "kalman, y2" in run(*flags, "--out", "study.csv", "--plot", "s.png").stdout
    errors = pd.read_csv("study.csv").groupby(["estimator", "output"])["mse"].mean()
    assert (errors["exact"] < errors["kalman"] / 2).all()
    swept = table(*flags, "--method", "kalman", "--sweep", "sigma=0.01,1", "--out", "-")
    assert swept["mse"][1] < swept["mse"][0] / 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("filter", "log.csv", "--model", "plant.json", "--y", "in", "--u", "valve"), "2 output(s), but --y names 1"),
        (("clean", "log.csv", *COLUMNS, "--y", "t"), "2 output(s), but --y names 3"),
        (("forecast", "log.csv", "--model", "plant.json", "--u", "valve"), "one --y for each"),
        (("filter", "log.csv", "--y", "in", "--bound", "1=0:"), "needs a state-space model"),
        (("filter", "log.csv", *COLUMNS, "--method", "influence"), "use exact or kalman"),
        (("filter", "log.csv", *COLUMNS, "--bound", "4=0:1"), "names no state"),
        (("filter", "log.csv", *COLUMNS, "--bound", "1=2:1"), "lower bound above"),
        (("filter", "log.csv", *COLUMNS, "--bound", "0:1"), "STATE=LOW:HIGH"),
        (("filter", "log.csv", *COLUMNS, "--bound", "1=0:", "--method", "kalman"), "cannot keep to --bound"),
        (("filter", "log.csv", *COLUMNS, "--bound", "1=0:", "--x0=-1,0,0"), "outside its --bound"),
        (("filter", "log.csv", *COLUMNS, "--x0", "1,2"), "each of the 3 state"),
        (("filter", "log.csv", *COLUMNS, "--log"), "for an ARMAX model"),
        (("filter", "log.csv", *COLUMNS, "--wrap", "compass=360"), "names no output"),
        (("filter", "log.csv", *COLUMNS, "--wrap", "in=full"), "takes a period"),
        (("filter", "log.csv", *COLUMNS, "--wrap", "in=0"), "positive period"),
        (("filter", "log.csv", *COLUMNS, "--spike-rate", 0.1), "for an ARMAX model"),
    ],
)
def test_mistakes_are_named(arguments, words):
    assert words in run(*arguments, code=1).stderr


def bearing_log():
    """A heading that turns through north several times, and its rate. The model file says nothing of angles."""
    model = jaxmhe.StateSpace([[1, 1], [0, 1]], None, np.eye(2), None, jaxmhe.Gaussian(0.2), jaxmhe.StudentT(4, 2))
    run = jaxmhe.simulate(model, key=jax.random.key(0), steps=50, x0=[340, 25], outliers={30: [150, 0]})
    jaxmhe.save("turning.json", model)
    pd.DataFrame({"rate": run.y[:, 1], "heading": run.y[:, 0] % 360}).to_csv("turning.csv", index=False)
    return model, run, ("turning.csv", "--model", "turning.json", "--y", "heading", "--y", "rate")


def test_wrap_names_the_sensor_that_is_an_angle_and_a_model_file_remembers_it():
    model, run, flags = bearing_log()
    flags += "--method", "kalman", "--prior", 25, "--x0", "340,25", "--misfit"
    expected = jaxmhe.KalmanFilter(model, 25.0).filter(run.y, x0=[340, 25])
    found = table("filter", *flags, "--wrap", "heading=360", "--plot", "p.png")
    assert_allclose(found["estimate_heading"], expected.y[:, 0] % 360, atol=1e-8)
    assert_allclose(found["estimate_rate"], expected.y[:, 1], atol=1e-8)
    assert_allclose(found["residual_heading"], expected.residual[:, 0], atol=1e-8)
    assert_allclose(found["measured_heading"], run.y[:, 0] % 360)

    angular = jaxmhe.StateSpace(model.a, None, model.c, None, model.process, model.sensor, wrap=[360, None])
    jaxmhe.save("turning.json", angular)
    pd.testing.assert_frame_equal(table("filter", *flags, "--follow"), found, atol=1e-8)


@slow
def test_an_angle_is_cleaned_and_forecast_within_its_range():
    _, run, flags = bearing_log()
    cleaned = table("clean", *flags, "--wrap", "heading=360", "--plot", "p.png")
    assert np.flatnonzero(cleaned["spike_heading"]).tolist() == np.flatnonzero(np.abs(run.e[:, 0]) > 11).tolist()
    assert abs(cleaned["cleaned_heading"][30] - run.signal[30, 0] % 360) < 4
    ahead = table("forecast", *flags, "--wrap", "heading=360", "--steps", 20, "--plot", "p.png")
    assert ahead["forecast_heading"].between(0, 360).all()
    assert ahead["lower_heading"][0] < (run.x[-1].sum() % 360) < ahead["upper_heading"][0]
