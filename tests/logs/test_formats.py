import datetime
import io

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jaxmhe.logs import read_log


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def matlab(**variables):
    savemat(stream := io.BytesIO(), variables)
    return stream.getvalue()


def test_workbook_with_a_title_units_and_dates(read):
    rows = [[datetime.datetime(2024, 1, 2, 3, minute), y] for minute, y in [(0, 0.1), (1, None), (3, 1.234)]]
    content = workbook(Notes=[["Read me"]], Data=[["Tank 4"], [], ["t", "y"], [None, "m"], *rows])
    log = read(content, time="t")
    assert_array_equal(log.y, [0.1, np.nan, np.nan, 1.234])
    assert log.sample_time == 60


@pytest.mark.parametrize("sheet", ["Run B", "run b", "2", 2])
def test_sheet_by_name_or_number(read, sheet):
    assert read(workbook(**{"Run A": [["y"], [1]], "Run B": [["y"], [2]]}), sheet=sheet).y[0] == 2


def test_matlab_vectors_matrices_and_structs(read):
    content = matlab(t=[0, 0.5, 1.5], X=[[1, 2], [3, 4], [5, 6]], run={"y": [7, 8, 9.5]}, label="text")
    log = read(content, y="run.y", u=["X:2"], time="t")
    assert_array_equal(log.y, [7, 8, np.nan, 9.5])
    assert_array_equal(log.u[:, 0], [2, 4, 4, 6])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (workbook(A=[["y"], [1]], B=[["y"], [2]]), {}, "--sheet: 1 'A', 2 'B'"),
        (workbook(A=[["y"], [1]]), {"sheet": "C"}, "sheets are 1 'A'"),
        (workbook(A=[[], ["y"], [1], ["oops"], [3]]), {}, "Row 4, column 'y'"),
        (workbook(A=[["y"], [1]])[:900], {}, "cut off"),
        (matlab(y=[1, 2, 3], u=[1, 2]), {"u": ["u"]}, "differ in length"),
        (matlab(y=[1, np.inf]), {}, "Row 2, column 'y'.*infinite"),
        (matlab(y=[1j, 2]), {}, "no real numeric"),
        (matlab(y=np.arange(99.0))[:300], {}, "cut off"),
        (b"MATLAB 7.3 MAT-file".ljust(600), {}, "-v7"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_name_their_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("name", "y", "u", "time", "rows", "first", "samples", "sample_time"),
    [
        ("gas-furnace.csv", "CO2", ["InputGasRate"], None, 296, 53.8, 296, None),
        ("series-a.csv", None, [], None, 197, 17, 197, None),
        ("building.csv", "yTi", ["Ps", "Ta", "Thm"], "t", 4181, 18.955, 4181, 900),
        ("uwb-range.csv", "field.distanceFromTag", [], "%time", 2186, 6.210032333333333, 2592, 0.1),
        ("uwb-range.csv", "field.distanceFromTag", [], "field.stamp", 2186, 6.210032333333333, 2592, 0.1),
        ("tclab.txt", "Temperature 1 (degC)", ["Heater 1 (%)", "Heater 2 (%)"], "Time (sec)", 599, 20.83, 599, 1),
        ("buck.csv", "y", ["input"], "sampling_time", 1001, 14, 1001, 1e-5),
        ("drive.mat", "z1", ["u1"], None, 500, 0.03174603174603163, 500, None),
    ],
)
def test_measured_files(data, name, y, u, time, rows, first, samples, sample_time):
    plain, timed = read_log(data / name, y, u), read_log(data / name, y, u, time)
    assert (plain.u.shape, plain.y[0], plain.notes) == ((rows, len(u)), first, ())
    assert (len(timed.y), timed.time_name) == (samples, time)
    assert timed.sample_time == (sample_time and pytest.approx(sample_time, rel=0.01))
    assert_array_equal(timed.y[~np.isnan(timed.y)], plain.y)
