import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

nan = np.nan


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
def test_date_spellings(stamped, pattern):
    dates = pd.date_range("2023-12-31 23:00", periods=5, freq="30min")
    log = stamped(dates.delete(2).strftime(pattern))
    assert_array_equal(log.y, [1, 2, nan, 3, 4])
    assert log.time.tolist() == dates.tolist()
    assert log.sample_time == 1800
    assert log.future_time(1)[0] == pd.Timestamp("2024-01-01 01:30")
    assert_array_equal(log.plot_time(), dates.to_numpy())


@pytest.mark.parametrize(("order", "month"), [("dmy", 2), ("mdy", 1), ("%d/%m/%Y %H:%M", 2)])
def test_date_format_settles_day_and_month(stamped, order, month):
    log = stamped(["01/02/2024 10:00", "01/02/2024 10:01"], date_format=order)
    assert log.time[0].month == month


@pytest.mark.parametrize("header", ["t y", "# t y"])
def test_a_date_keeps_its_clock_between_spaces(read, header):
    assert read(f"{header}\n2024-01-01 10:00:00 1\n2024-01-01 10:00:05 2\n", time="t").sample_time == 5


def test_offsets_carry_time_through_daylight_saving(stamped):
    log = stamped(["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T04:00+02:00"])
    assert_array_equal(log.y, [1, 2, 3])
    assert str(log.time[1]) == "2024-03-31 02:00:00+01:00"


def test_times_of_day_pass_midnight(stamped):
    log = stamped(["23:59:59", "23:59:59.5", "00:00:00", "00:00:01"])
    assert log.time.tolist() == ["23:59:59", "23:59:59.5", "24:00:00", "24:00:00.5", "24:00:01"]


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{:,}"])
def test_nanosecond_stamps_keep_every_digit(stamped, spelling):
    stamps = [1732085150571773935 + k * 10**8 for k in range(5)]
    log = stamped(map(spelling.format, stamps[:2] + stamps[3:4]))
    assert log.time.tolist() + log.future_time(1).tolist() == stamps
    assert log.sample_time == 0.1
    assert log.plot_time()[0] == np.datetime64(stamps[0], "ns")


def test_inputs_are_held_over_dropped_samples(read):
    log = read("t,u,y\n0,5,1\n0.1,6,2\n0.2,7,3\n0.5,8,4\n", u=["u"], time="t")
    assert log.time.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert_array_equal(log.u[:, 0], [5, 6, 7, 7, 7, 8])
    assert "2 dropped samples" in log.notes[0]
    assert log.future_time(2).tolist() == [0.6, 0.7]


def test_jitter_and_drift_make_no_gaps(stamped):
    stamps = 1.01 * np.arange(2000) + np.random.default_rng(0).uniform(-0.2, 0.2, 2000)
    assert len(stamped(stamps).y) == len(stamped(stamps, sample_time=1).y) == 2000


@pytest.mark.parametrize("step", [10_500, 10_700, 11_300])
def test_a_coarse_clock_gives_the_mean_step(stamped, step):
    times = step * np.arange(1000) + np.random.default_rng(0).uniform(0, 2500, 1000)
    log = stamped(np.delete(times // 4000 * 4000, range(500, 520)).astype(int), date_format="number")
    assert (len(log.y), log.sample_time) == (1000, pytest.approx(step, rel=0.005))


def test_a_log_with_two_rates_is_told_to_resample(stamped):
    seconds = np.r_[3600 * np.arange(50), 180_000 + 11 * np.arange(60)]
    assert re.search("Warning: 99.*--resample 3600", "".join(stamped(seconds).notes))
    assert "--resample" not in "".join(stamped(seconds, sample_time=11).notes)
    assert "--resample" not in "".join(stamped(np.r_[0:20, 5000:5020]).notes)


@pytest.mark.parametrize("zone", [None, "Europe/Moscow", "UTC"])
@pytest.mark.parametrize(("stamp", "hour"), [("2012-06-01 {}:00 MSK", 8), ("2020-06-01 {}:00 MSK", 9)])
def test_an_abbreviation_has_the_offset_of_its_day(stamped, zone, stamp, hour):
    assert stamped([stamp.format(12), stamp.format(13)], timezone=zone).time[0].tz_convert("UTC").hour == hour


def test_one_late_stamp_makes_no_gap(stamped):
    assert_array_equal(stamped([0, 1, 2, 3.7, 4, 5, 6]).y, [1, 2, 3, 4, 5, 6, 7])


def test_sample_time_sets_the_grid(stamped):
    assert_array_equal(stamped([0, 2, 4], sample_time=1).y, [1, nan, 2, nan, 3])


def test_a_row_with_no_time_is_skipped(stamped):
    log = stamped([0, 1, "", 3, 4])
    assert_array_equal(log.y, [1, 2, nan, 4, 5])
    assert "no time, from row 4" in log.notes[0]


@pytest.mark.parametrize(("rule", "kept"), [("first", 2), ("last", 3), ("mean", 2.5)])
def test_duplicates(stamped, rule, kept):
    assert_array_equal(stamped([0, 1, 1, 2], duplicates=rule).y, [1, kept, 4])


def test_sort(stamped):
    assert_array_equal(stamped([2, 1, 0], sort=True).y, [3, 2, 1])


def test_without_a_time_column(read):
    log = read("t,y\n0,1\n5,2\n6,3\n")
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
        (["2024-03-31 01:30", "2024-03-31 02:30"], {"timezone": "Europe/Berlin"}, "Row 3.*never came"),
        (["2024-10-27 02:00", "2024-10-27 02:30"] * 2, {}, "backward.*--timezone"),
        (["2024-01-01 10:00 IST"], {}, "ambiguous.*--timezone"),
        (["2024-01-01"], {"timezone": "../../etc/passwd"}, "not a zone"),
        ([0, 1], {"timezone": "UTC"}, "--timezone has no effect"),
        ([0, 0.3, 1, 1e9], {"resample": True}, "limit on a gap"),
        (range(200), {"resample": True, "sample_time": 1e-5}, "10,000,000 samples"),
        (["23/05/10", "23/05/11", "23/05/12"], {}, "several ways.*dmy, ymd"),
        (["2024-01-01", "2024-02-01"], {"resample": True, "sample_time": 1e300}, "too long"),
        ([0, 1, "soon", 3], {}, "Row 4, column 't'"),
        ([-(2**63) + 1, 2**63 - 2, 2**63 - 1], {}, "limit"),
        (range(10), {"sample_time": 5}, "not evenly spaced.*--sample-time"),
        (range(200), {"sample_time": 1e-5}, "10,000,000 samples"),
        (np.random.default_rng(0).exponential(size=50).cumsum(), {}, "not evenly spaced.*--resample"),
    ],
)
def test_bad_stamps_name_the_row_and_a_way_forward(stamped, stamps, options, message):
    with pytest.raises(ValueError, match=message):
        stamped(stamps, **options)


@pytest.mark.parametrize(
    ("pattern", "start", "step"),
    [
        ("%y/%m/%d %H:%M", "2023-05-10", "30min"),
        ("%y-%m-%d %H:%M", "2021-11-22", "h"),
        ("%y.%m.%d %H:%M", "2023-05-10", "h"),
        ("%y-%b-%d %H:%M", "2023-05-10", "h"),
        ("%d/%m/%Y %H:%M", "2024-02-01", "h"),
        ("%m/%d/%y %H:%M", "2024-02-01", "h"),
        ("%y/%m/%d", "2023-05-10", "D"),
        ("%d/%m/%Y", "2010-01-01", "MS"),
        ("%m/%d/%Y", "2010-01-01", "QS"),
    ],
)
def test_the_only_even_reading_of_a_date_is_taken(stamped, pattern, start, step):
    dates = pd.date_range(start, periods=100, freq=step)
    log = stamped(dates.delete(7).strftime(pattern))
    assert log.time.tolist() == dates.tolist()
    assert f"as {start}, the only reading" in log.notes[0]


def test_the_usual_reading_stands_where_others_are_no_more_even(stamped):
    assert str(stamped(["23/05/10 10:00", "23/05/10 10:01"]).time[0]) == "2010-05-23 10:00:00"
    assert str(stamped(["31/12/10", "31/12/11", "31/12/12"]).future_time(1)[0]) == "2013-12-31 00:00:00"


@pytest.mark.parametrize("pattern", ["%b-%y", "%m/%d/%y"])
def test_years_of_two_digits_pass_1969(stamped, pattern):
    months = pd.date_range("1960-01", periods=240, freq="MS")
    assert stamped(months.strftime(pattern)).time.tolist() == months.tolist()


@pytest.mark.parametrize(
    ("name", "pattern", "step", "order"),
    [
        ("t", "%Y%m%d%H", "h", None),
        ("date", "%y%m%d", "D", None),
        ("t", "%d%m%Y", "D", "dmy"),
        ("month", "%Y%m", "MS", None),
    ],
)
def test_dates_that_are_only_digits(stamped, name, pattern, step, order):
    dates = pd.date_range("2023-01-31 20:00" if step == "h" else "2023-01-28", periods=9, freq=step)
    assert stamped(dates.strftime(pattern), name, date_format=order).time.tolist() == dates.tolist()


@pytest.mark.parametrize(("name", "step", "digits"), [("t", 60, 6), ("time", 900, 5), ("t", 1, 10), ("Date", 86400, 0)])
def test_serial_dates_give_seconds(stamped, name, step, digits):
    days = np.round(45000 + np.arange(50) * step / 86400, digits)
    for given in (None, step, step / 86400):
        log = stamped(np.delete(days, 5), name, sample_time=given)
        assert (len(log.y), log.sample_time) == (50, pytest.approx(step, rel=1e-9))
    assert "serial dates, from 2023-03-15 00:00:00" in log.notes[0]
    assert (log.time.iloc[-1], log.plot_time()[0]) == (days[-1], np.datetime64("2023-03-15"))


@pytest.mark.parametrize(
    ("name", "step"), [("t", 0.25), ("time", 1), ("t", 0.01), ("time (s)", 1 / 48), ("time_of_day", 1), ("update", 1)]
)
def test_other_numbers_of_that_size_keep_their_unit(stamped, name, step):
    numbers = 45000 + step * np.arange(50)
    assert stamped(numbers, name).sample_time == pytest.approx(step)
    assert stamped(numbers, name, date_format="serial").sample_time == pytest.approx(86400 * step)


@pytest.mark.parametrize("events", [[4.07, 4.08, 9.1], [-0.4, 3, 6.5, 6.96], np.arange(30) / 3.1 + 0.07])
def test_events_are_not_samples(read, events):
    rows = sorted([(k, "" if k == 7 else k) for k in range(10)] + [(t, "") for t in events], key=lambda row: row[0])
    log = read("t,y\n" + "".join(f"{t},{y}\n" for t, y in rows), time="t")
    assert_array_equal(log.y, np.where(np.arange(10) == 7, nan, np.arange(10)))
    assert log.future_time(1)[0] == 10
    assert "as events" in log.notes[0]


def test_an_input_that_an_event_sets_reaches_the_next_sample(read):
    assert_array_equal(read("t,u,y\n0,5,1\n1,,2\n1.3,6,\n2,,3\n3,,4\n", u=["u"], time="t").u[:, 0], [5, 5, 6, 6])


def test_rows_on_the_grid_stay_where_the_output_is_logged_less_often(read):
    log = read("t,u,y\n" + "".join(f"{k},{k},{'' if k % 5 else k}\n" for k in range(22)), u=["u"], time="t")
    assert_array_equal(log.u[:, 0], np.arange(22))


@pytest.mark.parametrize(("rule", "step"), [(None, None), ("last", 30), ("first", 7)])
def test_resampling_agrees_with_pandas(stamped, rule, step):
    seconds = np.random.default_rng(0).exponential(10, 400).cumsum().round(3) + 0.0004
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    log, width = stamped(dates, resample=True, duplicates=rule, sample_time=step), f"{step or 10}s"
    expected = pd.Series(np.arange(1.0, 401)).groupby(dates.round(width)).agg(rule or "mean").asfreq(width)
    assert_allclose(log.y, expected)
    assert log.time.tolist() == expected.index.tolist()
    assert f"merged {400 - expected.count()} into" in log.notes[0]
    assert f"{expected.isna().sum()} of the cells are gaps" in log.notes[0]


def test_resampling_leaves_an_even_log_alone(stamped):
    log = stamped([3.5, 10.5, 17.5, 31.5], resample=True)
    assert_array_equal(np.c_[log.time, log.y].T, [[3.5, 10.5, 17.5, 24.5, 31.5], [1, 2, 3, nan, 4]])


@pytest.mark.parametrize(("angles", "mean"), [((358, 4), 1), ((179, -175), -178), ((350, 356), 353)])
def test_angles_are_merged_as_angles(read, angles, mean):
    assert read("t,y\n0,{}\n0,{}\n".format(*angles), time="t", duplicates="mean", wrap=360).y[0] == mean


def test_a_flag_without_effect_is_noted(read):
    assert read("y\n1\n", sort=True, sheet=2).notes == (
        "--sort has no effect without --time.",
        "--sheet has no effect on a text file.",
    )


HOURS = pd.date_range("2024-01-01", periods=30, freq="h")


@pytest.mark.parametrize(
    ("header", "rows", "finding"),
    [
        ("when", HOURS[::-1], "'when' runs backward from row 3. Pass --time 'when' and --sort"),
        ("when", HOURS.delete([4, 5, 9]), "2 holes, the first after row 5"),
        ("Time (s)", np.random.default_rng(0).exponential(size=30).cumsum(), "is uneven.*--resample"),
        ("d,c", HOURS.delete(4).strftime("%d.%m.%Y,%H:%M"), "--time 'd' --time 'c'"),
        ("YY,MM,DD,hh", HOURS[::-1].strftime("%Y,%m,%d,%H"), "backward.*--time 'hh'"),
        ("year", range(2020, 1990, -1), "backward"),
        ("when", [f"{month}/01/2020" for month in range(12, 0, -1)], "backward"),
        ("when", HOURS, None),
        ("when", HOURS.strftime("%Y-%m-%d"), None),
        ("when", pd.bdate_range("2024-01-01", periods=30), None),
        ("when", pd.date_range("2024-01-01", periods=30, freq="MS"), None),
        ("T", np.linspace(80, 20, 30), None),
        ("t", np.random.default_rng(0).normal(size=30), None),
    ],
)
def test_stamps_that_were_not_chosen_are_watched(read, header, rows, finding):
    notes = read(f"{header},y\n" + "".join(f"{row},1.5\n" for row in rows)).notes
    assert [bool(re.search(str(finding), note)) for note in notes] == [True] * bool(finding)
