import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmhe.logs import follow_rows, limits

LONG = {"tag": "tag", "value": "value"}
WIDE = pd.DataFrame({"time": pd.date_range("2023-05-10", periods=30, freq="10s"), "TI1": np.arange(30) / 4})
WIDE = WIDE.assign(PI2=100 - WIDE["TI1"], pump="running")
MELTED = WIDE.melt("time", var_name="tag")
FORMS = {
    "tag by tag": MELTED,
    "time by time": MELTED.sort_values("time", kind="stable"),
    "polled in turn": MELTED.assign(time=MELTED["time"] + pd.to_timedelta(MELTED.index // 30, "s")).sort_values("time"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("time", ["time", None])
def test_a_long_table_reads_as_the_wide_one(read, form, time):
    log = read(FORMS[form].to_csv(index=False), "ti1", ["PI2"], time, **LONG)
    assert_array_equal(np.c_[log.y, log.u], WIDE[["TI1", "PI2"]])
    assert (log.y_name, log.u_names, log.sample_time, log.notes) == ("TI1", ("PI2",), time and 10, ())


def test_an_input_with_stamps_of_its_own_holds_its_latest_value(read):
    rng = np.random.default_rng(0)
    y = pd.DataFrame({"t": np.arange(200.0), "tag": "y", "value": rng.normal(size=200)})
    u = pd.DataFrame({"t": np.sort(rng.uniform(-20, 210, 80)), "tag": "u", "value": rng.normal(size=80)})
    log = read(pd.concat([u, y.drop(50)]).to_csv(index=False), "y", ["u"], "t", **LONG)
    assert_array_equal(log.u[:, 0], pd.merge_asof(y[["t"]], u, on="t")["value"])
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [50]


def test_resampling_averages_a_faster_input(read):
    text = "t,tag,value\n" + "".join(f"{t},7,{t}\n" for t in range(-1, 8)) + "0,1,5\n3,1,6\n6,1,7\n"
    assert_array_equal(read(text, "1", ["7"], "t", resample=True, **LONG).u[:, 0], [0, 3, 6])


def test_a_scale_may_be_a_tag(read):
    assert_array_equal(read(MELTED.to_csv(), "TI1", time="time", scale="PI2", **LONG).scale, WIDE["PI2"])


def test_a_long_parquet_file(read):
    content = MELTED[:60].astype({"tag": "category", "value": float}).to_parquet()
    assert_array_equal(read(content, "PI2", time="time", **LONG).y, WIDE["PI2"])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("names", [("tag", "value"), ("what", "x")])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time": "time"},
        {"time": "time", "sort": True, "duplicates": "mean"},
        {"time": "time", "sort": True, "resample": True},
    ],
)
def test_a_long_table_is_never_mixed_silently(read, form, names, options):
    text = FORMS[form].query("tag != 'pump'").to_csv(index=False, header=["time", *names])
    try:
        said = " ".join(read(text, names[1], **options).notes)
    except ValueError as error:
        said = str(error)
    assert "--tag {!r} --value {!r} --y 'TI1'".format(*names) in said


@pytest.mark.parametrize("labels", [["P"] * 15 + ["A"] * 15, np.random.default_rng(0).choice(["ok", "late"], 30)])
def test_a_column_of_flags_is_no_column_of_tags(read, labels):
    assert read(WIDE.assign(pump=labels).to_csv(index=False), "TI1").notes == ()


@pytest.mark.parametrize(
    ("text", "y", "options", "message"),
    [
        (MELTED.to_csv(), "TI2", LONG, "not a tag. The tags are 'TI1', 'PI2', 'pump'. Did you mean 'TI1'"),
        (MELTED.to_csv(), None, LONG, "--y. The tags are"),
        (MELTED.to_csv(), "TI1", {}, "not a column.*--tag"),
        (MELTED.to_csv(), "TI1", {"tag": "tag"}, "--tag and --value"),
        (MELTED.to_csv(), "pump", LONG, "Row 62.*'running' is not a number"),
        (MELTED[1:].to_csv(), "TI1", LONG | {"u": ["PI2"]}, "'TI1' has 29.*--time"),
        ("t,tag,value\n0,y,1\n1,y,2\n9,u,3\n", "y", LONG | {"u": ["u"], "time": "t"}, "starts after"),
        ("tag,value\n" + "".join(f"s{k},1\n" for k in range(limits.MAX_TAGS + 1)), "s1", LONG, "10,000 different"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_mistakes_name_their_cause(read, text, y, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, y, **options)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,address,x", "{k},4000{n},{x}"),
        ("time,site,station,device,tag,x", "{k},a,b,c,T{n},{x}"),
        ("time,room,x", "{k}.{late},R{n},20"),
    ],
)
def test_other_long_tables_are_noticed(read, header, row):
    rows = [row.format(k=k, n=n, x=60 * n, late=5 * n) for k in range(20) for n in (0, 1)]
    assert "seems to mix the 2 series" in " ".join(
        read("\n".join([header, *rows, ""]), "x", time="time", duplicates="mean").notes
    )


@pytest.mark.parametrize("tag", ["%IW64", "#1 Boiler", "Total", "3.0"])
def test_a_tag_may_look_like_something_else(read, tag):
    text = "tag,t,value\n" + "".join(f"{name},{k},{k}\n" for k in range(4) for name in ("u", tag))
    assert_array_equal(read(text, tag, ["u"], "t", **LONG).y, range(4))


@pytest.mark.parametrize("every", [30, 60, 300])
def test_an_input_polled_just_after_the_output_is_not_late(read, every):
    rows = [f"{t},y,1\n" for t in range(0, 2400, 60)] + [f"{t + 1},u,{t}\n" for t in range(0, 2400, every)]
    log = read("".join(["t,tag,value\n", *rows]), "y", ["u"], "t", **LONG)
    assert_array_equal(log.u[:, 0], np.arange(0, 2400, 60) // every * every)


@pytest.mark.parametrize(("rule", "kept"), [(None, 9), ("first", 5), ("mean", 7)])
def test_repeats_of_an_input(read, rule, kept):
    assert read("t,tag,value\n0,y,1\n0,u,5\n0,u,9\n1,y,2\n", "y", ["u"], "t", duplicates=rule, **LONG).u[0, 0] == kept


TWO_TAGS = "#datatype,string,string,long,double\n,_field,sensor_id,t,_value\n" + "".join(
    f",{field},{sensor},{t},{base + t}\n"
    for field, sensor, base in [("humidity", "A", 40), ("temperature", "A", 20), ("temperature", "B", 70)]
    for t in range(6)
)
BOTH = {"tag": ["_field", "sensor_id"], "value": "_value"}


def test_the_tags_of_several_columns_are_joined(read):
    log = read(TWO_TAGS, "temperature/B", ["humidity/A"], "t", **BOTH)
    assert_array_equal(np.c_[log.y, log.u].T, [range(70, 76), range(40, 46)])
    rows = follow_rows(io.BytesIO(TWO_TAGS.encode()), "temperature/B", time="t", **BOTH)
    assert [row.y for row in rows] == log.y.tolist()


def test_a_tag_that_leaves_several_series_names_the_other_column(read):
    with pytest.raises(ValueError, match=r"Did you mean 'temperature/A'.*'_field/sensor_id'"):
        read(TWO_TAGS, "temperature", time="t", **BOTH)
    advice = "add --tag 'sensor_id' and pass --y 'temperature/A'"
    with pytest.raises(ValueError, match=advice):
        read(TWO_TAGS, "temperature", time="t", tag="_field", value="_value")
    assert advice in read(TWO_TAGS, "temperature", tag="_field", value="_value").notes[-1]
