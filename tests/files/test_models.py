import io
import json
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxmhe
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
        (json.dumps(FORMAT_1 | {"format": 7}), "newer"),
        (json.dumps(FORMAT_1 | {"log": True}), "unknown entry"),
        (json.dumps(FORMAT_1 | {"format": 2, "wrap": "360"}), "positive period"),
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


@pytest.mark.parametrize(("entry", "needed"), [({"log": True}, "np.log"), ({"wrap": 360}, "period=360")])
def test_format_2_opens_and_says_what_its_model_describes(entry, needed, tmp_path):
    source = {
        "y": "TI1",
        "u": ["PI2"],
        "time": ["day", "clock"],
        "sample_time": 60,
        "timezone": "UTC",
        "resample": True,
    }
    source |= {"tag": "tag", "value": "value"}
    (tmp_path / "m.json").write_text(json.dumps(FORMAT_1 | {"format": 2, "source": source} | entry))
    with pytest.warns(UserWarning, match=needed):
        assert_array_equal(jaxmhe.load(tmp_path / "m.json").a, [1, -0.5])


def test_a_model_prints_without_greek_letters(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(jaxmhe.ARMAX([1, -0.5], None, [1], jaxmhe.StudentT(3, 2)), end="", flush=True)
    assert stream.buffer.getvalue() == b"(1 - 0.5 q^-1) y = e,  e ~ t(nu = 3, sigma = 2)"


def test_whole_numbers_may_be_written_with_a_point(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps(FORMAT_1 | {"format": 1.0, "a": [1.0, -0.5]}))
    assert_array_equal(jaxmhe.load(tmp_path / "m.json").a, [1, -0.5])
