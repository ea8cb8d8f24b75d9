import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# The tests compile far more than they run, so they skip LLVM's optimiser. Child processes inherit this.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):  # which has a second code generator, a third quicker
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false"
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=8)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    yield
    jax.clear_caches()  # thousands of programs would exhaust the process's memory maps


@pytest.fixture(params=["cpu", "accelerator"])
def engine(request, monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", request.param)
    return request.param


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs for longer than it compiles."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def python():
    """Runs code in a fresh interpreter, and returns what it printed."""

    def run(code, **environment):
        root = {"PYTHONPATH": str(Path(__file__).parents[1])}
        done = subprocess.run(
            [sys.executable, "-c", code], env=os.environ | root | environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXMHE_DATA")
    if not folder:
        pytest.skip("JAXMHE_DATA does not name the folder of measured data")
    return Path(folder)
