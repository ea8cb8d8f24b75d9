import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxmhe.logs import check_output, format_row, read_log, write_table


def test_a_table_reads_back_exactly(tmp_path):
    y = np.random.default_rng(0).standard_normal(25_000)
    y[5::7] = np.nan
    time = pd.Series(1732085150571773935 + 10**8 * np.arange(len(y)))
    write_table({"t": time, "ŷ": y}, tmp_path / "out.csv")
    log = read_log(tmp_path / "out.csv", "ŷ", time="t")
    assert_array_equal(log.y, y)
    assert_array_equal(log.time, time)


def test_standard_output_matches_format_row(capsys):
    columns = {"=t": ["-1.5", "+x"], "y": [-0.1, np.nan], "outlier": np.array([True, False])}
    write_table(columns, None)
    lines = capsys.readouterr().out.splitlines()
    assert lines == ["'=t,y,outlier", "-1.5,-0.1,True", "'+x,,False"]
    assert lines[1:] == [format_row(row) for row in zip(*columns.values(), strict=True)]


@pytest.mark.parametrize(
    "stamps",
    [
        ["2024-01-01 00:00:00", "2024-01-02 00:00:00"],
        ["2024-01-01 00:00:00.000-03:30", "2024-01-01 00:00:00.250-03:30"],
    ],
)
def test_dates_are_written_in_iso_8601(capsys, stamps):
    write_table({"t": pd.Series(pd.to_datetime(stamps))}, None)
    assert capsys.readouterr().out.splitlines() == ["t", *stamps]


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-2+3", "'-2+3"),
        ("a;=1+1", "a;'=1+1"),
        ('a,"b"', '"a,""b"""'),
        ("-2e-3", "-2e-3"),
        (np.float64(-0.1), "-0.1"),
        (None, '""'),
    ],
)
def test_text_never_becomes_a_formula(value, cell):
    assert format_row([value]) == cell


def test_check_output(tmp_path):
    source = tmp_path / "log.csv"
    source.write_text("y\n1\n")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    check_output(None, source)
    check_output(tmp_path / "new.csv", source, None, "-")
    problems = {"log.csv": "overwrite", "soft": "overwrite", "hard": "overwrite", ".": "folder", "no/x": "not exist"}
    for name, message in problems.items():
        with pytest.raises(ValueError, match=message):
            check_output(tmp_path / name, source)
