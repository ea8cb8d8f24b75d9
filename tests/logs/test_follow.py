import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmhe.logs import Dialect, follow_rows
from jaxmhe.logs.columns import ColumnRequest
from jaxmhe.logs.follow import follow_request

nan = np.nan


def follow(text, y="y", u=(), time=None, **dialect):
    return list(follow_rows(io.BytesIO(text.encode()), y, u, time, Dialect(**dialect)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_row_is_yielded_before_the_next_line_is_read(encoding):
    lines = ["Rate;10\r\n", "u;y °C\r\n", "1;2,5\r\n", "3;4,5\r\n", "5;6\r\n"]
    stream = io.BytesIO("".join(lines).encode(encoding))
    rows = follow_rows(stream, "y °C", ["u"])
    for count, expected in enumerate([2.5, 4.5, 6], 3):
        assert next(rows).y == expected
        assert stream.tell() == len("".join(lines[:count]).encode(encoding))


def test_bad_lines_are_gaps_with_held_inputs():
    rows = follow('u,y\n1,2\n3,oops\nrebooting\n4,"5\n# comment\n\n,6\n7,8', u=["u"])
    assert_array_equal([row.y for row in rows], [2, nan, nan, nan, 6, 8])
    assert [row.u[0] for row in rows] == [1, 1, 1, 1, 1, 7]
    assert [row.note is not None for row in rows] == [False, True, True, True, True, False]
    assert "Row 3, column 'y'" in rows[1].note


def test_a_bare_stream_of_numbers():
    assert_array_equal([row.y for row in follow("1.5\n\nNA\n2\n", y=None)], [1.5, nan, nan, 2])


def test_a_header_with_digits_is_not_data():
    rows = follow("Heater 1 (%), Sensor 1 (C)\n0, 20.5\n", y="2", u=["1"])
    assert [(row.y, row.u[0]) for row in rows] == [(20.5, 0)]


def test_rows_before_the_first_input_are_skipped():
    assert [row.skipped for row in follow("u,y\n,1\n2,3\n", u=["u"])] == [True, False]


def test_dropped_samples_and_bad_lines_fill_the_grid_once():
    rows = follow("t,u,y\n0,5,1\n???\n4,6,2\nnever,7,3\n6,8,4\n", u=["u"], time="t", sample_time=1)
    assert [row.time for row in rows] == list("0123456")
    assert_array_equal([row.y for row in rows], [1, nan, nan, nan, 2, nan, 4])
    assert [row.u[0] for row in rows] == [5, 5, 5, 5, 6, 6, 8]


@pytest.mark.parametrize("sample_time", [None, 1])
def test_repeated_backward_and_stray_stamps_are_skipped(sample_time):
    stamps = [(2024, 1), (2024, 2), (2024, 2), (2024, 0), (2099, 0), (2024, 3)]
    text = "t,y\n" + "".join(f"{year}-01-01 00:00:0{second},1\n" for year, second in stamps)
    rows = follow(text, time="t", sample_time=sample_time)
    assert [row.skipped for row in rows] == [False, False, True, True, True, False]
    assert rows[-1].time == "2024-01-01 00:00:03"


def test_the_stream_carries_on_after_the_clock_really_jumps():
    rows = follow("t,y\n0,1\n900000,2\n900001,3\n900002,4\n", time="t", sample_time=1)
    assert [row.y for row in rows if not row.skipped] == [1, 3, 4]


def test_a_wrong_column_is_reported_without_waiting_for_the_end():
    stream = io.BytesIO(b"u,level\n" + b"1,2\n" * 100)
    with pytest.raises(ValueError, match="Did you mean 'level'"):
        next(follow_rows(stream, "levl"))
    assert stream.tell() < 20


@pytest.mark.parametrize(("text", "message"), [("", "empty"), ("t,y\n01/02/2024,1\n", "--date-format")])
def test_a_stream_that_cannot_start(text, message):
    with pytest.raises(ValueError, match=message):
        follow(text, time="t")


@pytest.mark.parametrize(
    ("dates", "sample_time", "zone"),
    [
        (pd.date_range("2020-01", periods=30, freq="ME"), 2629800, None),
        (pd.bdate_range("2023-01-02", periods=30), 86400, None),
        (pd.date_range("2023-01-02", periods=30), 86400, None),
        (pd.date_range("2024-10-27", periods=30, freq="15min", tz="Europe/Berlin"), 900, "Europe/Berlin"),
        (pd.date_range("2024-10-27", periods=30, freq="h", tz="Europe/Berlin"), 3600, "Europe/Berlin"),
    ],
)
def test_a_stream_keeps_its_models_calendar(dates, sample_time, zone):
    text = "day,clock,y\n" + "".join(dates.delete([19, 20]).strftime("%Y-%m-%d,%H:%M,1\n"))
    request = ColumnRequest(("y",), (), ("day", "clock"))
    rows = list(follow_request(io.BytesIO(text.encode()), request, Dialect(timezone=zone), sample_time))
    assert [row.time for row in rows] == list(map(str, dates))
    assert np.flatnonzero(np.isnan([row.y for row in rows])).tolist() == [19, 20]


@pytest.mark.parametrize("sample_time", [60, 1 / 1440])
def test_serial_dates_in_a_stream(sample_time):
    rows = follow("t,y\n" + "".join(f"{45000 + k / 1440},1\n" for k in (0, 1, 2, 4)), time="t", sample_time=sample_time)
    assert_array_equal([row.y for row in rows], [1, 1, 1, nan, 1])


def test_events_in_a_stream_are_skipped():
    rows = follow("t,u,y\n0,5,1\n10,,2\n13,6,\n20,,\n29.5,,\n30,,4\n", u=["u"], time="t", sample_time=10)
    assert_array_equal([(row.y, *row.u) for row in rows if not row.skipped], [(1, 5), (2, 5), (nan, 6), (4, 6)])


def test_a_long_stream_holds_its_inputs():
    text = b"t,tag,value\n0,u,5\n0,y,1\n0,other,open\n1,y,2\n1.5,u,6\n1.7,u,oops\n2,y,3\n"
    rows = follow_rows(io.BytesIO(text), "y", ["u"], "t", tag="tag", value="value")
    assert [(row.time, row.y, *row.u) for row in rows if not row.skipped] == [("0", 1, 5), ("1", 2, 5), ("2", 3, 6)]


@pytest.mark.parametrize("sample_time", [None, 60])
def test_an_empty_sample_with_jitter_is_no_event(sample_time):
    stamps = 60 * np.arange(60) + np.random.default_rng(0).uniform(-8, 8, 60)
    y = np.where(np.arange(60) % 5 == 4, nan, 1)
    rows = follow("t,y\n" + "".join(map("{},{}\n".format, stamps, y)), time="t", sample_time=sample_time)
    assert_array_equal([row.y for row in rows if not row.skipped], y)


def test_an_empty_row_never_displaces_a_measurement():
    assert [row.y for row in follow("t,y\n0,1\n1,2\n2,\n2,3\n", time="t") if not row.skipped][-1] == 3
