import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxmhe
from jaxmhe.atomic import replacing
from tests import reference

FORMAT_1 = {
    "format": 1,
    "a": [1, -0.5],
    "b": [[0, 2]],
    "c": [1],
    "noise": {"family": "t", "nu": 2.5, "sigma": 0.1},
    "y_offset": 7,
    "u_offset": [1],
}


@pytest.mark.parametrize(
    "model",
    [
        reference.plant(),
        reference.example1(jaxmhe.StudentT(np.inf, 1 / 3)),
        jaxmhe.ARMAX([1], None, [1], jaxmhe.Gaussian(2)),
    ],
)
def test_a_model_comes_back_exactly(model, tmp_path):
    jaxmhe.save(tmp_path / "m.json", model)
    jax.tree.map(assert_array_equal, jaxmhe.load(tmp_path / "m.json"), model)
    assert "Infinity" not in (tmp_path / "m.json").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens(encoding, tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(FORMAT_1), encoding)
    assert (
        str(jaxmhe.load(tmp_path / "m.json")) == "(1 - 0.5 q⁻¹) (y - 7) = (2 q⁻¹) (u - 1) + e,  e ~ t(ν = 2.5, σ = 0.1)"
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(FORMAT_1)[:50], "damaged"),
        ("", "damaged"),
        ("[]", "not a jaxmhe model"),
        (json.dumps(FORMAT_1 | {"format": 2}), "newer"),
        (json.dumps(FORMAT_1 | {"c": [1, 2]}), "unit circle"),
        (json.dumps(FORMAT_1 | {"noise": {"family": "t"}}), "no entry 'nu'"),
        (json.dumps(FORMAT_1 | {"y_ofset": 1}), "unknown entry"),
        (json.dumps(FORMAT_1 | {"a": "text"}), "numbers"),
        (json.dumps(FORMAT_1 | {"b": 0}), "shape"),
        (json.dumps(FORMAT_1 | {"source": {"u": 3}}), "text"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(text, cause, tmp_path):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(ValueError, match=rf"m\.json.*{cause}"):
        jaxmhe.load(tmp_path / "m.json")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def interrupted():
        with replacing(tmp_path / "m") as stream:
            stream.write(b"new")
            raise KeyboardInterrupt

    (tmp_path / "m").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(FORMAT_1 | {"format": 1.0, "a": [1.0, -0.5]}))
    assert_array_equal(jaxmhe.load(tmp_path / "m.json").a, [1, -0.5])
