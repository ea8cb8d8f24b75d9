"""What the readers of all kinds of stamps share."""

import datetime
from abc import ABC, abstractmethod

import numpy as np

from jaxmhe.logs.limits import CHUNK_ROWS
from jaxmhe.logs.timing import zones
from jaxmhe.logs.timing.dates import DAY
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.wording import bad_cell


class StampReader(ABC):
    """Reads a time column as ticks that can be subtracted. A column's later cells must be of its first one's kind."""

    def __init__(self, name: str, scale: Scale) -> None:
        self.scale = scale
        self.notes: list[str] = []
        self._name = name
        self._before = np.zeros(0, np.int64)  # the last ticks, which settle midnight and the hour that comes twice

    def read(self, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The ticks of `cells`: integers wherever the column allows, so that no digit is lost."""
        chunks = (slice(start, start + CHUNK_ROWS) for start in range(0, len(cells), CHUNK_ROWS))
        return np.concatenate([self._read(cells[chunk].tolist(), rows[chunk].tolist()) for chunk in chunks])

    def peek(self, cell: str, row: int) -> float:
        """One cell's tick, which has no bearing on how the next is read."""
        before = self._before
        try:
            return self.read(np.array([cell], object), np.array([row])).item()
        finally:
            self._before = before

    def rewind(self, start: np.ndarray) -> None:
        """Get ready for another series, which begins near the first of these ticks."""
        self._before = start[: int(self.scale.kind == "clock")]

    @abstractmethod
    def _read(self, cells: list[str], rows: list[int]) -> np.ndarray: ...

    def _localised(self, wall: np.ndarray, zone: datetime.tzinfo, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The instants at which the zone's clocks showed these times."""
        instants = zones.in_sequence(wall, zone, self._before)
        for index in np.flatnonzero(zones.on_wall(instants, zone) != wall):
            if wall[index] % DAY:  # a bare date stands, even where the clocks skip midnight
                problem = f"never came in {zone}, whose clocks went forward. If the logger's did not, "
                raise bad_cell(rows[index], self._name, cells[index], problem + "give --timezone its fixed offset.")
        self._before = np.r_[self._before, instants][-2:]
        return instants

    def _not_a_time(self, cell: str, row: int) -> ValueError:
        problem = "is not a time as this column spells them. Correct it, or give the pattern with --date-format."
        return bad_cell(row, self._name, cell, problem)
