"""The time column of a stream, where each stamp is judged before the next is known."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_GAP
from jaxmhe.logs.timing.calendars import Calendar, calendar_of
from jaxmhe.logs.timing.date_reader import is_stamp
from jaxmhe.logs.timing.events import miss, tolerance
from jaxmhe.logs.timing.grid import Grid, filled, grid_of
from jaxmhe.logs.timing.reader import StampReader
from jaxmhe.logs.timing.scale import Scale
from jaxmhe.logs.timing.stamps import reader_for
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

    def __init__(self, name: str, dialect: Dialect, file_mark: str | None, expected: float | None) -> None:
        """`expected` is a model's sample time. Unlike the dialect's, a day of it may be a weekday."""
        self._name, self._file_mark = name, file_mark
        self._dialect = replace(dialect, sample_time=dialect.sample_time or expected)
        self._may_skip_weekends = dialect.sample_time is None and expected == 86_400
        self._first: str | None = None  # the first stamp, until a second has shown what it counts
        self._reader: StampReader | None = None
        self._last: float | None = None
        self._stray: float | None = None
        self._step: float | None = None  # in ticks: the sample time, or failing that the first interval
        self._assumed = 0  # bad lines since the last stamp, each already answered as a gap
        self._spans: deque[float] = deque(maxlen=50)  # the last intervals, which show the clock's jitter
        self._was_blank = False

    def place(self, cell: str, row: int, is_blank: bool) -> Arrival:
        """Judge the stamp of a row. Only a first date that needs --date-format raises."""
        follows_event, self._was_blank = self._was_blank and not is_blank, is_blank
        cells, rows = np.array([cell], object), np.array([row])
        try:
            reader = self._reader or reader_for(self._name, cells, rows, self._dialect, self._file_mark)
            tick = reader.read(cells, rows).item()
        except ValueError as error:
            if self._reader is None and is_stamp(cell):
                raise
            return Arrival("bad", self.assume(), str(error))
        if self._last is None:
            self._reader, self._first = reader, cell
            self._step = self._dialect.sample_time and reader.scale.step(self._dialect.sample_time, 0)
            return self._take(tick, " ".join(reader.notes) or None)
        note = self._look_again(cell, tick - self._last, row)
        reach = np.inf if self._step is None else (MAX_GAP + 1.5) * self._step
        if abs(tick - self._last) >= reach:
            stray, self._stray = self._stray, tick
            if stray is not None and 0 < tick - stray < reach:  # two stamps agree, so the clock really moved
                return self._take(tick, f"The clock jumped before row {row}; carrying on without filling the gap.")
            return Arrival("skip", cell, f"Skipped row {row}: {quoted(cell)} is over {MAX_GAP:,} samples away.")
        if tick == self._last and follows_event:  # an extra gap does less harm than a lost measurement
            return self._take(tick, f"Row {row} measures the time of the empty row before it, which became a gap.")
        if tick <= self._last:
            problem = "repeats" if tick == self._last else "is before"
            return Arrival("skip", cell, f"Skipped row {row}: {quoted(cell)} {problem} the last time.")
        self._step = self._step or tick - self._last
        self._spans.append(tick - self._last)
        if self._dialect.sample_time is None:
            return self._take(tick, note)
        ends, count = np.array([self._last, tick]), round((tick - self._last) / self._step)
        if calendar := self._calendar(ends):
            between = grid_of(ends, np.array([row, row]), self._scale, calendar, [])[1].ticks
        else:
            between = filled(ends, np.array([0, count])) if count > 1 else ends
        return self._take(tick, note, self._texts(between[self._assumed + 1 : -1]))

    def is_due(self, cell: str, row: int) -> bool:
        """Whether a row with no measurement is a sample. Between samples it is an event."""
        if self._reader is None or self._last is None or not self._spans or not self._step:
            return True
        if self._dialect.sample_time is None and len(self._spans) < 8:  # too few to show the step and its jitter
            return True
        try:
            interval = self._reader.peek(cell, row) - self._last
        except ValueError:
            return True
        step = self._step if self._dialect.sample_time else float(np.quantile(self._spans, 0.5, method="lower"))
        allowed = tolerance(np.array(self._spans) / step) + 0.1 * (step / self._scale.per_second > 2e6)  # months differ
        return bool(interval <= 0 or miss(np.array(interval / step)) <= allowed)

    def assume(self) -> str | None:
        """Count a line with no readable stamp as the next sample, and give its time if that is known."""
        self._assumed += 1
        if self._last is None or self._step is None or self._dialect.sample_time is None:
            return None
        last = np.array([self._last])
        return self._texts(Grid(last, self._step, self._scale, self._calendar(last)).following(self._assumed)[-1:])[0]

    @property
    def _scale(self) -> Scale:
        assert self._reader is not None
        return self._reader.scale

    def _look_again(self, cell: str, interval: float, row: int) -> str | None:
        """Serial dates show by their first interval, and so does the unit of their sample time."""
        first, self._first = self._first, None
        if first is None or self._scale.kind not in ("number", "serial"):
            return None
        before = self._scale
        self._reader = reader_for(
            self._name, np.array([first, cell]), np.array([row, row]), self._dialect, self._file_mark
        )
        self._step = self._dialect.sample_time and self._scale.step(self._dialect.sample_time, interval)
        return " ".join(self._reader.notes) if self._scale != before else None

    def _calendar(self, ticks: np.ndarray) -> Calendar | None:
        """A model of daily samples is taken to be of weekdays, until a stamp falls on a weekend."""
        seconds = (self._step or 0) / self._scale.per_second
        if seconds < 80_000:
            return None
        weekdays = (
            calendar_of(ticks, self._scale, None, weekends=0) if self._may_skip_weekends and len(ticks) > 1 else None
        )
        self._may_skip_weekends &= len(ticks) < 2 or weekdays is not None
        return weekdays or calendar_of(ticks, self._scale, seconds)

    def _take(self, tick: float, note: str | None = None, dropped: Sequence[str] = ()) -> Arrival:
        self._last, self._stray, self._assumed = tick, None, 0
        return Arrival("take", self._texts(np.array([tick]))[0], note, dropped)

    def _texts(self, ticks: np.ndarray) -> list[str]:
        return [str(stamp) for stamp in self._scale.column(ticks).tolist()] if len(ticks) else []
