import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmhe.logs.frames import grid_of_index

EVEN = {
    "minutes": pd.date_range("2024-01-01", periods=30, freq="min", unit="s"),
    "months": pd.date_range("2024-01-31", periods=30, freq="ME"),
    "weekdays": pd.bdate_range("2024-01-01", periods=30),
    "local days": pd.date_range("2024-03-22", periods=30, tz="Europe/Berlin"),
    "hours as the clocks go back": pd.date_range("2024-10-26 18:00", periods=30, freq="h", tz="Europe/Berlin"),
    "quarters": pd.period_range("2000Q1", periods=30, freq="Q-MAR"),
    "weeks": pd.period_range("2024-01-01", periods=30, freq="W"),
    "durations": pd.timedelta_range("-1s", periods=30, freq="250ms"),
}


@pytest.mark.parametrize("name", EVEN)
@pytest.mark.parametrize("holes", [[], [8, 9, 17]])
def test_holes_get_their_due_stamps(name, holes):
    whole = EVEN[name].rename("when")
    grid = grid_of_index(whole.delete(holes))
    assert grid.index.equals(whole)
    assert (grid.index.dtype, grid.index.name) == (whole.dtype, "when")
    assert_array_equal(grid.slots, np.delete(np.arange(30), holes))
    assert any("3 dropped samples" in note for note in grid.notes) == bool(holes)
    assert "--" not in "".join(grid.notes)


def test_stamps_keep_their_jitter():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-5, 6, 30), "s")
    index = (EVEN["minutes"] + jitter).delete(4)
    grid = grid_of_index(index)
    assert len(grid.index) == 30
    assert grid.index[grid.slots].equals(index)


@pytest.mark.parametrize(
    "index",
    [pd.DatetimeIndex([]), EVEN["weeks"][:0], EVEN["months"][[3]], pd.period_range("1500", periods=9, freq="Y")],
)
def test_an_index_with_no_hole_stays(index):
    assert grid_of_index(index).index is index


@pytest.mark.parametrize("index", [pd.RangeIndex(3), pd.Index([0.5, 1.5]), pd.Index(["2024-01-01"])])
def test_other_indices_have_no_grid(index):
    assert grid_of_index(index) is None


@pytest.mark.parametrize(
    ("seconds", "cause"),
    [
        ([0, 1, 1, 2], "repeats .* at row 2"),
        ([0, 2, 1], "backward at row 2.*sort_index"),
        ([0, np.nan, 2], r"NaT\) at row 1"),
        ([0, 1, 2, 1e8], "jumps"),
        (np.random.default_rng(0).exponential(size=50).cumsum(), "not evenly spaced.*resample"),
    ],
)
def test_a_refusal_names_its_cause_and_no_flag(seconds, cause):
    with pytest.raises(ValueError, match=cause) as error:
        grid_of_index(pd.to_datetime(seconds, unit="s"))
    assert "--" not in str(error.value)
