"""`fit` with several outputs, `validate`, and seasons in the commands."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from experiments.identification.plants import measured, random_plant
from tests.cli.commands import run, table

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("command_folder")
COLUMNS = "--y", "a", "--y", "b", "--u", "p", "--u", "q"
WEEK = np.array([5.0, 6, 7, 6, 4, -13, -15])


def write_plant_test(name="test.csv", samples=600):
    random = np.random.default_rng(0)
    plant = random_plant(random, 2, 2, 2)
    u = random.normal(size=(samples, 2))
    pd.DataFrame(np.c_[measured(random, plant, u), u], columns=list("abpq")).to_csv(name, index=False)
    return plant


def write_days(name, first, days):
    index = pd.date_range("2025-01-06", periods=first + days, name="day")
    y = 50 + WEEK[index.day_of_week] + np.random.default_rng(first).normal(size=len(index))
    pd.Series(y, index, name="y")[first:].to_csv(name)


def test_validate_reports_the_free_run_and_the_response():
    u = np.random.default_rng(0).normal(size=100)
    truth = lfilter([0, 0, 1], [1, -0.5], u)
    y = truth + 0.1 * np.cos(np.arange(100))
    stamps = pd.date_range("2025-01-01", periods=100, freq="min")
    pd.DataFrame({"t": stamps, "[red]y": y, "u": u}).to_csv("log.csv", index=False)
    jaxmhe.save("model.json", jaxmhe.ARMAX([1, -0.5], [0, 0, 1], [1], jaxmhe.Gaussian(0.1)))
    flags = "log.csv", "--model", "model.json", "--y", "[red]y", "--u", "u", "--time", "t"

    printed = run("validate", *flags, "--plot", "check.png", "--response", "response.svg").stdout
    assert "u → [red]y: gain 2, delay 2 min, time constant 86.6 s" in printed
    found = table("validate", *flags, "--out", "-")
    assert_allclose(found["predicted"][10:], truth[10:], atol=1e-3)
    assert f"{100 * (1 - np.linalg.norm(found['error']) / np.linalg.norm(y - y.mean())):.1f}" in printed
    assert min(Path(name).stat().st_size for name in ("check.png", "response.svg")) > 20_000


def test_flags_that_do_not_go_together_are_refused():
    write_plant_test()
    pd.read_csv("test.csv").drop(columns="b").to_csv("other.csv", index=False)
    pd.read_csv("test.csv").eval("r = 2 * p - q").to_csv("twin.csv", index=False)
    cases = {
        "needs a --model": ("validate", "test.csv", "--y", "a"),
        "--na is for an ARMAX model": ("fit", "test.csv", *COLUMNS, "--na", 2),
        "--period is for an ARMAX model": ("filter", "test.csv", *COLUMNS, "--period", 7),
        "--delay is 0 or 1": ("fit", "test.csv", *COLUMNS, "--delay", 3),
        "Input 2 is 'r'": ("fit", "twin.csv", *COLUMNS, "--u", "r"),
        "other.csv": ("fit", "test.csv", "other.csv", *COLUMNS),
        "clean takes no --order": ("clean", "test.csv", "--y", "a", "--order", 2),
    }
    for message, arguments in cases.items():
        assert message in run(*arguments, code=1).stderr


@slow
def test_a_model_of_several_outputs_is_fitted_checked_and_compared():
    plant = write_plant_test()
    printed = run("fit", "test.csv", *COLUMNS, "--out", "plant.json", "--plot", "fit.png").stdout
    gain = (plant.c @ np.linalg.solve(np.eye(2) - plant.a, plant.b))[1, 0]
    assert_allclose(float(printed.split("p → b: gain ")[1].split(",")[0]), gain, rtol=0.1)
    assert jaxmhe.load("plant.json").order == 2

    found = table("validate", "test.csv", "--model", "plant.json", "--ahead", 1, "--out", "-")
    assert found["error_b"].std() < 0.3 * found["measured_b"].std()
    for flags in (("--model", "plant.json"), (*COLUMNS, "--order", 2)):
        scores = table("compare", "test.csv", *flags, "--out", "-", "--plot", "compare.png")
        assert scores[["method", "output"]].to_numpy()[[2, 5]].tolist() == [["last value", "a"], ["last value", "b"]]
    assert_allclose(scores["rms"][5], np.sqrt((found["measured_b"].diff()[420:] ** 2).mean()))


@slow
def test_time_stamps_place_a_later_log_in_the_season():
    write_days("first.csv", 0, 84)
    write_days("later.csv", 101, 2)
    assert (
        "season: period 7 (7 d)" in run("fit", "first.csv", "--y", "y", "--time", "day", "--out", "model.json").stdout
    )
    assert json.loads(Path("model.json").read_text())["source"]["start"] == pd.Timestamp("2025-01-06").timestamp()

    flags = "later.csv", "--model", "model.json"
    assert_allclose(table("forecast", *flags, "--steps", 14)["forecast"], 50 + WEEK[np.arange(103, 117) % 7], atol=1)
    whole = table("filter", *flags, "--settled")
    assert_allclose(whole["prediction"], 50 + WEEK[[3, 4]], atol=1)
    assert_allclose(table("filter", *flags, "--settled", "--follow")["estimate"], whole["estimate"])
    write_days("last.csv", 106, 1)
    run("filter", *flags, "--follow", "--state", "state")
    resumed = table("filter", "last.csv", *flags[1:], "--follow", "--state", "state")
    assert_allclose(resumed["prediction"].iloc[-1], 50 + WEEK[1], atol=1)
    assert "no time stamp places" in run("filter", *flags, "--y", "y", "--follow").stderr
    assert "season" not in run("fit", "first.csv", "--y", "y", "--period", 0).stdout


@slow
def test_a_monthly_log_with_a_trend_is_forecast_with_its_season():
    random = np.random.default_rng(0)
    truth = 100 + 1.5 * np.arange(144) + np.resize(20 * random.normal(size=12), 144)
    index = pd.period_range("2010-01", periods=120, freq="M", name="month")
    pd.Series(truth[:120] + 2 * random.normal(size=120), index, name="y").to_csv("log.csv")
    found = table("forecast", "log.csv", "--y", "y", "--time", "month", "--steps", 24)
    assert np.sqrt(np.mean((found["forecast"] - truth[120:]) ** 2)) < 2  # the noise itself; with no season it is 20


@slow
def test_an_angle_that_drifts_keeps_its_drift_in_the_model_file():
    random = np.random.default_rng(0)
    u = random.normal(size=60).repeat(10)
    pd.DataFrame({"y": (np.cumsum(1 + 3 * u) + random.normal(size=600)) % 360, "u": np.roll(u, -1)}).to_csv("log.csv")
    run("fit", "log.csv", "--y", "y", "--u", "u", "--wrap", 360, "--na", 1, "--nb", 1, "--nc", 1, "--out", "model.json")
    assert table("validate", "log.csv", "--model", "model.json", "--out", "-")["error"].std() < 2
    live = table("filter", "log.csv", "--model", "model.json", "--method", "kalman", "--settled", "--follow")
    assert live["residual"][20:].abs().mean() < 2
