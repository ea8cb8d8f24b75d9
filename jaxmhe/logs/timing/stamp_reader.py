"""What the readers of all kinds of stamps share."""

import datetime
from abc import ABC, abstractmethod

import numpy as np

from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.timing import zones
from jaxmhe.logs.timing.dates import DAY
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.wording import cell_error


class StampReader(ABC):
    """Reads a time column as ticks. A column's later cells must be of its first one's kind."""

    def __init__(self, name: str, scale: TimeScale) -> None:
        self.scale = scale
        self.notes: list[str] = []
        self._name = name
        self._last_ticks = np.zeros(0, np.int64)  # they settle midnight, and the hour that comes twice

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Read the next cells. Ticks are integers wherever the column allows, so that no digit is lost."""
        chunks = [slice(start, start + CHUNK_ROWS) for start in range(0, len(cells), CHUNK_ROWS)]
        return np.concatenate([self._read_chunk(cells[chunk].tolist(), rows[chunk].tolist()) for chunk in chunks])

    def peek(self, cell: str, row: int) -> float:
        """Read one cell, with no bearing on how the next is read."""
        last_ticks = self._last_ticks
        try:
            return self.read(np.array([cell], object), np.array([row])).item()
        finally:
            self._last_ticks = last_ticks

    @property
    def context(self) -> list[int]:
        """What the next cell's meaning depends on."""
        return self._last_ticks.tolist()

    @context.setter
    def context(self, ticks: list[int]) -> None:
        self._last_ticks = np.array(ticks, np.int64)

    def restart_near(self, ticks: np.ndarray) -> None:
        """Get ready for another series, which begins near the first of these ticks."""
        needs_day = self.scale.kind == "clock"
        self._last_ticks = ticks[:1] if needs_day else ticks[:0]

    @abstractmethod
    def _read_chunk(self, cells: list[str], rows: list[int]) -> np.ndarray: ...

    def _localise(self, wall: np.ndarray, zone: datetime.tzinfo, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Convert wall times to the instants at which the zone's clocks showed them."""
        instants = zones.instants_in_sequence(wall, zone, self._last_ticks)
        never_shown = zones.wall_times(instants, zone) != wall
        for index in np.flatnonzero(never_shown):
            if wall[index] % DAY:  # a bare date stands, even where the clocks skip midnight
                problem = (
                    f"never came in {zone}, whose clocks went forward. If the logger's did not, "
                    "give --timezone its fixed offset."
                )
                raise cell_error(rows[index], self._name, cells[index], problem)
        self._last_ticks = np.r_[self._last_ticks, instants][-2:]
        return instants

    def _not_a_time(self, cell: str, row: int) -> ValueError:
        problem = "is not a time as this column spells them. Correct it, or give the pattern with --date-format."
        return cell_error(row, self._name, cell, problem)
