"""The time column of a stream, where each stamp is judged before the next is known."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jaxmhe.logs.dialect import Dialect
from jaxmhe.logs.limits import MAX_GAP
from jaxmhe.logs.timing.calendars import Calendar, find_calendar
from jaxmhe.logs.timing.date_reader import is_stamp
from jaxmhe.logs.timing.dates import SECONDS_PER_DAY
from jaxmhe.logs.timing.events import timing_error, timing_tolerance
from jaxmhe.logs.timing.grid import MAX_INTERVAL, Grid, fit_grid
from jaxmhe.logs.timing.readers import choose_reader
from jaxmhe.logs.timing.scale import TimeScale
from jaxmhe.logs.timing.stamp_reader import StampReader
from jaxmhe.logs.timing.ticks import lower_median
from jaxmhe.logs.wording import quoted

# In seconds, and a little less than the shortest of each.
_DAILY_STEP = 80_000
_MONTHLY_STEP = 2e6
_SHOWING_A_STEP = 8  # intervals; fewer do not show the step and its jitter


@dataclass(frozen=True)
class Placement:
    """What a row's stamp says about it."""

    action: Literal["take", "skip", "gap"]  # a row whose stamp cannot be read is a gap
    time: str | None
    note: str | None = None
    dropped: Sequence[str] = ()  # the stamps of the samples missing before it
    seconds: float | None = None  # of a row that is taken


class StreamClock:
    """Places each row of a stream after the last one taken. Dropped samples are found only with a sample time."""

    def __init__(self, name: str, dialect: Dialect, file_mark: str | None, model_sample_time: float | None) -> None:
        self._name = name
        self._file_mark = file_mark
        self._dialect = replace(dialect, sample_time=dialect.sample_time or model_sample_time)
        # A model's day may be a weekday, while the user's --sample-time 86400 means every day.
        self._may_skip_weekends = dialect.sample_time is None and model_sample_time == SECONDS_PER_DAY

        self._reader: StampReader | None = None
        self._first_stamp: str | None = None  # kept until a second has shown what the stamps count
        self._step: float | None = None  # the sample time, or failing that the first interval
        self._recent_intervals: deque[float] = deque(maxlen=50)  # they show the clock's jitter
        self._last_tick: float | None = None
        self._stray_tick: float | None = None  # the latest that was skipped as too far away
        self._assumed_samples = 0  # bad lines since the last stamp, each already answered as a gap
        self._last_was_blank = False
        self._opening: list[str] = []  # the first two stamps, which show what all are
        self._is_resuming = False
        self._has_noted_outage = False

    def place(self, stamp: str, row: int, is_blank: bool) -> Placement:
        """Judge the stamp of a row, which `is_blank` if it has no measurement.

        Only a first date that needs --date-format raises an error.
        """
        follows_blank = self._last_was_blank and not is_blank
        self._last_was_blank = is_blank
        cells = np.array([stamp], object)
        rows = np.array([row])
        try:
            reader = self._reader or choose_reader(self._name, cells, rows, self._dialect, self._file_mark)
            tick = reader.read(cells, rows).item()
        except ValueError as error:
            if self._reader is None and is_stamp(stamp):
                raise
            return Placement("gap", self.assume_sample(), str(error))

        self._opening = [*self._opening, stamp][:2]
        last = self._last_tick
        if last is None:
            self._first_stamp = stamp
            self._use_reader(reader, interval=0)
            return self._take(tick, " ".join(reader.notes) or None)

        interval = tick - last
        note = self._revise_scale(stamp, interval, row)
        if abs(interval) >= self._longest_interval:
            return self._place_stray(tick, stamp, row)
        if tick == last and follows_blank:  # an extra gap does less harm than a lost measurement
            return self._take(tick, f"Row {row} measures the time of the empty row before it, which became a gap.")
        if tick <= last:
            problem = "repeats" if tick == last else "is before"
            return Placement("skip", stamp, f"Skipped row {row}: {quoted(stamp)} {problem} the last time.")

        step = self._step or interval
        self._step = step
        usual = self._step_of_outage(interval)
        self._recent_intervals.append(interval)
        if self._dialect.sample_time is None:
            if usual is None:
                return self._take(tick, note)
            if not self._is_resuming:
                return self._take(tick, note or self._note_on_first_outage(row))
            step = usual
        dropped = self._ticks_between(last, tick, step, row)
        return self._take(tick, note, self._stamps(dropped[self._assumed_samples :]))

    @property
    def has_begun(self) -> bool:
        return self._last_tick is not None

    @property
    def last_time(self) -> str | None:
        return None if self._last_tick is None else self._stamps(np.array([self._last_tick]))[0]

    def memory(self) -> dict[str, Any]:
        """What another clock needs to carry on, as JSON."""
        return {
            "opening": self._opening,
            "last": self._last_tick,
            "context": [] if self._reader is None else self._reader.context,
            "intervals": list(self._recent_intervals),
            "assumed": self._assumed_samples,
            "was blank": self._last_was_blank,
            "skips weekends": self._may_skip_weekends,
        }

    def restore(self, memory: dict[str, Any]) -> None:
        for stamp in memory["opening"]:
            self.place(stamp, 0, is_blank=False)
        if self._reader is None:
            return
        self._reader.context = memory["context"]
        self._last_tick = memory["last"]
        self._stray_tick = None
        self._recent_intervals = deque(memory["intervals"], self._recent_intervals.maxlen)
        self._assumed_samples = memory["assumed"]
        self._last_was_blank = memory["was blank"]
        self._may_skip_weekends = memory["skips weekends"]
        self._is_resuming = True

    def age_of(self, stamp: str) -> float | None:
        """The ticks by which a stamp lies before the last one taken, if both are known."""
        if self._reader is None or self._last_tick is None:
            return None
        try:
            return self._last_tick - self._reader.peek(stamp, 0)
        except ValueError:
            return None

    def starts_over(self, stamp: str) -> bool:
        """Forget the last time, if the stamps are plain numbers and this is the first of them again."""
        if not self.has_begun or self._scale.kind != "number" or self.age_of(stamp) != self.age_of(self._opening[0]):
            return False
        self._last_tick = None
        return True

    def _step_of_outage(self, interval: float) -> float | None:
        """Give the usual step, if the recent intervals are even and this one is far longer."""
        recent = np.array(self._recent_intervals)
        if len(recent) < (2 if self._is_resuming else _SHOWING_A_STEP):
            return None
        step = float(lower_median(recent))
        return step if np.ptp(recent) < step / 2 and interval > 1.75 * step else None

    def _note_on_first_outage(self, row: int) -> str | None:
        """Without a sample time, only the outage of a restart is filled."""
        if self._has_noted_outage:
            return None
        self._has_noted_outage = True
        return f"Samples seem to be missing before row {row}. Give --sample-time to have them filled in as gaps."

    def is_sample_due(self, stamp: str, row: int) -> bool:
        """Whether a row with no measurement is a sample, and no event. Where that is not clear, it is a sample."""
        if self._reader is None or self._last_tick is None or not self._recent_intervals or not self._step:
            return True
        knows_step = self._dialect.sample_time is not None
        if not knows_step and len(self._recent_intervals) < _SHOWING_A_STEP:
            return True
        try:
            interval = self._reader.peek(stamp, row) - self._last_tick
        except ValueError:
            return True

        recent = np.array(self._recent_intervals)
        step = self._step if knows_step else float(lower_median(recent))
        tolerance = timing_tolerance(recent / step)
        if step / self._scale.per_second > _MONTHLY_STEP:  # months differ in length
            tolerance += 0.1
        return bool(interval <= 0 or timing_error(np.array(interval / step)) <= tolerance)

    def assume_sample(self) -> str | None:
        """Count a line with no readable stamp as the next sample, and give its time if that is known."""
        self._assumed_samples += 1
        if self._last_tick is None or self._step is None or self._dialect.sample_time is None:
            return None
        last = np.array([self._last_tick])
        grid = Grid(last, self._step, self._scale, self._find_calendar(last))
        return self._stamps(grid.next_ticks(self._assumed_samples)[-1:])[0]

    @property
    def _scale(self) -> TimeScale:
        assert self._reader is not None
        return self._reader.scale

    @property
    def _longest_interval(self) -> float:
        return np.inf if self._step is None else MAX_INTERVAL * self._step

    def _use_reader(self, reader: StampReader, interval: float) -> None:
        """Adopt a reader, and convert the sample time to its ticks."""
        self._reader = reader
        sample_time = self._dialect.sample_time
        self._step = None if sample_time is None else reader.scale.to_step(sample_time, interval)

    def _revise_scale(self, stamp: str, interval: float, row: int) -> str | None:
        """At the second stamp, choose the reader of bare numbers again, and give a note if their meaning changed.

        Serial dates show by their first interval, and so does the unit of their sample time.
        """
        first_stamp = self._first_stamp
        self._first_stamp = None
        old_scale = self._scale
        if first_stamp is None or old_scale.kind not in ("number", "serial"):
            return None
        cells = np.array([first_stamp, stamp])
        reader = choose_reader(self._name, cells, np.array([row, row]), self._dialect, self._file_mark)
        self._use_reader(reader, interval)
        return None if reader.scale == old_scale else " ".join(reader.notes)

    def _place_stray(self, tick: float, stamp: str, row: int) -> Placement:
        """Skip a stamp that is far from the last. If a second one agrees with it, the clock really moved."""
        previous = self._stray_tick
        self._stray_tick = tick
        if previous is not None and 0 < tick - previous < self._longest_interval:
            return self._take(tick, f"The clock jumped before row {row}; carrying on without filling the gap.")
        return Placement("skip", stamp, f"Skipped row {row}: {quoted(stamp)} is over {MAX_GAP:,} samples away.")

    def _ticks_between(self, start: float, end: float, step: float, row: int) -> np.ndarray:
        """The ticks of the samples that were due between two rows."""
        ends = np.array([start, end])
        calendar = self._find_calendar(ends)
        if calendar is None and end - start < 1.5 * step:
            return ends[:0]
        _, grid = fit_grid(ends, np.array([row, row]), self._scale, calendar or step, notes=[])
        return grid.ticks[1:-1]

    def _find_calendar(self, ticks: np.ndarray) -> Calendar | None:
        """Find the calendar of one or two ticks. A model's days are weekdays, until a stamp falls on a weekend."""
        sample_time = (self._step or 0) / self._scale.per_second
        if sample_time < _DAILY_STEP:
            return None
        if self._may_skip_weekends and len(ticks) > 1:
            weekdays = find_calendar(ticks, self._scale, sample_time=None, min_weekends=0)
            if weekdays is not None:
                return weekdays
            self._may_skip_weekends = False
        return find_calendar(ticks, self._scale, sample_time)

    def _take(self, tick: float, note: str | None, dropped: Sequence[str] = ()) -> Placement:
        self._last_tick = tick
        self._stray_tick = None
        self._assumed_samples = 0
        self._is_resuming = False
        ticks = np.array([tick])
        return Placement("take", self._stamps(ticks)[0], note, dropped, self._scale.to_seconds(ticks).item())

    def _stamps(self, ticks: np.ndarray) -> list[str]:
        if not len(ticks):  # as it mostly is, and pandas is slow
            return []
        return [str(stamp) for stamp in self._scale.to_column(ticks).tolist()]
