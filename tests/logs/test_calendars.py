"""Months, weekdays, zones and joined columns, against pandas' own calendars."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

MONTH = 365.25 * 86400 / 12


@pytest.mark.parametrize(
    ("step", "seconds"),
    [
        *((name, MONTH) for name in ("MS", "ME", "BMS", "BME", pd.DateOffset(months=1))),
        *((name, 3 * MONTH) for name in ("QS", "QE", "QE-FEB")),
        *((name, 12 * MONTH) for name in ("YS", "YE", "YE-FEB")),
        ("B", 86400),
        ("D", 86400),
        ("W", 7 * 86400),
        ("30D", 30 * 86400),
        ("91D", 91 * 86400),
    ],
    ids=str,
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_gaps_and_forecasts_follow_the_calendar(stamped, step, seconds, zone):
    local = pd.date_range("1990-01-15 09:30", periods=130, freq=step)
    log = stamped(local[:30].delete([3, 17, 18]), timezone=zone)
    assert log.time.tolist() + log.future_time(100).tolist() == local.tz_localize(zone).tolist()
    assert (np.flatnonzero(np.isnan(log.y)).tolist(), log.sample_time) == ([3, 17, 18], seconds)
    assert_array_equal(log.plot_time(100), local.to_numpy())


@pytest.mark.parametrize("pattern", ["%Y-%m", "%Y%m", "%b %Y", "%B %Y", "%b-%y", "%YM%m", "%m/%Y", "%Y/%m", "%Y-%b"])
def test_spellings_of_a_month(stamped, pattern):
    months = pd.date_range("2010-01", periods=16, freq="MS")
    log = stamped(months[:-1].strftime(pattern))
    assert log.time.tolist() + log.future_time(1).tolist() == months.tolist()


@pytest.mark.parametrize("pattern", ["%YQ%q", "%Y-Q%q", "Q%q %Y"])
def test_spellings_of_a_quarter(stamped, pattern):
    assert (
        str(stamped(pd.period_range("2010Q2", periods=5, freq="Q").strftime(pattern)).future_time(1)[0])[:10]
        == "2011-07-01"
    )


def test_months_in_other_forms(stamped):
    months = pd.date_range("2020-01", periods=15, freq="MS", tz="Europe/Berlin")
    assert stamped(months[:-1]).future_time(1)[0] == months[-1]
    seconds = months.tz_localize(None).as_unit("s").astype(int)
    assert stamped(seconds[:-1]).future_time(1)[0] == seconds[-1]
    assert stamped(seconds[:-1] // 86400 + 25569, "date").future_time(1)[0] == seconds[-1] // 86400 + 25569


@pytest.mark.parametrize("resample", [False, True])
@pytest.mark.parametrize(
    ("step", "odd", "kind"), [("MS", "2020-06-06", "late"), ("MS", "2020-06-10", "event"), ("B", "2020-01-11", "event")]
)
def test_one_odd_row_does_not_end_a_calendar(read, step, odd, kind, resample):
    dates = pd.date_range("2020-01", periods=40, freq=step)
    y = pd.Series([*range(38), np.nan], dates[:-1], name="y")
    y = y.rename({dates[5]: pd.Timestamp(odd)}) if kind == "late" else y.reindex(y.index.union([pd.Timestamp(odd)]))
    log = read(y.to_csv(index_label="t"), time="t", resample=resample)
    assert_array_equal(log.y, [*range(38), np.nan])
    assert log.future_time(1)[0] == dates[-1]


def test_resampled_days_are_local_days(stamped):
    hours = pd.date_range("2024-10-24", periods=150, freq="h", tz="Europe/Berlin")
    log = stamped(hours, timezone="Europe/Berlin", resample=True, sample_time=86400)
    assert log.time.tolist() + log.future_time(1).tolist() == pd.date_range(hours[0], periods=8).tolist()


def test_a_sample_time_of_a_day_counts_weekends(stamped):
    assert len(stamped(pd.bdate_range("2023-01-02", periods=60), sample_time=86400).y) == 82


def test_a_forecast_past_the_last_date_is_refused(stamped):
    with pytest.raises(ValueError, match="fewer steps"):
        stamped(["2020-01-01", "2021-01-01"]).future_time(1000)


@pytest.mark.parametrize(
    ("header", "pattern", "options"),
    [
        ("date;time", "%d.%m.%Y;%H:%M:%S", {}),
        ("time;date", "%I:%M %p;%b %d, %Y", {}),
        ("#YY;MM;DD;hh;mm", "%Y;%m;%d;%H;%M", {}),
        ("a;b;c;d;e;f", "%y;%m;%d;%H;%M;%S.000", {}),
        ("a;b;c;d;e", "%d;%b;%Y;%H;%M", {}),
        ("a;b;c;d", "%Y.0;%m.0;%d.0;%H:%M", {}),
        ("date;hour;minute", "%Y-%m-%d;%H;%M", {}),
        ("date;hhmm", "%Y%m%d;%H%M", {}),
        ("year;day;clock", "%Y;%j;%H%M", {"date_format": "%Y %j %H%M"}),
    ],
)
def test_columns_join(read, header, pattern, options):
    dates = pd.date_range("2023-12-31 22:00", periods=8, freq="30min")
    rows = "".join(f"{row};1\n" for row in dates.delete(2).strftime(pattern))
    log = read(f"{header};y\n{rows}", time=header.split(";"), **options)
    assert (log.time.tolist(), log.time_name) == (dates.tolist(), "time")


@pytest.mark.parametrize(
    ("header", "rows", "following"),
    [
        ("date,hour", ["2023-12-31,23", "2023-12-31,24", "2024-01-01,1"], "2024-01-01 02:00:00"),
        ("date,clock", ["45364,22:00", "45364,23:00", "45365,00:00"], "2024-03-14 01:00:00"),
        ("date,clock", ["45364,0.5", "45364,0.75", "45365,0"], "2024-03-14 06:00:00"),
        ("day,month,year", ["01,01,23", "02,01,23", "03,01,23"], "2023-01-04 00:00:00"),
        ("year,doy,hour", ["2023,32,22", "2023,32,23", "2023,33,0"], "2023-02-02 01:00:00"),
        ("year,week", ["2020,52", "2020,53", "2021,1"], "2021-01-11 00:00:00"),
        ("date,time", ["2023-01-01,0", "2023-01-01,30", "2023-01-01,100"], "2023-01-01 01:30:00"),
        ("date,time", ["2023-01-01,0.5", "2023-01-01,1", "2023-01-01,1.5"], "2023-01-01 02:00:00"),
        ("date,time", ["2023-01-01,18.00.00", "2023-01-01,18.00.10", "2023-01-01,18.00.20"], "2023-01-01 18:00:30"),
        ("date,zone", ["2023-01-01,UTC", "2023-01-02,UTC", "2023-01-03,UTC"], "2023-01-04 00:00:00"),
        ("clock,ms", ["10:00:00,990", "10:00:00,995", "10:00:01,0"], "10:00:01.005"),
        ("year,month", ["2023,11", "2023,12", "2024,1"], "2024-02-01 00:00:00"),
        ("year,quarter", ["2023,3", "2023,4", "2024,1"], "2024-04-01 00:00:00"),
        ("hour,min,sec", ["9,59,58", "9,59,59", "10,0,0"], "10:00:01"),
    ],
)
def test_other_columns_join(read, header, rows, following):
    log = read(f"{header},y\n" + "".join(f"{row},1\n" for row in rows), time=header.split(","))
    assert (len(log.y), str(log.future_time(1)[0])) == (3, following)


ZONED = {
    "abbreviations": ("%Y-%m-%d %H:%M;%Z", ["t", "zone"], {}),
    "offsets": ("%m/%d/%Y %H:%M;%z", ["t", "zone"], {"date_format": "mdy"}),
    "a region": ("%Y-%m-%d %H:%M;America/New_York", ["t", "zone"], {}),
    "a pattern": ("%Y%j %H%M;%Z", ["t", "zone"], {"date_format": "%Y%j %H%M"}),
    "in the stamp": ("%Y-%m-%d %H:%M %Z;", "t", {}),
    "the flag": ("%Y-%m-%d %H:%M;", "t", {"timezone": "America/New_York"}),
}


@pytest.mark.parametrize("form", ZONED)
@pytest.mark.parametrize(
    ("start", "step"), [("2023-03-11 23:00", "15min"), ("2023-11-04 23:00", "15min"), ("2023-11-04", "h")]
)
@pytest.mark.parametrize("order", [1, -1])
def test_local_time_passes_daylight_saving(read, form, start, step, order):
    dates, (pattern, time, options) = pd.date_range(start, periods=60, freq=step, tz="America/New_York"), ZONED[form]
    rows = [f"{row};{k}\n" for k, row in enumerate(dates.strftime(pattern))]
    log = read("".join(["t;zone;y\n", *rows[::order]]), time=time, sort=True, **options)
    assert_array_equal(log.y, np.arange(60))
    assert log.time.tolist() == dates.tolist()


@pytest.mark.parametrize("start", range(8))
def test_a_log_may_start_in_the_hour_that_comes_twice(stamped, start):
    dates = pd.date_range("2024-10-27 00:00Z", periods=14, freq="15min").tz_convert("Europe/Berlin")[start:]
    assert stamped(dates.tz_localize(None), timezone="Europe/Berlin").time.tolist() == dates.tolist()


@pytest.mark.parametrize(
    ("cell", "options", "offset"),
    [
        ("-5", {}, "-05:00"),
        ("5.5", {}, "+05:30"),
        ("UTC+1", {}, "+01:00"),
        ("CST", {"timezone": "Asia/Shanghai"}, "+08:00"),
    ],
)
def test_spellings_of_a_zone(read, cell, options, offset):
    log = read(f"t,tz,y\n2024-01-01 10:00,{cell},1\n", time=["t", "tz"], **options)
    assert str(log.time[0]) == f"2024-01-01 10:00:00{offset}"


def test_the_missing_hour_of_spring_names_the_flag(stamped):
    dates = pd.date_range("2024-03-30 23:00", periods=20, freq="15min", tz="Europe/Berlin")
    assert "--timezone" in stamped(dates.tz_localize(None)).notes[1]


@pytest.mark.parametrize("header", ["date time y\n", "# date time y\n", ""])
def test_a_date_and_its_time_may_be_two_columns_between_blanks(read, header):
    log = read(f"{header}2024-01-01 10:00:00 1.5\n2024-01-01 10:00:05 2.5\n", "3", time=["1", "2"])
    assert (log.y.tolist(), log.sample_time) == ([1.5, 2.5], 5)


def test_serial_dates_pass_daylight_saving(stamped):
    dates = pd.date_range("2024-10-27", periods=20, freq="15min", tz="Europe/Berlin")
    days = (dates.tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert stamped(days, timezone="Europe/Berlin").time.tolist() == dates.tolist()
