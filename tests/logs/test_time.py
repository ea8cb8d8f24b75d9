import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

nan = np.nan


def stamped(stamps):
    return "t;y\n" + "".join(f"{stamp};{value}\n" for value, stamp in enumerate(stamps, 1))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M:%S %p",
        "%d.%m.%Y %H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M",
        "%Y%m%d%H%M%S",
    ],
)
def test_date_spellings(read, pattern):
    dates = pd.date_range("2023-12-31 23:00", periods=5, freq="30min")
    log = read(stamped(dates.delete(2).strftime(pattern)), time="t")
    assert_array_equal(log.y, [1, 2, nan, 3, 4])
    assert log.time.tolist() == dates.tolist()
    assert log.sample_time == 1800
    assert log.future_time(1)[0] == pd.Timestamp("2024-01-01 01:30")
    assert_array_equal(log.plot_time(), dates.to_numpy())


@pytest.mark.parametrize(("order", "month"), [("dmy", 2), ("mdy", 1), ("%d/%m/%Y %H:%M", 2)])
def test_date_format_settles_day_and_month(read, order, month):
    log = read(stamped(["01/02/2024 10:00", "01/02/2024 10:01"]), time="t", date_format=order)
    assert log.time[0].month == month


def test_a_date_keeps_its_clock_between_spaces(read):
    assert read("t y\n2024-01-01 10:00:00 1\n2024-01-01 10:00:05 2\n", time="t").sample_time == 5


def test_offsets_carry_time_through_daylight_saving(read):
    log = read(stamped(["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T04:00+02:00"]), time="t")
    assert_array_equal(log.y, [1, 2, 3])
    assert str(log.time[1]) == "2024-03-31 02:00:00+01:00"


def test_times_of_day_pass_midnight(read):
    log = read(stamped(["23:59:59", "23:59:59.5", "00:00:00", "00:00:01"]), time="t")
    assert log.time.tolist() == ["23:59:59", "23:59:59.5", "24:00:00", "24:00:00.5", "24:00:01"]


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{:,}"])
def test_nanosecond_stamps_keep_every_digit(read, spelling):
    stamps = [1732085150571773935 + k * 10**8 for k in range(5)]
    log = read(stamped(map(spelling.format, stamps[:2] + stamps[3:4])), time="t")
    assert log.time.tolist() + log.future_time(1).tolist() == stamps
    assert log.sample_time == 0.1
    assert log.plot_time()[0] == np.datetime64(stamps[0], "ns")


def test_inputs_are_held_over_dropped_samples(read):
    log = read("t,u,y\n0,5,1\n0.1,6,2\n0.2,7,3\n0.5,8,4\n", u=["u"], time="t")
    assert log.time.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert_array_equal(log.u[:, 0], [5, 6, 7, 7, 7, 8])
    assert "2 dropped samples" in log.notes[0]
    assert log.future_time(2).tolist() == [0.6, 0.7]


def test_jitter_and_drift_make_no_gaps(read):
    stamps = 1.01 * np.arange(2000) + np.random.default_rng(0).uniform(-0.2, 0.2, 2000)
    assert len(read(stamped(stamps), time="t").y) == len(read(stamped(stamps), time="t", sample_time=1).y) == 2000


def test_one_late_stamp_makes_no_gap(read):
    assert_array_equal(read(stamped([0, 1, 2, 3.7, 4, 5, 6]), time="t").y, [1, 2, 3, 4, 5, 6, 7])


def test_sample_time_sets_the_grid(read):
    assert_array_equal(read(stamped([0, 2, 4]), time="t", sample_time=1).y, [1, nan, 2, nan, 3])


def test_a_row_with_no_time_is_skipped(read):
    log = read(stamped([0, 1, "", 3, 4]), time="t")
    assert_array_equal(log.y, [1, 2, nan, 4, 5])
    assert "no time, from row 4" in log.notes[0]


@pytest.mark.parametrize(("rule", "kept"), [("first", 2), ("last", 3), ("mean", 2.5)])
def test_duplicates(read, rule, kept):
    assert_array_equal(read(stamped([0, 1, 1, 2]), time="t", duplicates=rule).y, [1, kept, 4])


def test_sort(read):
    assert_array_equal(read(stamped([2, 1, 0]), time="t", sort=True).y, [3, 2, 1])


def test_without_a_time_column(read):
    log = read(stamped([0, 5, 6]))
    assert log.time is log.sample_time is log.future_time(3) is None
    assert_array_equal(log.plot_time(), [0, 1, 2])


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        ([0, 1, 1, 2], {}, "Row 4 repeats the time of row 3.*--duplicates"),
        ([0, 2, 1, 3], {}, "backward in row 4.*--sort"),
        ([3, 2, 1], {}, "newest first"),
        (["01/02/2024", "02/02/2024"], {}, "--date-format dmy, mdy"),
        (["2024-01-01 00:00", "2024-01-01 00:01", "2099-01-01 00:00"], {}, "row 3 to row 4.*limit"),
        (["2024-01-01", "9999-01-01"], {}, "Row 3.*not a time"),
        (["2024-02-28", "2024-02-30"], {}, "Row 3.*not a time"),
        (["2024-01-01 00:00Z", "2024-01-01 00:01"], {}, "Row 3.*UTC offset"),
        (["2024-01-01", "2024-01-02"], {"date_format": "%Q"}, "--date-format"),
        ([0, 1, "soon", 3], {}, "Row 4, column 't'"),
        ([-(2**63) + 1, 2**63 - 2, 2**63 - 1], {}, "limit"),
        (range(10), {"sample_time": 5}, "not evenly spaced.*--sample-time"),
        (range(200), {"sample_time": 1e-5}, "10,000,000 samples"),
        (np.random.default_rng(0).exponential(size=50).cumsum(), {}, "not evenly spaced"),
    ],
)
def test_bad_stamps_name_the_row_and_a_way_forward(read, stamps, options, message):
    with pytest.raises(ValueError, match=message):
        read(stamped(stamps), time="t", **options)
