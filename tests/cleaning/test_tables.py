"""pandas series with holes in their dates, and whole data frames."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

import jaxmhe

pytestmark = pytest.mark.usefixtures("optimised")

MODEL = jaxmhe.ARMAX([1, -0.9], [0, 1], [1], jaxmhe.Gaussian(0.3), 20.0)
HOURS = pd.date_range("2024-03-25", periods=300, freq="h", tz="Europe/Berlin", name="when")
VALVE = np.repeat([0.0, 1, 0], 100)
LEVEL = 20 + lfilter([1], MODEL.a, 0.3 * np.random.default_rng(0).normal(size=300) + np.roll(VALVE, 1))
IS_GIVEN = (np.arange(300) < 150) | (np.arange(300) >= 162)


def test_a_hole_in_the_dates_is_a_gap_and_the_arrays_keep_to_the_rows():
    series = pd.Series(LEVEL, HOURS)[IS_GIVEN]
    found = jaxmhe.clean(series, VALVE[IS_GIVEN], MODEL)
    expected = jaxmhe.clean(np.where(IS_GIVEN, LEVEL, np.nan), VALVE, MODEL)
    assert found.to_frame().index.equals(HOURS)
    assert_array_equal(found.to_frame()["cleaned"], expected.cleaned)
    assert_array_equal(found.smoothed, expected.smoothed[IS_GIVEN])
    assert found.to_frame(series.index).index.equals(series.index)
    assert f"1 gap filled, 12 samples in all; the longest is 12 samples from {HOURS[150]}" in found.summary()


def test_an_index_without_a_grid_is_taken_as_it_comes_with_a_note():
    found = jaxmhe.clean(pd.Series(LEVEL, HOURS[::-1]), VALVE, MODEL)
    assert_array_equal(found.cleaned, LEVEL)
    assert "runs backward" in found.summary()


@functools.cache
def export():
    columns = {
        "level": LEVEL + 15 * (np.arange(300) == 40),
        "pump": pd.array(1200 * VALVE, "Int64"),
        "status": "ok",
        "spare": np.nan,
        "broken": np.where(np.arange(300) == 7, np.inf, LEVEL),
    }
    frame = pd.DataFrame(columns, HOURS)[IS_GIVEN]
    return frame, jaxmhe.clean(frame, limits={"pump": (0, None)})


def test_each_column_is_cleaned_as_it_would_be_alone():
    frame, found = export()
    table = found.to_frame()
    assert table.index.equals(HOURS)
    pd.testing.assert_frame_equal(found["level"].to_frame(), jaxmhe.clean(frame["level"]).to_frame())
    assert np.flatnonzero(table["spike_level"]).tolist() == [40]
    assert_array_equal(table["cleaned_pump"], 1200 * VALVE)


def test_a_column_that_cannot_be_cleaned_passes_through_with_a_note():
    frame, found = export()
    table = found.to_frame()[IS_GIVEN]
    assert (table["status"] == "ok").all()
    assert_array_equal(table["cleaned_broken"], frame["broken"])
    assert table["cleaned_spare"].isna().all()
    lines = found.summary().splitlines()
    assert lines[1].split()[:6] == ["level", "288", "287", "1", "0", "12"]
    for name, cause in {"status": "no numbers", "spare": "it has 0", "broken": "infinite at sample 7"}.items():
        assert any(line.startswith(f"{name}:") and cause in line for line in lines)


def test_a_table_is_one_figure():
    figure = jaxmhe.plot.cleaned(export()[1]).figure
    assert [ax.get_ylabel() for ax in figure.axes] == ["level", "pump", "spare", "broken"]
    plt.close(figure)


def test_a_bad_table_is_named():
    frame = pd.DataFrame({"a": LEVEL, "b": LEVEL})
    with pytest.raises(ValueError, match="Two columns are named 'a'"):
        jaxmhe.clean(frame.set_axis(["a", "a"], axis=1))
    with pytest.raises(ValueError, match="no numbers"):
        jaxmhe.clean(frame.astype(str))
    with pytest.raises(ValueError, match="limits names 'c'"):
        jaxmhe.clean(frame, limits={"c": (0, 1)})
    with pytest.raises(ValueError, match=r"Input 0 .* is constant"):
        jaxmhe.clean(frame, np.ones(300))
