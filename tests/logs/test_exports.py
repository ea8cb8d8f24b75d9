"""Reading every column of an export, as `clean` does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxmhe.cli.options import LogOptions
from jaxmhe.cli.reading import read_export
from tests.logs.test_formats import matlab, workbook

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "t": [0, 1, 3, 4],
        "a": [1.5, NAN, 3, 4],
        "status": ["ok", "", "NA", "door, open"],
        "empty": NAN,
        "u": [1.0, 2, 3, 4],
        "b": [5.0, 6, 7, 8],
    }
)
FORMATS = {
    "text": FRAME.to_csv(index=False),
    "text with row numbers": FRAME.to_csv(),
    "workbook": workbook(Data=[[None, *row] for row in [FRAME.columns, *FRAME.replace(NAN, None).to_numpy()]]),
    "parquet": FRAME.set_axis([0, 1, 2, 5]).to_parquet(),
    "matlab": matlab(**{name: FRAME[name].to_numpy() for name in FRAME} | {"status": np.array(list(FRAME["status"]))}),
}


@pytest.fixture
def export(tmp_path):
    def export(content, **options):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_export(LogOptions(str(path), **options), every_column="y" not in options).log

    return export


@pytest.mark.parametrize("form", FORMATS)
def test_every_column_comes_out_on_one_grid(export, form):
    log = export(FORMATS[form], time=["t"], u=["u"])
    assert (log.y_names, log.u_names, list(log._texts)) == (("a", "empty", "b"), ("u",), ["status"])
    assert_array_equal(log.y.T, [[1.5, NAN, NAN, 3, 4], [NAN] * 5, [5, 6, NAN, 7, 8]])
    assert [text.strip() for text in log._texts["status"]] == ["ok", "", "", "NA", "door, open"]
    assert log._texts["status"].dtype == object


def test_named_outputs_keep_their_order(export):
    log = export(FORMATS["text"], y=["b", "status", "a"])
    assert (log.y_names, log._columns.y) == (("b", "a"), ("b", "status", "a"))
    assert log._texts["status"].tolist() == FRAME["status"].tolist()
    assert export(FORMATS["text"], y=["b"]).y.shape == (4, 1)


def test_a_stray_word_makes_text_of_its_column_alone(export):
    rows = [f"{k / 2},{'Bad' if k == 4500 else f'{k}.50'}\n" for k in range(5000)]
    content = "".join(["a,b\n", *rows])
    log = export(content)
    assert (log.y_names, log._texts["b"][[1, 4500]].tolist()) == (("a",), ["1.50", "Bad"])
    assert "Row 4502, column 'b': 'Bad' is not a number" in log.notes[0]
    assert export(content, missing=["Bad"]).y_names == ("a", "b")


def test_dates_and_switches_are_text_and_the_dates_are_watched(export):
    log = export("day,pump,y,y\n" + "".join(f"2024-01-0{day},ON,{day}.5,1\n" for day in (1, 2, 3, 5, 6)))
    assert (log.y_names, list(log._texts)) == (("y", "y (2)"), ["day", "pump"])
    assert "1 hole" in log.notes[-1]


def test_stamps_that_are_numbers_keep_their_digits(export):
    stamps = [str(1732085150571773935 + k * 10**8) for k in range(3)]
    log = export("time,y\n" + "".join(f"{stamp},1.5\n" for stamp in stamps))
    assert (log.y_names, log._texts["time"].tolist()) == (("y",), stamps)
    assert export("t,y\n21.5,1\n20.5,2\n").y_names == ("t", "y")
    assert export("year,month,y\n2023,12,1\n2024,1,2\n").y_names == ("y",)


def test_a_long_table_is_not_taken_for_a_wide_one(export):
    log = export("result,tag,value\n" + ",A,1.5\n,B,70.5\n" * 5)
    assert "--tag 'tag' --value 'value'" in log.notes[-1]


def test_a_first_column_of_measurements_needs_no_name(export):
    assert export("4,1.5\n2,2.5\n7,3.5\n").y_names == ("1", "2")


def test_texts_follow_their_rows(export):
    content = "t,y,note\n2,3,c\n0,1,a\n1,2,b\n1,4,B\n2.1,,event\n3,5,\n3.2,,moved\n4,6,\n"
    log = export(content, time=["t"], sort=True, duplicates="first")
    assert log._texts["note"].tolist() == ["a", "b", "c", "moved", ""]
    assert "Left out 2 texts of 'note'" in log.notes[-1]


@pytest.mark.parametrize("time", [["t"], None])
def test_every_tag_of_a_long_table(export, time):
    content = FRAME.rename(columns={"b": "%IW64"}).melt("t", var_name="tag")[["tag", "t", "value"]].to_csv(index=False)
    log = export(content, time=time, u=["u"], tag=["tag"], value="value")
    wide = export(FORMATS["text"], time=time, u=["u"], y=["a", "status", "empty", "b"])
    assert log.y_names == ("a", "empty", "%IW64")
    assert_array_equal(np.c_[log.y, log.u], np.c_[wide.y, wide.u])
    assert_array_equal(log._texts["status"], wide._texts["status"])


def test_variables_of_another_length_are_left_out(export):
    log = export(matlab(gains=[1.0, 2], a=[1.0, 5, 3], b=[4.0, 2, 6]))
    assert log.y_names == ("a", "b")
    assert "Left out 'gains'" in log.notes[0]


def test_each_output_is_converted(export):
    assert_allclose(export("a,b\n1,2\n4,3\n", log=True).y, np.log([[1, 2], [4, 3]]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,status,empty\n0,ok,\n1,ok,\n", {"time": ["t"]}, "none holds numbers"),
        ("t\n0\n1\n", {"time": ["t"]}, "none holds numbers"),
        ("a\n1\nBad\n3\n", {"y": ["a"]}, "none holds numbers. Row 3, column 'a': 'Bad'"),
        ("a,u\n1,2\n2,Bad\n", {"u": ["u"]}, "Row 3, column 'u'"),
        ("a,b\n1,2\n2,0\n", {"log": True}, "Column 'b': --log needs a positive"),
        ("a,b\n1,2\n2,0\n", {"wrap": ["360"]}, "--wrap is for one output"),
    ],
)
def test_mistakes_name_their_cause(export, content, options, message):
    with pytest.raises(ValueError, match=message):
        export(content, **options)
