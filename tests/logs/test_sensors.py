"""Logs with several outputs."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxmhe import logs

NAN = np.nan
WIDE = "t,fast,slow,u\n0,1,10,5\n1,2,,5\n1.4,,,6\n2,,30,\n3,4,,7\n5,6,,7\n6,7,70,7\n7,8,,7\n"
EXPECTED = [[10, 1], [NAN, 2], [30, NAN], [NAN, 4], [NAN, NAN], [NAN, 6], [70, 7], [NAN, 8]]
LONG = "t,tag,v\n0,slow,10\n0,fast,1\n1,fast,2\n1.9,slow,30\n2,fast,3\n3,fast,4\n4,fast,5\n"
TAGGED = [[10, 1], [NAN, 2], [30, 3], [NAN, 4], [NAN, 5]]


def test_a_row_is_a_sample_if_any_sensor_has_a_value(tmp_path):
    (path := tmp_path / "log.csv").write_text(WIDE)
    log = logs.read_log(path, ["slow", "fast"], ["u"], "t")
    assert_array_equal(log.y, EXPECTED)
    assert log.u[:, 0].tolist() == [5, 5, 6, 7, 7, 7, 7, 7]
    assert (log.y_names, log.u_names, log.sample_time) == (("slow", "fast"), ("u",), 1)
    assert logs.read_log(path, ["fast"]).y.shape == (8, 1)
    with pytest.raises(ValueError, match="chosen twice"):
        logs.read_log(path, ["fast", "2"])


def test_a_slow_tag_is_not_held_between_its_readings(tmp_path):
    (path := tmp_path / "log.csv").write_text(LONG)
    assert_array_equal(logs.read_log(path, ["slow", "fast"], time="t", tag="tag", value="v").y, TAGGED)


def test_a_stream_gives_the_same():
    rows = logs.follow_rows(io.BytesIO(WIDE.encode()), ["slow", "fast"], ["u"], "t", logs.Dialect(sample_time=1))
    assert_array_equal([row.y for row in rows if not row.skipped], EXPECTED)
    rows = logs.follow_rows(io.BytesIO(LONG.encode()), ["fast", "slow"], time="t", tag="tag", value="v")
    assert_array_equal([row.y[::-1] for row in rows if not row.skipped], TAGGED)


SCALED = "t,a,b,sa,sb\n0,1,,0.5,\n1,2,20,,3\n2,3,,0.7,0\n"
SCALED_LONG = "t,tag,v\n0,sa,0.5\n0,a,1\n1,sb,3\n1,b,20\n1,a,2\n2,sa,0.7\n2,a,3\n"


@pytest.mark.parametrize(("text", "tags"), [(SCALED, {}), (SCALED_LONG, {"tag": "tag", "value": "v"})])
def test_each_sensor_has_its_own_scale(read, text, tags):
    log = read(text, ["a", "b"], time="t", scale=["sa", "sb"], **tags)
    assert_array_equal(log.scale, [[0.5, 3], [0.5, 3], [0.7, 3]])
    rows = list(logs.follow_rows(io.BytesIO(text.encode()), ["a", "b"], time="t", scale=["sa", "sb"], **tags))
    assert_array_equal([row.y for row in rows if not row.skipped], log.y)
    assert_array_equal([row.scale for row in rows], [[0.5, 1], [0.5, 3], [0.7, 3]])
    assert "'sb'" not in "".join(row.note or "" for row in rows)


def test_sensors_may_share_a_scale(read):
    assert read(SCALED, ["a", "b"], scale=["sa", "sa"]).scale.tolist() == [0.5, 0.5, 0.7]
    assert read(SCALED, ["a", "b", "t"], scale=["sa", "sa", "4"]).scale.shape == (3, 3)


@pytest.mark.parametrize(
    ("y", "scale", "message"),
    [(["a", "b"], ["sb", "sa"], "'sb' must be positive.*row 4"), ("a", ["sa", "sb"], "--scale names 2 columns")],
)
def test_scales_that_do_not_fit(read, y, scale, message):
    with pytest.raises(ValueError, match=message):
        read(SCALED, y, scale=scale)


@pytest.mark.parametrize(
    ("text", "tags"),
    [
        ("t,a,b\n0,350,350\n0,20,20\n1,1,1\n", {}),
        ("t,tag,v\n0,a,350\n0,a,20\n1,a,1\n0,b,350\n0,b,20\n1,b,1\n", {"tag": "tag", "value": "v"}),
    ],
)
def test_only_the_sensors_with_a_period_are_averaged_as_angles(read, text, tags):
    log = read(text, ["a", "b"], time="t", duplicates="mean", wrap=(None, 360), **tags)
    assert log.y.tolist() == [[185, 5], [1, 1]]
