"""What the ticks of a time column mean, and how they are shown again."""

import datetime
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from jaxmhe.logs.timing.dates import DAY, SECOND, SECONDS_PER_DAY, clock_text
from jaxmhe.logs.timing.zones import possible_instants, wall_times

# A spreadsheet's serial dates count days from the end of 1899, unless its workbook says 1904.
SERIAL_1970 = 25_569
SERIAL_2100 = 73_051


@dataclass(frozen=True)
class TimeScale:
    """The unit and the origin of a column's ticks.

    By `kind`, a tick is:

        number   a plain number in the file's own unit, which is treated as a second
        epoch    seconds since 1970, or a decimal fraction of them
        serial   a spreadsheet's days
        date     nanoseconds since 1970
        clock    nanoseconds since the first midnight
    """

    kind: Literal["number", "epoch", "serial", "date", "clock"]
    per_second: float = 1
    zone: datetime.tzinfo | None = None
    serial_1970: int = SERIAL_1970  # the serial day on which 1970 began

    @property
    def is_dated(self) -> bool:
        return self.kind in ("epoch", "serial", "date")

    @property
    def lacks_zone(self) -> bool:
        """Whether these are dates on a local clock that is not known, and may change for daylight saving."""
        return self.kind == "date" and self.zone is None

    def to_column(self, ticks: np.ndarray, name: str | None = None) -> pd.Series:
        """Convert ticks to the stamps of the output. Numbers stay as the file had them."""
        if self.kind == "clock":
            return pd.Series([clock_text(int(tick)) for tick in ticks], name=name)
        if self.kind != "date":
            return pd.Series(ticks, name=name)
        dates = pd.DatetimeIndex(ticks.astype("datetime64[ns]"))
        if self.zone is not None:
            dates = dates.tz_localize("UTC").tz_convert(self.zone)
        return pd.Series(dates, name=name)

    def to_axis(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks for a plot: to dates as on the wall clock, or to numbers."""
        if self.is_dated:
            return self.to_wall(ticks).astype("datetime64[ns]")
        return ticks / self.per_second if self.kind == "clock" else ticks

    def to_seconds(self, ticks: np.ndarray) -> np.ndarray:
        """Convert ticks to the unit of a sample time. Dates count from 1970, on the wall clock."""
        return self.to_wall(ticks) / SECOND if self.is_dated else ticks / self.per_second

    def to_wall(self, ticks: np.ndarray) -> np.ndarray:
        """Convert dated ticks to the nanoseconds since 1970 that the local clocks show."""
        if self.kind == "serial":  # a float of days holds no finer time than a microsecond
            microseconds = np.rint((ticks - self.serial_1970) * (DAY / 1000)).astype(np.int64)
            return microseconds * 1000
        instants = (ticks * self._nanoseconds_per_tick).astype(np.int64)
        return wall_times(instants, self.zone)

    def from_wall(self, wall: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Invert `to_wall`. In the hour that comes twice, take the first."""
        if self.kind == "serial":
            return (wall / DAY + self.serial_1970).astype(dtype)
        instants, _ = possible_instants(wall, self.zone)
        if dtype.kind == "i":
            return instants // self._nanoseconds_per_tick
        return instants / self._nanoseconds_per_tick

    def to_step(self, sample_time: float, typical_interval: float) -> float:
        """Convert a sample time to ticks. For serial dates it may be in days, if the interval, in ticks, shows that."""
        step = sample_time * self.per_second
        if step >= 2**62 or (self.is_dated and sample_time > 4e9):
            raise ValueError(f"A sample time of {sample_time:g} is too long for these stamps. Check its unit.")
        is_in_days = self.kind == "serial" and step * 300 < typical_interval  # 300 is about √86,400
        return sample_time if is_in_days else step

    def step_text(self, step: float) -> str:
        """Spell a step for a message."""
        unit = "" if self.kind == "number" else " s"
        return f"{step / self.per_second:.6g}{unit}"

    @property
    def _nanoseconds_per_tick(self) -> int:
        return int(SECOND // self.per_second)


SERIAL = TimeScale("serial", 1 / SECONDS_PER_DAY)
