"""Outputs that are not linear, what a model file remembers of its log, and a live filter's files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmhe
from jaxmhe.cli.units import AngleUnits
from jaxmhe.storage import atomic
from tests import reference
from tests.cli.commands import run, table

MODEL = jaxmhe.ARMAX([1, -0.95], None, [1, -0.4], jaxmhe.StudentT(5, 0.1), 0.2)
Z = reference.record(MODEL, 200)[0]
TURN = 2 * np.pi
FORMS = {"log": (["--log"], np.exp), "wrap": (["--wrap", TURN], lambda z: z % TURN)}


@pytest.fixture(autouse=True)
def _files(command_folder):
    jaxmhe.save("m.json", MODEL)


def save(name, y):
    pd.DataFrame({"y": y}).to_csv(name, index=False)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("follow", [[], ["--follow"]])
def test_filter_answers_in_the_users_units(form, follow):
    flags, outward = FORMS[form]
    save("log.csv", outward(Z))
    found = table("filter", "log.csv", "--model", "m.json", *flags, *follow)
    _, estimate, prediction = reference.theorem1(MODEL, Z, np.zeros((200, 0)), 12)
    assert_allclose(found["measured"], outward(Z), 1e-13)
    assert_allclose(found[["estimate", "prediction"]].T, outward(np.array([estimate, prediction])), atol=1e-9)
    assert_allclose(found["residual"], np.exp(Z) - np.exp(prediction) if form == "log" else Z - prediction, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_forecast_and_clean_answer_in_the_users_units(form):
    flags, outward = FORMS[form]
    dirty = np.where(np.arange(200) == 90, Z + 3.1, np.where(np.arange(200) // 5 == 8, np.nan, Z))
    save("plain.csv", dirty)
    save("log.csv", outward(dirty))
    for command, centre in (("forecast", "forecast"), ("clean", "cleaned")):
        plain, found = (
            table(command, "plain.csv", "--model", "m.json"),
            table(command, "log.csv", "--model", "m.json", *flags, "--plot", "p.png"),
        )
        assert_allclose(found[centre], outward(plain[centre]), atol=1e-3)
        ends = plain[["lower", "upper"]].to_numpy().T
        ends = np.exp(ends) if form == "log" else ends + (found[centre] - plain[centre]).to_numpy()
        assert_allclose(found[["lower", "upper"]].T, ends, atol=1e-3)
    sound = ~found["spike"] & ~np.isnan(dirty)
    assert found["spike"][90]
    assert_array_equal(found[["cleaned", "lower", "upper"]][sound].T, [found["measured"][sound]] * 3)


@pytest.mark.parametrize("rate", [0, 7, 100])
@pytest.mark.parametrize("low", [0, -180])
def test_neither_spikes_nor_gaps_add_a_turn(rate, low):
    rng = np.random.default_rng(0)
    truth = 170 + rate * np.arange(600.0) + rng.normal(0, 0.5, 600)
    spikes = np.isin(np.arange(600) % 40, [20, 21]) * rng.uniform(170, 190, 600)
    y = np.where(np.arange(600) // 10 == 33, np.nan, (truth + spikes - low) % 360 + low)
    whole, live = AngleUnits(360), AngleUnits(360)
    unwrapped = whole.to_model(y)
    sound = (spikes == 0) & ~np.isnan(y)
    assert_allclose(unwrapped[sound], truth[sound])
    assert_allclose(whole.to_user(unwrapped), y)
    assert_array_equal(np.concatenate([live.to_model(y[k : k + 1]) for k in range(600)]), unwrapped)


def test_a_restarted_filter_keeps_its_turn():
    jaxmhe.save("m.json", jaxmhe.ARMAX([1, -1], None, [1, -0.5], jaxmhe.StudentT(4, 10)))
    lines = [f"{15 * k % 360}\n" for k in range(80)]
    command = "filter", "-", "--model", "m.json", "--wrap", 360, "--follow"
    whole = table(*command, input="".join(lines))
    table(*command, "--state", "s", input="".join(lines[:60]))
    assert_allclose(table(*command, "--state", "s", input="".join(lines[60:])), whole[60:])


def test_a_model_remembers_how_its_log_was_read():
    dates = pd.date_range("2024-10-26", periods=200, freq="h", tz="Europe/Berlin")
    columns = {"day": dates.strftime("%Y-%m-%d"), "clock": dates.strftime("%H:%M"), "tag": "TI1", "value": np.exp(Z)}
    pd.DataFrame(columns).to_csv("log.csv", index=False)
    flags = "--tag 3 --value 4 --y ti1 --time 1 --time 2 --timezone Europe/Berlin --resample 3600 --log --na 1 --nc 1"
    run("fit", "log.csv", *flags.split(), "--out", "f.json")
    assert json.loads(Path("f.json").read_text())["format"] == 6
    found = table("forecast", "log.csv", "--model", "f.json")
    pd.testing.assert_frame_equal(found, table("forecast", "log.csv", *flags.split()))
    assert found["time"][0] == "2024-11-03 07:00:00+01:00"
    assert "fitted with --log" in run("filter", "log.csv", "--model", "f.json", "--wrap", 360, code=1).stderr


@pytest.mark.parametrize(("sample_time", "code"), [(1 / 1440, 0), (60, 0), (2 / 1440, 1)])
def test_a_model_with_its_sample_time_in_days_matches_serial_dates(sample_time, code):
    pd.DataFrame({"t": 45000 + np.arange(200) / 1440, "y": Z}).to_csv("log.csv", index=False)
    source = {"source": {"y": "y", "u": [], "time": "t", "sample_time": sample_time}}
    Path("m.json").write_text(json.dumps(json.loads(Path("m.json").read_text()) | source))
    assert "serial dates" in run("filter", "log.csv", "--model", "m.json", code=code).stderr


@pytest.mark.parametrize(("factor", "verdict"), [(1, None), (0.05, "too wide"), (20, "too narrow")])
def test_a_forecast_is_checked_against_the_log(factor, verdict):
    save("log.csv", 0.2 + factor * (Z - 0.2))
    said = run("forecast", "log.csv", "--model", "m.json", "--steps", 10).stderr
    assert verdict in said if verdict else not said


def test_a_stream_has_the_bytes_of_a_file_in_any_encoding():
    pd.DataFrame({"Zeit °": np.arange(3), "y": Z[:3]}).to_csv("log.csv", index=False)
    command = "filter", "log.csv", "--y", "y", "--time", "Zeit °", "--model", "m.json"
    headers = [
        run(*command, *how, charset="cp1252").stdout_bytes.split(b"\n")[0] for how in (["--follow"], ["--misfit"])
    ]
    assert headers == ["Zeit °,measured,estimate,prediction,residual,misfit".encode()] * 2


@pytest.mark.parametrize("follow", [[], ["--follow"]])
def test_a_full_turn_leaves_no_trace(follow):
    turned = Z + TURN * np.clip((np.arange(200) - 60) / 12, 0, 1)
    save("log.csv", turned % TURN)
    found = table("filter", "log.csv", "--model", "m.json", "--wrap", TURN, *follow)
    assert_allclose(
        found["estimate"][120:], reference.theorem1(MODEL, Z, np.zeros((200, 0)), 12)[1][120:] % TURN, atol=1e-6
    )


def test_future_inputs_may_be_a_long_table():
    jaxmhe.save("m.json", jaxmhe.ARMAX([1], [2], [1], jaxmhe.Gaussian(1)))
    Path("log.csv").write_text("tag,value\n" + "y,2\nu,1\n" * 5)
    Path("next.csv").write_text("tag,value\nu,3\nother,9\nu,4\n")
    flags = "log.csv --tag tag --value value --y y --u u --model m.json --future next.csv"
    assert_allclose(table("forecast", *flags.split())["forecast"], [6, 8])


def test_a_steady_rotation_is_not_taken_for_a_coarse_sensor():
    save("log.csv", (100 * np.arange(200) + np.random.default_rng(0).normal(size=200)) % 360)
    found = table("forecast", "log.csv", "--wrap", 360, "--na", 1, "--nc", 1, "--steps", 1)
    assert_allclose(found[["lower", "upper"]], [[200 - 1.645, 200 + 1.645]], atol=1)


def test_a_busy_state_file_does_not_stop_a_live_filter(monkeypatch):
    def busy(*_):
        raise atomic.FileBusyError("It is open.")

    monkeypatch.setattr(atomic, "move_into_place", busy)
    result = run("filter", "-", "--model", "m.json", "--follow", "--state", "s", input="y\n1\n2\n3\n")
    assert (result.stdout.count("\n"), result.stderr.count("carries on")) == (4, 1)
