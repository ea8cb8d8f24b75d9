import jax
import pytest


@pytest.fixture
def command_folder(tmp_path, monkeypatch):
    """An empty working folder. A command turns the cache of compiled code on, so it is turned off afterwards."""
    monkeypatch.chdir(tmp_path)
    yield
    jax.config.update("jax_compilation_cache_dir", None)
