"""What the ticks of a time column mean, and ticks back as a time column."""

import datetime
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxmhe.logs.timing.dates import DAY, clock_text
from jaxmhe.logs.timing.zones import instants_of, on_wall

_SERIAL_1970 = 25_569  # spreadsheets count days from the end of 1899


@dataclass(frozen=True)
class Scale:
    """Ticks are numbers that can be subtracted."""

    kind: Literal["number", "epoch", "serial", "date", "clock"]
    per_second: float = 1  # plain numbers keep their own unit
    zone: datetime.tzinfo | None = None

    @property
    def is_dated(self) -> bool:
        return self.kind in ("epoch", "serial", "date")

    def column(self, ticks: np.ndarray, name: str | None = None) -> pd.Series:
        """Ticks as they appear in the output."""
        if self.kind == "date":
            dates = pd.DatetimeIndex(ticks.astype("datetime64[ns]"))
            return pd.Series(dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone), name=name)
        return pd.Series([clock_text(int(tick)) for tick in ticks] if self.kind == "clock" else ticks, name=name)

    def axis(self, ticks: np.ndarray) -> np.ndarray:
        """Ticks for a plot: dates as on the wall clock, or numbers."""
        if self.is_dated:
            return self.wall(ticks).astype("datetime64[ns]")
        return ticks / self.per_second if self.kind == "clock" else ticks

    def wall(self, ticks: np.ndarray) -> np.ndarray:
        """Dated ticks as the nanoseconds since 1970 that the local clocks show."""
        if self.kind == "serial":
            return np.rint((ticks - _SERIAL_1970) * (DAY / 1000)).astype(np.int64) * 1000
        return on_wall((ticks * int(10**9 // self.per_second)).astype(np.int64), self.zone)

    def ticks(self, wall: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The inverse of `wall`."""
        if self.kind == "serial":
            return (wall / DAY + _SERIAL_1970).astype(dtype)
        instants, size = instants_of(wall, self.zone)[0], int(10**9 // self.per_second)
        return instants // size if dtype.kind == "i" else instants / size

    def step(self, sample_time: float, interval: float) -> float:
        """A sample time in ticks. For serial dates it may also be in days, if a typical `interval` shows that."""
        step = sample_time * self.per_second
        if step >= 2**62 or (self.is_dated and sample_time > 4e9):
            raise ValueError(f"A sample time of {sample_time:g} is too long for these stamps. Check its unit.")
        return sample_time if self.kind == "serial" and step * 300 < interval else step

    def pace(self, step: float) -> str:
        """A number of ticks, for a message."""
        return f"{step / self.per_second:.6g}{'' if self.kind == 'number' else ' s'}"


SERIAL = Scale("serial", 1 / 86_400)
