import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("JAXMHE_DATA")
    if not folder:
        pytest.skip("JAXMHE_DATA does not name the folder of measured data")
    return Path(folder)
