"""What happens before the work: refusals without JAX, and the cache of compiled code."""

import os
import subprocess
import sys

import numpy as np
import pytest

import jaxmhe
from jaxmhe.cli import cache


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    rows = np.c_[np.random.default_rng(0).normal(size=(50, 2)), np.ones(50)]
    np.savetxt("log.csv", rows, delimiter=",", header="y,u,flat", comments="")
    jaxmhe.save("m.json", jaxmhe.ARMAX([1, -0.5], None, [1], jaxmhe.Gaussian(1)))


def test_refusals_import_no_jax(python):
    mistakes = [
        "filter none.csv --y y",
        "filter log.csv --y nothing --model m.json",
        "filter log.csv --y y --model log.csv",
        "filter log.csv --y y --u u --model m.json",
        "filter log.csv --y y --horizon 0",
        "filter log.csv --y y --horizon 5 --growing",
        "filter log.csv --y y --prior -1",
        "filter log.csv --y y --spike-rate 2",
        "filter log.csv --y y --sort",
        "filter log.csv --y y --sheet 2",
        "filter log.csv --y y --log",
        "filter log.csv --y y --wrap 0",
        "filter log.csv --y flat --log --wrap 360",
        "filter log.csv --y y --time u --model m.json --follow --sort",
        "fit log.csv m.json --y y --resample",
        "fit log.csv --y flat",
        "clean log.csv --y y --u flat",
        "clean log.csv --y y --level 90",
        "fit log.csv --y y --u flat",
        "fit log.csv --y y --u u --delay 401",
        "fit log.csv --y y --u u --nb 1 --nb 2",
        "fit log.csv --y y --na 30",
        "fit log.csv log.csv --y y",
        "forecast log.csv --y y --steps 0",
        "forecast log.csv --y y --u u",
        "compare log.csv --y y --held-out 2",
        "study m.json --runs 0",
        "study none.json",
        "demo --plot p.txt",
    ]
    code = f"""
import sys
from jaxmhe.cli.app import app
for mistake in {mistakes}:
    assert app(mistake.split(), standalone_mode=False) == 1, mistake
    print(mistake, "jax" in sys.modules)
"""
    assert python(code).splitlines() == [f"{mistake} False" for mistake in mistakes]


@pytest.mark.slow
def test_a_cut_off_entry_is_replaced_without_a_word(tmp_path):
    command = [sys.executable, "-m", "jaxmhe", "filter", "log.csv", "--y", "y", "--model", "m.json"]
    first = subprocess.run(command, capture_output=True, check=True)
    sizes = {entry: entry.stat().st_size for entry in (tmp_path / "jaxmhe").iterdir()}
    entry = max(sizes, key=sizes.get)
    for damaged in (None, entry, *(tmp_path / "jaxmhe").glob("trace-*")):
        if damaged is not None:
            damaged.write_bytes(damaged.read_bytes()[: sizes[damaged] // 2])
        later = subprocess.run(command, capture_output=True, check=True)
        assert (later.stdout, later.stderr) == (first.stdout, first.stderr)
        assert all(path.stat().st_size > 0.9 * sizes[path] for path in {entry, damaged or entry})
    assert damaged.name.startswith("trace-")


def test_the_oldest_entries_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    assert cache.settings()["jax_compilation_cache_dir"] == str(tmp_path / "jaxmhe")
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (tmp_path / "jaxmhe" / name).write_bytes(bytes(100))
        os.utime(tmp_path / "jaxmhe" / name, (1e9 - age, 1e9 - age))
    cache.trim()
    assert sorted(os.listdir("jaxmhe")) == ["middle-cache", "new-cache", "notes"]


def test_a_url_goes_to_jax_untouched(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    assert cache.settings()["jax_compilation_cache_dir"] == "gs://bucket/cache"
    cache.trim()
    assert sorted(os.listdir()) == ["log.csv", "m.json"]
