"""Writing results as CSV that keeps every digit and is safe to open in a spreadsheet."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.timing.zones import offset_text
from jaxmhe.storage.atomic import replacing, require_folder

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# Where lists are separated by semicolons or tabs, a spreadsheet starts a new cell after those too.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-+=@＝＋－＠])")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_EMPTY_ROW = '""'  # readers skip a line with nothing on it


def write_table(columns: Mapping[str, ArrayLike | pd.Series], path: Path | None) -> None:
    """Write a table as UTF-8 CSV, with every digit, and with no text that a spreadsheet would run as a formula.

    Args:
        columns: Equally long columns, by name. NaN and None become empty cells.
        path: The file, which is replaced only once the table is complete. None or "-" is standard output.
    """
    series = [column if isinstance(column, pd.Series) else pd.Series(np.asarray(column)) for column in columns.values()]
    lengths = [len(column) for column in series]
    if len(set(lengths)) != 1:
        raise ValueError(f"A table needs columns of one length, not {lengths}.")
    chunks = _csv_chunks(columns.keys(), series)
    if path is None or str(path) == "-":
        write_output(chunks)
        return
    with replacing(path, rescue=True) as stream:
        stream.writelines(chunks)


def format_row(values: Iterable[object]) -> str:
    """Format one line of CSV, by the rules of `write_table`.

    Args:
        values: The line's numbers and texts.

    Returns:
        The line, without its line end.
    """
    return ",".join(map(_format_cell, values)) or _EMPTY_ROW


def check_output(path: str | Path | None, *inputs: str | Path | None) -> None:
    """Check, before any long work, that an output can be written and would not overwrite an input.

    Args:
        path: The file to write. None or "-" is standard output, which always passes.
        *inputs: The files that are read. None and "-" are passed over.

    Raises:
        ValueError: If `path` is a folder, lies in a folder that does not exist, or is one of the inputs.
    """
    if path is None or str(path) == "-":
        return
    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder; give the name of a file to write.")
    require_folder(path)
    for source in inputs:
        if source is not None and str(source) != "-" and _is_same_file(path, source):
            raise ValueError(f"Writing {path} would overwrite {source}. Choose another name for the output.")


def write_output(chunks: Iterable[bytes]) -> None:
    """Write bytes to standard output. With text, it would choose the encoding and the line ends."""
    sys.stdout.flush()
    sys.stdout.buffer.writelines(chunks)
    sys.stdout.buffer.flush()


def _is_same_file(first: str | Path, second: str | Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _csv_chunks(names: Iterable[str], columns: list[pd.Series]) -> Iterator[bytes]:
    """Yield the header, and then the rows a chunk at a time."""
    yield f"{format_row(names)}\n".encode(errors="replace")
    units = [_date_unit(column) for column in columns]
    for start in range(0, len(columns[0]), CHUNK_ROWS):
        chunk = slice(start, start + CHUNK_ROWS)
        cells = [_format_column(column.iloc[chunk], unit) for column, unit in zip(columns, units, strict=True)]
        lines = [",".join(row) or _EMPTY_ROW for row in zip(*cells, strict=True)]
        yield ("\n".join(lines) + "\n").encode(errors="replace")


def _date_unit(column: pd.Series) -> str | None:
    """For a column of dates, the unit that gives every row as many decimals as the finest stamp needs."""
    if column.dtype.kind != "M" or column.hasnans:
        return None
    wall = column.dt.tz_localize(None).to_numpy()
    return next(unit for unit in ("s", "ms", "us", "ns") if (wall.astype(f"datetime64[{unit}]") == wall).all())


def _format_column(column: pd.Series, date_unit: str | None) -> list[str]:
    if date_unit is not None:
        return _format_dates(column, date_unit)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return [repr(value) if value == value else "" for value in column.tolist()]  # only NaN differs from itself
    return [_format_cell(value) for value in column.tolist()]


def _format_dates(dates: pd.Series, unit: str) -> list[str]:
    """Format dates in ISO 8601, with their offset from UTC if they have a zone."""
    wall = dates.dt.tz_localize(None).to_numpy()
    texts = [text.replace("T", " ") for text in wall.astype(f"datetime64[{unit}]").astype(str).tolist()]
    if dates.dt.tz is None:
        return texts
    offsets = (wall - dates.dt.tz_convert(None).to_numpy()).astype("timedelta64[m]").tolist()
    return [text + offset_text(offset) for text, offset in zip(texts, offsets, strict=True)]


def _format_cell(value: object) -> str:
    is_array_scalar = getattr(value, "shape", None) == () and not isinstance(value, np.datetime64)
    if is_array_scalar:
        value = np.asarray(value).item()
    if value is None or value is pd.NA or value != value:
        return ""
    text = str(value)
    if isinstance(value, int | float) or _NUMBER.fullmatch(text):
        return text
    text = _FORMULA_START.sub("'", text)  # after an apostrophe, a spreadsheet takes a formula as text
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text
