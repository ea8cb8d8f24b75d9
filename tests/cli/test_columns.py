"""Flags that name columns, given more than once."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmhe
from jaxmhe.storage.description import OutputForm, Source, context_entries
from tests.cli.commands import run, table

pytestmark = pytest.mark.usefixtures("command_folder")
NOISE = jaxmhe.Gaussian(1.0)


@pytest.mark.parametrize("more", [(), ("--follow",)])
def test_each_sensor_takes_its_own_scale(more):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 2))
    scale = rng.uniform(0.2, 3, (20, 2))
    model = jaxmhe.StateSpace([[0.9]], None, [[1.0], [1.0]], process=NOISE, sensor=NOISE)
    jaxmhe.save("m.json", model)
    pd.DataFrame(np.c_[y, scale], columns=["a", "b", "sa", "sb"]).to_csv("log.csv", index=False)
    flags = "log.csv --model m.json --y a --y b --scale sa --scale sb --method kalman --prior 1"
    found = table("filter", *flags.split(), *more)
    assert_allclose(found[["estimate_a", "estimate_b"]], jaxmhe.KalmanFilter(model, 1.0).filter(y, scale=scale).y)


@pytest.mark.parametrize("command", ["fit", "clean", "filter", "forecast", "compare"])
@pytest.mark.parametrize("second", [("--value", "b"), ("--value=b",)])
def test_a_second_column_of_values_is_refused(command, second):
    said = run(command, "log.csv", "--tag", "tag", "--value", "a", *second, code=1).stderr
    assert "--value takes one column, but it is given 'a' and 'b'" in said


def test_a_model_remembers_several_tags_and_other_flags_keep_the_last():
    jaxmhe.save("m.json", jaxmhe.ARMAX([1, -0.5], None, [1], NOISE))
    entries, version = context_entries(Source(y=("T/B",), tag=("field", "id"), value="v"), OutputForm())
    Path("m.json").write_text(json.dumps(json.loads(Path("m.json").read_text()) | entries | {"format": version}))
    Path("log.csv").write_text("field,id,v\n" + "T,A,1\nT,B,2\n" * 3)
    flags = "log.csv --model m.json --value v --value v --method exact --method kalman --decimal , --decimal ."
    assert table("filter", *flags.split())["measured"].tolist() == [2, 2, 2]
