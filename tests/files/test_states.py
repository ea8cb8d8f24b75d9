from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference

MODEL = reference.example2()
STORED = Path(__file__).parent / "format-1"


def test_a_format_1_state_opens():
    """The file holds the state after the samples 1, 2 and NaN, with u = 0.5."""
    estimator = jaxmhe.InfluenceMHE(MODEL, 3)
    _, found = estimator.step(jaxmhe.load_state(STORED / "influence.state", estimator), 4.0, 0.5)
    expected = reference.theorem1(MODEL, np.array([1, 2, np.nan, 4]), np.full(4, 0.5), 3)[1][-1]
    assert_allclose(found.y, expected, atol=0.005)  # it was saved in a gap, and has no record of the unseen noise


def test_a_format_1_checkpoint_opens(tmp_path):
    """The file is from this study, stopped after its first block of 16 runs."""
    (tmp_path / "c").write_bytes((STORED / "study.checkpoint").read_bytes())
    resumed, whole = (
        jaxmhe.monte_carlo(
            MODEL, {"IF": jaxmhe.InfluenceMHE(MODEL, 3)}, runs=40, steps=5, block_size=16, checkpoint=path
        )
        for path in (tmp_path / "c", None)
    )
    assert_allclose(resumed["IF"].variance, whole["IF"].variance)


def test_foreign_damaged_and_newer_states_are_refused(tmp_path):
    estimator, path = jaxmhe.InfluenceMHE(MODEL, 3), tmp_path / "s.npz"
    jaxmhe.save_state(path, estimator, estimator.init())
    for other in (jaxmhe.LeastSquaresMHE(MODEL, 3), jaxmhe.InfluenceMHE(reference.example2(jaxmhe.StudentT(3, 2)), 3)):
        with pytest.raises(ValueError, match="another model"):
            jaxmhe.load_state(path, other)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        jaxmhe.load_state(path, estimator)
    np.savez(path, kind="saved state", format=2, owner="")
    with pytest.raises(ValueError, match="newer"):
        jaxmhe.load_state(path, estimator)
