"""`clean`, and what `filter` makes of a log by itself."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from tests.cli.commands import run, table

SIGNAL = 20 + lfilter([1], [1, -0.95], np.random.default_rng(0).standard_t(5, 300))
SPIKY = SIGNAL + 60 * np.isin(np.arange(300), [0, 100, 101, 200])
FLAGS = "log.csv", "--y", "level", "--na", 1, "--nc", 1


pytestmark = pytest.mark.usefixtures("command_folder")


def write(y):
    pd.DataFrame({"day": pd.date_range("2024-03-01", periods=len(y)), "level": y}).to_csv("log.csv", index=False)


def test_clean_writes_the_table_the_report_and_the_plot(tmp_path):
    write(np.where(np.arange(300) == 200, 1e20, SPIKY))
    done = run("clean", *FLAGS, "--time", "day", "--plot", "p.png")
    found = pd.read_csv(io.StringIO(done.stdout))
    assert list(found) == ["day", "measured", "cleaned", "smoothed", "lower", "upper", "spike", "jump"]
    assert np.flatnonzero(found["spike"]).tolist() == [0, 100, 101, 200]
    assert_array_equal(found["cleaned"][~found["spike"]], found["measured"][~found["spike"]])
    assert "4 spikes replaced; the largest is +1e+20 at 2024-09-17" in done.stderr
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("y", [[1.0, 5, 2], [7.0] * 40])
def test_clean_returns_a_short_or_constant_log_with_a_note(y):
    write(y)
    assert "unchanged" in run("clean", *FLAGS, "--out", "c.csv").stderr.splitlines()[-1]
    assert pd.read_csv("c.csv")["cleaned"].tolist() == y


@pytest.mark.slow
def test_filter_picks_the_fault_tolerant_method_for_spikes_and_keeps_its_columns():
    write(np.where(np.arange(300) == 200, 1e20, SPIKY))
    assert "Using --method fault-tolerant" in run("filter", *FLAGS, "--states", "--out", "f.csv").stderr
    found = pd.read_csv("f.csv")
    assert list(found)[:6] == ["measured", "estimate", "prediction", "residual", "x1", "cleaned"]
    assert np.abs(found["estimate"] - SIGNAL).drop(101).max() < 8  # a burst's second sample may yet prove a jump
    assert found["spike_probability"][[0, 100, 200]].min() > 0.9
    assert "`jaxmhe clean`, or --method fault-tolerant" in run("filter", *FLAGS, "--method", "influence").stderr


def test_filter_starts_from_the_first_sample_if_that_is_far_away():
    write(y := SIGNAL + 200 * 0.95 ** np.arange(300))
    done = run("filter", *FLAGS, "--out", "f.csv")
    assert "Using --method influence" in done.stderr
    assert "Warning" not in done.stderr
    assert_allclose(pd.read_csv("f.csv")["estimate"][:3], y[:3], atol=15)


def write_export():
    columns = {"day": pd.date_range("2024-03-01", periods=300), "level": SPIKY, "mode": "=auto", "flow": SIGNAL[::-1]}
    pd.DataFrame(columns).drop(index=range(50, 55)).to_csv("log.csv", index=False)


def test_clean_takes_a_whole_export(tmp_path):
    write_export()
    done = run("clean", "log.csv", "--all", "--time", "day", "--limits", "flow=:25", "--plot", "p.png")
    found = pd.read_csv(io.StringIO(done.stdout))
    assert len(found) == 300
    assert np.flatnonzero(found["spike_level"]).tolist() == [0, 100, 101, 200]
    assert_array_equal(found["spike_flow"], found["measured_flow"] > 25)
    assert found["cleaned_flow"].max() <= 25
    assert found["mode"].dropna().str.endswith("=auto").sum() == 295
    assert "mode: It holds no numbers" in done.stderr
    assert (tmp_path / "p.png").exists()
    named = table("clean", "log.csv", "--y", "flow", "--y", "level", "--time", "day")
    assert_array_equal(named["cleaned_level"], found["cleaned_level"])


def test_the_flags_that_the_summary_names_undo_every_change():
    y = SPIKY.copy()
    y[231:260] = y[230]
    y[50:55] = np.nan
    write(y)
    flags = re.findall(r"(--[\w-]+(?: 0)?) to", run("clean", *FLAGS).stderr)
    assert flags == ["--sensitivity 0", "--no-stuck", "--no-fill"]
    found = table("clean", *FLAGS, *" ".join(flags).split())
    assert_array_equal(found["cleaned"], found["measured"])


def test_limits_are_in_the_users_units_under_log():
    write(np.exp(SIGNAL / 10))
    found = table("clean", *FLAGS, "--log", "--limits", "0:12")
    assert_array_equal(found["spike"], found["measured"] > 12)
    assert 11 < found["cleaned"].max() <= 12


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--y level --limits 5", "takes LOW:HIGH"),
        ("--y level --limits 5:1", "no lower limit below"),
        ("--y level --limits flow=0:1", "names none of the columns"),
        ("--y level --limits 0:1 --limits 0:2", "given twice"),
        ("--y level --sensitivity -1", "runs from 0"),
        ("--y level --y level", "twice"),
        ("--all --model m.json", "takes no --model"),
    ],
)
def test_bad_flags_of_clean_are_named(flags, message):
    write_export()
    assert message in run("clean", "log.csv", *flags.split(), code=1).stderr


@pytest.mark.slow
def test_the_fault_tolerant_method_keeps_the_peaks_that_recur():
    y = SIGNAL + 30 * (np.arange(300) % 7 == 3) + 60 * (np.arange(300) == 152)
    write(y)
    found = table("filter", *FLAGS, "--method", "fault-tolerant")
    assert np.flatnonzero(~np.isclose(found["cleaned"], y)).tolist() == [152]
