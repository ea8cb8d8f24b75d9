"""Paired differences, sweeps and signals in `study`, and scales in `filter`."""

import io
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from tests.cli.commands import run, table
from tests.cli.test_commands import MODEL, U, _files  # noqa: F401

METHODS = "--method", "influence", "--method", "kalman", "--horizon", 3
STUDY = "study", "m.json", *METHODS, "--runs", 200, "--steps", 8, "--outlier", "4=-3", "--block-size", 70
SCALE = np.exp(np.random.default_rng(0).normal(size=300)) * 10


@pytest.mark.slow
def test_a_study_gives_the_librarys_figures_and_paired_differences():
    report = run(*STUDY, "--out", "s.csv", "--plot", "s.pdf").stdout
    estimators = {"IF": jaxmhe.InfluenceMHE(MODEL, 3), "K": jaxmhe.KalmanFilter(MODEL)}
    expected = jaxmhe.monte_carlo(MODEL, estimators, runs=200, steps=8, outliers={4: -3.0}, block_size=70)
    assert_allclose(pd.read_csv("s.csv")["mse"], np.r_[expected["IF"].mse, expected["K"].mse])
    mean, se = expected.difference("K", "IF", overall=True)
    assert report.split("minus influence")[1].split()[-2:] == [f"{mean:+.3g}", f"{se:.2g}"]


def test_a_sweep_varies_the_estimators_and_not_the_data(tmp_path):
    found = table(*STUDY, "--sweep", "nu=0.75:12:3", "--out", "-", "--plot", "sweep.png").set_index(["estimator", "nu"])
    plain = table(*STUDY, "--out", "-").groupby("estimator")["mse"].mean()
    assert_allclose([found["mse"]["influence", 3], found["mse"]["kalman", 12]], plain)
    assert (tmp_path / "sweep.png").stat().st_size > 10_000
    for text, cause in [
        ("gain=1", "one of sigma"),
        ("nu=1,-2", "positive"),
        ("nu=1:2", "positive"),
        ("horizon=2", "another flag"),
    ]:
        assert cause in run(*STUDY, "--sweep", text, code=1).stderr


@pytest.mark.slow
def test_sigterm_ends_a_distributed_study_with_its_checkpoint(tmp_path):
    """Only the first process has the output folder, and only the second is told to stop."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"""import functools, sys, jax, jaxmhe.cli
jax.distributed.initialize = functools.partial(
    jax.distributed.initialize, {address!r}, 2, int(sys.argv.pop(1)), coordinator_bind_address={address!r})
jaxmhe.cli.main()"""
    (tmp_path / "0" / "results").mkdir(parents=True)
    (tmp_path / "1").mkdir()
    flags = f"study ../m.json --runs {2**31} --steps 8 --block-size 100 --method kalman".split()
    flags += ["--distributed", "--checkpoint", "results/c"]
    environment, path = os.environ | {"no_proxy": "127.0.0.1"}, tmp_path / "0" / "results" / "c"
    jobs = [subprocess.Popen([sys.executable, "-c", code, n, *flags], cwd=n, env=environment) for n in "01"]
    try:
        while not path.exists() and jobs[0].poll() is None:
            time.sleep(0.01)
        first = dict(np.load(io.BytesIO(path.read_bytes())))["data/done"]
        time.sleep(0.3)
        jobs[1].send_signal(signal.SIGTERM)
        assert [job.wait(120) for job in jobs] == [143, 143]
    finally:
        for job in jobs:
            job.kill()
    assert np.load(io.BytesIO(path.read_bytes()))["data/done"] > first


@pytest.fixture
def measured():
    e = 0.5 * np.random.default_rng(1).standard_t(3, 300) * SCALE / 10
    y = 10 + lfilter([0, 1], [1, -0.8], U[:, 0]) + lfilter([1, -0.3], [1, -0.8], e)
    y[5] = np.nan
    pd.DataFrame({"level": y, "valve": U[:, 0], "accuracy": np.where(np.isnan(y), 0, SCALE)}).to_csv(
        "a.csv", index=False
    )
    return y, ("filter", "a.csv", "--y", "level", "--u", "valve", "--scale", "accuracy", "--std")


def test_a_scale_column_reaches_the_filter_from_a_file_or_a_stream(measured):
    y, command = measured
    expected = jaxmhe.KalmanFilter(MODEL).filter(y, U, scale=np.where(np.isnan(y), SCALE[4], SCALE))
    for more in ((), ("--follow",)):
        found = table(*command, "--model", "m.json", "--method", "kalman", *more)
        assert_allclose(found[["estimate", "std"]].T, [expected.y, expected.std], atol=1e-9)
    assert "--scale 'valve' must be positive" in run("filter", "a.csv", "--y", 1, "--scale", 2, code=1).stderr


def test_a_fitted_noise_is_for_a_scale_of_one(measured):
    said = run(*measured[1], "--na", 1, "--nb", 1, "--nc", 1, "--method", "kalman").stderr
    assert_allclose(float(said.split("and σ = ")[1].split()[0]), 0.05, 0.2)
