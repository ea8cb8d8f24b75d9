import datetime
import io
import re
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jaxmhe.logs import limits, read_log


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


def timed_workbook(days, shown):
    book = openpyxl.Workbook()
    book.active.append(["t", "y"])
    for row, day in enumerate(days, 2):
        book.active.append([float(day), row])
        book.active.cell(row, 1).number_format = shown
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def with_object(content, name, compressed=False):
    """A .mat file with a string or table in front: an opaque element, which has no dimensions."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    fields = element(6, struct.pack("<II", 17, 0)) + b"".join(
        element(1, t) for t in (name.encode(), b"MCOS", b"string")
    )
    opaque = element(14, fields + matlab(ids=np.ones(6, np.uint32))[128:])
    packed = zlib.compress(opaque)
    return content[:128] + (struct.pack("<II", 15, len(packed)) + packed if compressed else opaque) + content[128:]


def matlab_7_3(fill):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:

        def put(name, value, kind="double", **options):
            data = None if value is None else np.atleast_2d(value).T  # MATLAB stores its arrays transposed
            file.create_dataset(name, data=data, **options).attrs["MATLAB_class"] = np.bytes_(kind)

        fill(put, file)
    return b"MATLAB 7.3 MAT-file".ljust(512) + stream.getvalue()[512:]


def parquet(**columns):
    return pd.DataFrame(columns).to_parquet()


@pytest.mark.parametrize(
    ("days", "shown", "sample_time", "last"),
    [
        (45000 + np.arange(400) / 400 / 86400, "yyyy-mm-dd hh:mm:ss.000", 0.0025, "2023-03-15 00:00:00.997500"),
        (0.5 + np.arange(11) / 1e4 / 86400, "hh:mm:ss.000", 1e-4, "12:00:00.001"),
        (45000 + np.arange(3) * (0.5 + 2e-6) / 86400, "m/d/yy h:mm:ss", 0.5, "2023-03-15 00:00:01"),
        ((132 + np.arange(40)) / 144, "h:mm:ss", 600, "28:30:00"),
        ((132 + np.arange(40)) / 144 % 1, "h:mm AM/PM", 600, "28:30:00"),
        ((132 + np.arange(40)) / 144, "[h]:mm:ss", 600, "102600.0"),
        (np.arange(5) / 400 / 86400, "[s].0000", 0.0025, "0.01"),
        (45000 + np.arange(97) / 96, "General", 900, "45001.0"),
        (44927 + np.array([0, 31, 59]), "mmm-yy", 2629800, "2023-03-01 00:00:00"),
    ],
)
def test_a_workbooks_times(read, days, shown, sample_time, last):
    log = read(timed_workbook(days, shown), time="t")
    assert (len(log.y), log.sample_time, str(log.time.iloc[-1])) == (len(days), sample_time, last)


@pytest.mark.parametrize("rate", [30, 256, 999, 1024])
def test_a_workbooks_rate_need_not_be_round(read, rate):
    log = read(timed_workbook(45000 + np.arange(1500) / rate / 86400, "yyyy-mm-dd hh:mm:ss.000"), time="t")
    assert (len(log.y), log.sample_time) == (1500, pytest.approx(1 / rate, abs=6e-7))


@pytest.mark.parametrize(("time", "zone"), [("date", None), ("date", "UTC"), (["day", "hour"], None)])
def test_serial_days_count_from_a_workbooks_own_epoch(read, time, zone):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1)
    for row in [["date", "day", "hour", "y"], *([43830 + hour / 24, 43830, hour, 1] for hour in range(4))]:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    assert read(stream.getvalue(), time=time, timezone=zone).plot_time()[0] == np.datetime64("2024-01-01")


def test_a_workbook_in_strict_open_xml(read):
    usual = zipfile.ZipFile(io.BytesIO(workbook(Data=[["t", "y"], [0, 1.5], [1, 2.5]])))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as strict:
        for name in usual.namelist():
            namespace = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006"
            strict.writestr(name, re.sub(namespace, rb"purl.oclc.org/ooxml/\1", usual.read(name)))
    assert_array_equal(read(stream.getvalue(), time="t").y, [1.5, 2.5])


def test_a_missing_code_matches_single_precision(read):
    assert_array_equal(read(parquet(y=np.float32([1, -999.9])), missing=("-999.9",)).y, [1, np.nan])


def test_a_workbooks_date_and_time_join(read):
    rows = [[None, datetime.date(2024, 1, 2 + hour // 24), datetime.time(hour % 24), 1] for hour in (22, 23, 24)]
    log = read(workbook(Data=[[], [None, "day", "clock", "y"], *rows]), "4", time=["day", "clock"])
    assert log.time.tolist() == pd.date_range("2024-01-02 22:00", periods=3, freq="h").tolist()


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_objects_and_texts_are_passed_over(read, compressed):
    stamps = np.array(["2024-01-01 10:00", "2024-01-01 10:01", "2024-01-01 10:03"], object)
    content = with_object(matlab(stamps=stamps, label="text", y=[1, 2, 3]), "description", compressed)
    assert_array_equal(read(content, y=None).y, [1, 2, 3])
    assert_array_equal(read(content, time="stamps").y, [1, 2, np.nan, 3])


def test_matlab_7_3_reads_as_the_older_format(read, tmp_path):
    (tmp_path / "other").write_bytes(np.ones(3).tobytes())

    def fill(put, file):
        put("t", [0, 0.5, 1.5])
        put("X", np.array([[1, 2], [3, 4], [5, 6]], np.int16), "int16")
        put("run/y", [[7], [8], [9.5]], compression="gzip")
        put("label", [104, 105, 33], "char")
        put("outside", None, shape=(3, 1), dtype="f8", external=[(tmp_path / "other", 0, 24)])
        file["run"].attrs["MATLAB_class"] = np.bytes_("struct")
        file["link"], file["run/again"] = h5py.ExternalLink("elsewhere.mat", "/y"), file["run"]

    content = matlab_7_3(fill)
    log = read(content, y="run.y", u=["X:2"], time="t")
    assert_array_equal(np.c_[log.y, log.u], [[7, 2], [8, 4], [np.nan, 4], [9.5, 6]])
    with pytest.raises(ValueError, match=r"are 1 'X:1', 2 'X:2', 3 'run\.y', 4 't'\."):
        read(content, y=None)


def struct_array_7_3(put, file):
    put("y", [7, 8, 9])
    put("#refs#/a", [1, 2, 3])
    put("#refs#/b", [4, 5, 6])
    references = [[file["#refs#/a"].ref], [file["#refs#/b"].ref], [file.create_group("rec/Y").ref]]
    file.create_dataset("rec/Y/Data", data=references, dtype=h5py.ref_dtype)


CHANNELS = np.array([("valve", np.array([1, 2, 3])), ("speed", np.array([4, 5, 6]))], [("Name", "O"), ("Data", "O")])


@pytest.mark.parametrize("content", [matlab(rec={"Y": CHANNELS}, y=[7, 8, 9]), matlab_7_3(struct_array_7_3)], ids=len)
def test_a_struct_array_is_listed_last(read, content):
    assert_array_equal(read(content, y="rec.Y(2).Data").y, [4, 5, 6])
    assert_array_equal(read(content, y=None).y, [7, 8, 9])
    with pytest.raises(ValueError, match=r"1 'y', 2 'rec.Y\(1\).Data', 3 'rec.Y\(2\).Data'\."):
        read(content, y="speed")


def test_the_version_bytes_tell_hdf5(read):
    content = matlab_7_3(lambda put, _: put("y", [1, 2, 3]))
    assert_array_equal(read(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM" + content[128:]).y, [1, 2, 3])


def test_matlab_4_in_either_byte_order(read):
    savemat(stream := io.BytesIO(), {"t": [0.0, 1, 3], "label": "text", "X": [[1, 2], [3, 4], [5, 6]]}, format="4")
    assert_array_equal(read(stream.getvalue(), "X:2", time="t").y, [2, 4, np.nan, 6])
    assert_array_equal(read(struct.pack(">5i2s3d", 1000, 3, 1, 0, 2, b"y", 1, 2, 3)).y, [1, 2, 3])


@pytest.mark.parametrize(("step", "after"), [("M", "2025-01-01"), ("Q-MAR", "2025-01-01"), ("W", "2025-01-06")])
def test_parquet_periods_are_dates(read, step, after):
    frame = pd.DataFrame({"y": np.arange(9.0)}, pd.period_range(end="2024-12-31", periods=9, freq=step, name="t"))
    assert read(frame.to_parquet(), time="t").future_time(1)[0] == pd.Timestamp(after)


@pytest.mark.slow
def test_parquet_periods_in_a_process_that_has_written_none(tmp_path):
    pd.DataFrame({"y": [1.0, 2], "t": pd.period_range("2024-11", periods=2, freq="M")}).to_parquet(tmp_path / "log")
    program = "from jaxmhe.logs import read_log; print(read_log('log', 'y', time='t').future_time(1)[0])"
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert result.stdout.startswith("2025-01-01")


def test_a_parquet_index_that_only_the_metadata_holds(read):
    content = pd.DataFrame({"y": np.arange(5000.0)}, pd.RangeIndex(1980, 11980, 2, name="year")).to_parquet()
    assert_array_equal(read(content, time="year").time, range(1980, 11980, 2))
    assert len(read(content, y=None).y) == 5000


def test_parquet_columns_of_bytes_and_of_late_missing_values(read):
    content = parquet(y=pd.array([*range(4999), None], "Int64"), id=[b"\xbf\x42", None] * 2500)
    assert_array_equal(read(content).y, [*range(4999), np.nan])
    assert read(parquet(v=[1, 2], name=[b"a\0", b"\xff"]), "a", tag="name", value="v").y.tolist() == [1]


def test_a_huge_variable_is_refused_unread(read):
    with pytest.raises(ValueError, match="10,000,000 rows"):
        read(matlab_7_3(lambda put, _: put("y", None, shape=(1, 10**12), dtype="f8", chunks=(1, 100))))


def test_parquet_reads_as_its_csv_does(read):
    frame = pd.DataFrame(
        {"y": [0.1, None, 3, 4], "on": [True, False, None, True], "n": pd.array([1, None, 3, 4], "Int64")},
        pd.date_range("2024-03-31 00:00", periods=5, freq="h", tz="Europe/Berlin", name="t").delete(3),
    )
    ours, text = (read(content, u=["on", "n"], time="t") for content in (frame.to_parquet(), frame.to_csv()))
    assert_array_equal(np.c_[ours.y, ours.u], np.c_[text.y, text.u])
    assert ours.time.tolist() == text.time.tolist()
    assert_array_equal(ours.y, [0.1, np.nan, 3, np.nan, 4])


@pytest.mark.parametrize("content", [parquet(y=np.arange(99.0)), matlab(run={"y": np.arange(99.0)})], ids=len)
def test_the_unpacked_size_is_limited(read, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_BYTES", 500)
    with pytest.raises(ValueError, match="unpacks to over"):
        read(content, y=None)


@pytest.mark.parametrize(
    ("package", "extra", "content"), [("h5py", "matlab", b"MATLAB 7.3 MAT-file"), ("pyarrow", "parquet", b"PAR1\x15")]
)
def test_a_missing_extra_is_named(read, monkeypatch, package, extra, content):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ValueError, match=rf"jaxmhe\[{extra}\]"):
        read(content)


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
        (b"MATLAB 7.3 MAT-file".ljust(600), {}, "cut off"),
        (with_object(matlab(u=[1, 2]), "y"), {}, "'y' is no real numeric.*plain arrays"),
        (parquet(y=[1.0, 2.0])[:-20], {}, "Parquet file is cut off"),
        (parquet(y=["1", "oops"]), {}, "Row 2, column 'y': 'oops'"),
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
    assert (plain.u.shape, plain.y[0]) == ((rows, len(u)), first)
    assert ["holes" in note for note in plain.notes] == [True] * (samples > rows)
    assert (len(timed.y), timed.time_name) == (samples, time)
    assert timed.sample_time == (sample_time and pytest.approx(sample_time, rel=0.01))
    assert_array_equal(timed.y[~np.isnan(timed.y)], plain.y)
