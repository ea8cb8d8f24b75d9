import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxmhe.engine import platform, recursion

_HAS_KNOWN_FLAGS = jax.__version_info__[:2] == (0, 10)  # XLA aborts on a flag that it does not know
_LOOP_PASSES = "simplify-while-loops", "while-loop-invariant-code-motion", "while-loop-constant-sinking"


def _set_jax_option(name, value):
    """For this process, and for those that it starts."""
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


def _add_xla_flag(flag):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flag}"


# The tests trace and compile far more than they run, so these settings favour a quick compiler over quick code.
_set_jax_option("jax_disable_most_optimizations", True)
_set_jax_option("jax_traceback_in_locations_limit", 0)
_add_xla_flag("--xla_cpu_parallel_codegen_split_count=1")
if _HAS_KNOWN_FLAGS:
    _add_xla_flag("--xla_cpu_use_fusion_emitters=false")  # the other code generator is a third quicker

_set_jax_option("jax_numpy_rank_promotion", "raise")
recursion._UNROLL = 2  # an accelerator's loops are otherwise written out 16 times
platform.MANY = 10**9  # a large batch otherwise gets forms that are slow to compile
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers already fill the cores
os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=8)
settings.load_profile("seeded")

# Tracing makes millions of objects that JAX's caches keep, and by default Python would search them all again and again.
gc.set_threshold(100_000, 50, 100)

_MEMORY_MAPS = Path("/proc/self/maps")
_MOST_MEMORY_MAPS = 40_000  # Linux allows a process 65,530, and each compiled program takes a few


def pytest_configure(config):
    """These flags save a quarter of the time to compile the largest programs, and nothing on small ones."""
    if config.option.markexpr == "slow" and _HAS_KNOWN_FLAGS:
        _add_xla_flag("--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE")
        _add_xla_flag("--xla_disable_hlo_passes=" + ",".join(_LOOP_PASSES))


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Modules share their compiled programs for as long as there is room."""
    yield
    if _MEMORY_MAPS.exists() and _MEMORY_MAPS.read_bytes().count(b"\n") > _MOST_MEMORY_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def clear_caches():
    """`jax.clear_caches`, for a test that changes how programs are traced. Such tests run last."""
    yield jax.clear_caches
    jax.clear_caches()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "clear_caches" in item.fixturenames)


@pytest.fixture(params=["cpu", "accelerator"])
def engine(request, monkeypatch):
    monkeypatch.setenv("JAXMHE_ENGINE", request.param)
    return request.param


@pytest.fixture(params=["plain", "cpu", "accelerator"])
def any_engine(request, monkeypatch):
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
