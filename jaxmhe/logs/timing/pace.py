"""The time column of a stream, where each stamp is judged before the next is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_GAP
from jaxmhe.logs.timing.dates import looks_like_date
from jaxmhe.logs.timing.grid import advanced, filled
from jaxmhe.logs.timing.stamps import StampReader
from jaxmhe.logs.wording import quoted


@dataclass(frozen=True)
class Arrival:
    """What a row's stamp says about it."""

    verdict: Literal["take", "skip", "bad"]
    time: str | None
    note: str | None = None
    dropped: Sequence[str] = ()  # the stamps of the samples missing before it


class Pace:
    """Places each row of a stream after the last one taken."""

    def __init__(self, name: str, dialect: Dialect, file_mark: str | None) -> None:
        self._name, self._dialect, self._file_mark = name, dialect, file_mark
        self._reader: StampReader | None = None
        self._last: float | None = None
        self._stray: float | None = None
        self._step: float | None = None  # in ticks: the sample time, or failing that the first interval
        self._assumed = 0  # bad lines since the last stamp, each already answered as a gap

    def place(self, cell: str, row: int) -> Arrival:
        """Judge the stamp of a row. Only a first date that needs --date-format raises."""
        cells, rows = np.array([cell], object), np.array([row])
        try:
            reader = self._reader or StampReader(self._name, cells, rows, self._dialect, self._file_mark)
            tick = reader.read(cells, rows).item()
        except ValueError as error:
            if self._reader is None and looks_like_date(cell):
                raise
            return Arrival("bad", self.assume(), str(error))
        if self._last is None:
            self._reader = reader
            if self._dialect.sample_time is not None:
                self._step = self._dialect.sample_time * reader.scale.per_second
            return self._take(tick, " ".join(reader.notes) or None)
        reach = np.inf if self._step is None else (MAX_GAP + 1.5) * self._step
        if abs(tick - self._last) >= reach:
            stray, self._stray = self._stray, tick
            if stray is not None and 0 < tick - stray < reach:  # two stamps agree, so the clock really moved
                return self._take(tick, f"The clock jumped before row {row}; carrying on without filling the gap.")
            return Arrival("skip", cell, f"Skipped row {row}: {quoted(cell)} is over {MAX_GAP:,} samples away.")
        if tick <= self._last:
            problem = "repeats" if tick == self._last else "is before"
            return Arrival("skip", cell, f"Skipped row {row}: {quoted(cell)} {problem} the last time.")
        self._step = self._step or tick - self._last
        if self._dialect.sample_time is None:
            return self._take(tick)
        count = round((tick - self._last) / self._step)
        if count <= self._assumed + 1:
            return self._take(tick)
        ticks = filled(np.array([self._last, tick]), np.array([0, count]))
        return self._take(tick, dropped=self._texts(ticks[self._assumed + 1 : -1]))

    def assume(self) -> str | None:
        """Count a line with no readable stamp as the next sample, and give its time if that is known."""
        self._assumed += 1
        if self._last is None or self._step is None or self._dialect.sample_time is None:
            return None
        return self._texts(advanced(np.array([self._last]), np.array([self._assumed * self._step])))[0]

    def _take(self, tick: float, note: str | None = None, dropped: Sequence[str] = ()) -> Arrival:
        self._last, self._stray, self._assumed = tick, None, 0
        return Arrival("take", self._texts(np.array([tick]))[0], note, dropped)

    def _texts(self, ticks: np.ndarray) -> list[str]:
        assert self._reader is not None
        return [str(stamp) for stamp in self._reader.scale.column(ticks).tolist()]
