"""A time column as ticks that can be subtracted, and ticks back as a time column."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np
import pandas as pd

from jaxmhe.logs.dialect import DATE_ORDERS, Dialect
from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.numbers import NumberReader, marks_of, plain
from jaxmhe.logs.timing.dates import as_iso, looks_like_date, nanoseconds_of_day, order_of
from jaxmhe.logs.wording import bad_cell, quoted

_DAY = 86_400 * 10**9
_EPOCH_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
_EPOCH_RANGE = (6.3e8, 4.2e9)  # 1990 to 2103, in seconds
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d{4}|\d{6})?")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?(?:Z|[-+]\d\d:\d\d)?")
_ZONE = re.compile(r"(?:Z|[-+]\d\d(?::?\d\d)?)$")


@dataclass(frozen=True)
class Scale:
    """What the ticks of a time column mean."""

    kind: Literal["number", "epoch", "date", "clock"]
    per_second: int = 1  # plain numbers keep their own unit
    zone: datetime.tzinfo | None = None

    def column(self, ticks: np.ndarray, name: str | None = None) -> pd.Series:
        """Ticks as they appear in the output."""
        if self.kind == "date":
            dates = pd.DatetimeIndex(ticks.astype("datetime64[ns]"))
            return pd.Series(dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone), name=name)
        return pd.Series([_clock_text(int(tick)) for tick in ticks] if self.kind == "clock" else ticks, name=name)

    def axis(self, ticks: np.ndarray) -> np.ndarray:
        """Ticks for a plot: dates as on the wall clock, or numbers."""
        if self.kind == "date":
            return self.column(ticks).dt.tz_localize(None).to_numpy()
        if self.kind == "epoch":
            return (ticks * (10**9 // self.per_second)).astype(np.int64).astype("datetime64[ns]")
        return ticks / self.per_second if self.kind == "clock" else ticks


class StampReader:
    """Reads a time column whose first cells are `cells`; later ones must be of the same kind."""

    def __init__(self, name: str, cells: np.ndarray, rows: np.ndarray, dialect: Dialect, file_mark: str | None) -> None:
        self._name = name
        self._numbers = NumberReader(name, dialect, file_mark)
        self._format = dialect.date_format
        self._last_clock: int | None = None
        self.notes: list[str] = []
        first = str(cells[0])
        if self._format in (None, "ymd") and all(_COMPACT_DATE.fullmatch(cell) for cell in cells[:CHUNK_ROWS]):
            self._format = "%Y%m%d%H%M%S"[: len(first) - 2]
        if self._format in (None, *DATE_ORDERS) and marks_of(first):
            self.scale = self._number_scale(float(plain(first, marks_of(first)[0])))
        elif self._format in (None, *DATE_ORDERS) and nanoseconds_of_day(first) is not None:
            self.scale = Scale("clock", 10**9)
            if first.count(":") == 1 and self._format is None:
                self.notes.append(f"Read {quoted(first)} as hours and minutes. If not, pass --date-format '%M:%S'.")
        else:
            self._format = self._format or self._date_order(cells, int(rows[0]))
            self.scale = Scale("date", 10**9, self._zone(first))

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The ticks of `cells`: integers wherever the column allows, so that no digit is lost."""
        read = {"date": self._read_dates, "clock": self._read_clocks}.get(self.scale.kind, self._read_numbers)
        chunks = (slice(start, start + CHUNK_ROWS) for start in range(0, len(cells), CHUNK_ROWS))
        return np.concatenate([read(cells[chunk].tolist(), rows[chunk].tolist()) for chunk in chunks])

    def _number_scale(self, first: float) -> Scale:
        for per_second, unit in _EPOCH_UNITS.items():
            if _EPOCH_RANGE[0] <= first / per_second <= _EPOCH_RANGE[1]:
                self.notes.append(f"Read {quoted(self._name)} as {unit} since 1970.")
                return Scale("epoch", per_second)
        return Scale("number")

    def _date_order(self, cells: np.ndarray, row: int) -> str:
        first = str(cells[0])
        if not looks_like_date(first):
            raise self._not_a_time(first, row)
        order = "ymd" if first[:4].isdigit() else order_of(cells)
        if order is None:
            problem = "may have its day or its month first. Choose with --date-format dmy, mdy or ymd."
            raise bad_cell(row, self._name, first, problem)
        if order != "ymd":
            self.notes.append(f"Read {quoted(first)} as {as_iso(first, order)[:10]}. If not, set --date-format.")
        return order

    def _zone(self, first: str) -> datetime.tzinfo | None:
        texts, pattern = self._spelled([first])
        with suppress(ValueError, re.error):  # reading the column reports the cell
            return pd.to_datetime(texts, format=pattern).tz
        return None

    def _spelled(self, cells: list[str]) -> tuple[list[str], str]:
        """The cells, and the pattern by which pandas reads them."""
        order = str(self._format)
        if order not in DATE_ORDERS:
            return cells, order
        return [cell if _PLAIN_ISO.fullmatch(cell) else as_iso(cell, order) for cell in cells], "ISO8601"

    def _read_dates(self, cells: list[str], rows: list[int]) -> np.ndarray:
        texts, pattern = self._spelled(cells)
        try:
            dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True).tz_localize(None)
        except (ValueError, re.error) as error:
            raise ValueError(f"--date-format {pattern!r} is not a strptime pattern: {error}.") from None
        is_valid = (dates.year > 1677) & (dates.year < 2262)  # the range of 64-bit nanoseconds; NaT fails too
        if not is_valid.all():
            index = int(np.argmin(is_valid))
            raise self._not_a_time(cells[index], rows[index])
        if pattern == "ISO8601":
            for text, cell, row in zip(texts, cells, rows, strict=True):
                if (_ZONE.search(text, 12) is None) != (self.scale.zone is None):
                    raise bad_cell(row, self._name, cell, "breaks the pattern: give a UTC offset in all rows or none.")
        return dates.to_numpy().astype("datetime64[ns]").astype(np.int64)

    def _read_clocks(self, cells: list[str], rows: list[int]) -> np.ndarray:
        ticks = []
        for cell, row in zip(cells, rows, strict=True):
            tick = nanoseconds_of_day(cell)
            if tick is None:
                raise self._not_a_time(cell, row)
            if self._last_clock is not None and tick < _DAY:  # take the nearest day, to pass midnight
                tick += max(round((self._last_clock - tick) / _DAY), 0) * _DAY
            self._last_clock = tick
            ticks.append(tick)
        return np.array(ticks, np.int64)

    def _read_numbers(self, cells: list[str], rows: list[int]) -> np.ndarray:
        with suppress(ValueError, OverflowError):
            return np.array([int(cell) for cell in cells], np.int64)
        ticks = self._numbers.read(cells, rows)
        for index in np.flatnonzero(np.isnan(ticks)):
            raise self._not_a_time(cells[index], rows[index])
        if 2**53 < np.abs(ticks).max() < 2**63:  # too many digits for a float, written as 1,732,... or ...934.0
            return np.array([int(Decimal(plain(cell, marks_of(cell)[0]))) for cell in cells], np.int64)
        return ticks

    def _not_a_time(self, cell: str, row: int) -> ValueError:
        problem = "is not a time as this column spells them. Correct it, or give the pattern with --date-format."
        return bad_cell(row, self._name, cell, problem)


def _clock_text(tick: int) -> str:
    seconds, fraction = divmod(tick, 10**9)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{fraction:09}".rstrip(".0")
