import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference
from tests.cli.commands import run, table

MODEL = jaxmhe.ARMAX([1, -0.8], [0, 1], [1, -0.3], jaxmhe.StudentT(3, 0.5), 10.0)
Y, U = reference.record(MODEL, 300)
GIVEN = ("log.csv", "--y", "level", "--u", "valve", "--model", "m.json")


@pytest.fixture(autouse=True)
def _files(command_folder):
    time = pd.date_range("2024-03-01", periods=300, freq="min")
    pd.DataFrame({"stamp": time, "valve": U[:, 0], "level": Y}).to_csv("log.csv", index=False)
    jaxmhe.save("m.json", MODEL)


@pytest.mark.slow
def test_the_gas_furnace_gives_theorem_1(data):
    gas, path = pd.read_csv(data / "gas-furnace.csv"), data / "gas-furnace.model.json"
    command = "filter", data / "gas-furnace.csv", "--y", "CO2", "--u", "InputGasRate", "--model", path, "--horizon", 8
    expected = reference.theorem1(jaxmhe.load(path), gas["CO2"].to_numpy(), gas["InputGasRate"].to_numpy(), 8)
    assert_allclose(table(*command)[["estimate", "prediction"]].T, expected[1:], 1e-12)
    assert table(*command, "--method", "exact")["converged"].all()


def test_a_fitted_model_remembers_its_columns_and_sample_time(tmp_path):
    orders = "--na", 1, "--nb", 1, "--nc", 1
    report = run(
        "fit", "log.csv", "--y", 3, "--u", "VALVE", "--time", "stamp", *orders, "--out", "f.json", "--plot", "f.png"
    )
    assert "free-run fit" in report.stdout
    assert json.loads((tmp_path / "f.json").read_text())["format"] == 6
    assert json.loads((tmp_path / "f.json").read_text())["source"] == {
        "y": "level",
        "u": ["valve"],
        "time": "stamp",
        "sample_time": 60,
    }
    found = table("filter", "log.csv", "--model", "f.json")
    fresh = run("filter", "log.csv", "--y", "level", "--u", "valve", "--time", "stamp", *orders)
    assert "na = 1, nb = 1, nc = 1, delay = 1" in fresh.stderr
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(fresh.stdout)), found)
    assert list(found) == ["stamp", "measured", "estimate", "prediction", "residual"]
    pd.read_csv("log.csv")[::2].to_csv("slow.csv", index=False)
    assert "sample time of 60" in run("filter", "slow.csv", "--model", "f.json", code=1).stderr


@pytest.mark.slow
def test_several_files_are_several_records():
    whole, flags = pd.read_csv("log.csv"), "--y level --u valve --time stamp --na 1 --nb 1 --nc 1 --out f.json"
    given = flags.split()
    whole[:100].to_csv("a.csv", index=False)
    whole[150:].iloc[:, ::-1].to_csv("b.csv", index=False, sep=";")
    assert "2 records of 100, 150 samples" in run("fit", "a.csv", "b.csv", *given).stderr
    expected = jaxmhe.fit([Y[:100], Y[150:]], [U[:100], U[150:]], na=1, nb=1, nc=1).model
    assert_allclose(jaxmhe.load("f.json").a, expected.a)
    whole[::2].to_csv("b.csv", index=False)
    assert "b.csv has a sample time of 120" in run("fit", "a.csv", "b.csv", *given, code=1).stderr


def test_dropped_samples_become_gaps_and_the_plot_is_saved(tmp_path):
    pd.read_csv("log.csv").drop([50, 51]).to_csv("log.csv", index=False)
    found = table("filter", *GIVEN, "--time", "stamp", "--states", "--plot", "p.png")
    assert np.flatnonzero(found["measured"].isna()).tolist() == [50, 51]
    assert_allclose(found["x1"] + 10, found["estimate"])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_saturation_is_warned_of_with_its_remedy():
    assert "Warning" not in run("filter", *GIVEN).stderr
    pd.DataFrame({"valve": U[:, 0], "level": Y + 500}).to_csv("log.csv", index=False)
    assert "--method exact" in run("filter", *GIVEN).stderr


@pytest.mark.slow
def test_follow_answers_each_row_before_the_next_and_resumes():
    expected = reference.theorem1(MODEL, Y[:6], U[:6], 12)[1]
    command = "filter", "-", *GIVEN[1:], "--follow", "--state", "s"
    rows = [f"{u},{y}\n" for u, y in zip(U[:6, 0], Y, strict=False)]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxmhe", *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        print("valve,level", file=child.stdin, flush=True)
        assert child.stdout.readline() == "measured,estimate,prediction,residual,misfit\n"
        for row, value in zip(rows[:3], expected, strict=False):
            print(row, end="", file=child.stdin, flush=True)
            assert_allclose(float(child.stdout.readline().split(",")[1]), value)
    assert_allclose(table(*command, input="".join(["valve,level\n", *rows[3:]]))["estimate"], expected[3:])


def test_forecast_uses_the_future_inputs(tmp_path):
    (tmp_path / "future.csv").write_text("valve\n" + "2\n" * 80)
    found = table("forecast", *GIVEN, "--time", "stamp", "--future", "future.csv", "--plot", "f.svg")
    assert found["stamp"][0].startswith("2024-03-01")
    assert_allclose(found["forecast"].iloc[-1], 10 + 2 * 5, 1e-6)
    assert (found["lower"] < found["forecast"]).all()


@pytest.mark.slow
def test_compare_scores_the_held_out_samples():
    faults = "--spike-rate", 0.01, "--jump-rate", 0.01, "--fault-scale", 10
    assert "last 90 samples" in run("compare", *GIVEN, *faults, "--out", "c.csv", "--plot", "c.png").stdout
    scores = pd.read_csv("c.csv", index_col="method")["mean_absolute"]
    assert len(scores) == 6
    assert_allclose(scores["influence"], np.abs(Y - reference.theorem1(MODEL, Y, U, 12)[2])[210:].mean())


@pytest.mark.slow
def test_compare_says_which_methods_tie():
    model = jaxmhe.ARMAX([1, -0.95], [0, 1], [1, 0], jaxmhe.StudentT(5, 1), 20.0)  # every method knows its state
    y, u = reference.record(model, 300)
    pd.DataFrame({"valve": u[:, 0], "level": y}).to_csv("log.csv", index=False)
    jaxmhe.save("m.json", model)
    report = run("compare", *GIVEN).stdout
    assert "influence, exact, least-squares, kalman" in report
    assert " tie: " in report
    assert len(table("compare", *GIVEN, "--out", "-")) == 6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("filter", "log.csv", "--y", "[bold]levl"), "[bold]levl"),
        (("filter", "none.csv", "--y", "1"), "none.csv"),
        (("filter", *GIVEN[:3], "--model", "m.json"), "one --u for each"),
        (("filter", *GIVEN[:5], "--model", "log.csv"), "damaged"),
        (("filter", *GIVEN, "--horizon", 0), "horizon"),
        (("filter", *GIVEN, "--out", "log.csv"), "log.csv"),
        (("filter", *GIVEN, "--out", "m.json"), "m.json"),
        (("filter", *GIVEN, "--plot", "p.txt"), ".png"),
        (("filter", *GIVEN, "--na", 2), "describe a fit"),
        (("filter", *GIVEN[:5], "--follow"), "needs --model"),
        (("forecast", *GIVEN), "--future"),
        (("study", "m.json", "--outlier", "60=1"), "past the last step"),
        (("study", "m.json", "--runs", 10**9, "--block-size", 10**9, "--steps", 10**5), "--block-size"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_nothing(arguments, cause, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(*arguments, code=1)
    assert cause in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_million_rows_take_under_a_gigabyte(python, optimised):
    rows = "".join(f"{u:.4f},{y:.4f}\n" for u, y in np.random.default_rng(0).normal(10, size=(10**4, 2)))
    Path("log.csv").write_text("valve,level\n" + rows * 100)
    code = f"""
from jaxmhe.cli.app import app
from tests import reference
app({["filter", *GIVEN, "--out", "out.csv"]}, standalone_mode=False)
print(reference.peak_bytes())
"""
    assert int(python(code)) < 1e9
    assert Path("out.csv").read_bytes().count(b"\n") == 1 + 10**6
