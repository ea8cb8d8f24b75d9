"""Concrete records as a fit takes them: without the false values that would ruin it, and with what their habits say."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmhe.learning.records import Records
from jaxmhe.screening import precedents
from jaxmhe.screening.absurd import absurd
from jaxmhe.screening.habits import Habits, find_habits
from jaxmhe.screening.marks import Series, hiding, measurements, own_run_length
from jaxmhe.screening.spikes import suspected_spikes

RecordMarks = Bool[np.ndarray, "record time"]

_MUCH_REST = 0.15  # of the samples; a model that predicts so many exactly can drive σ to 0
_MIN_STUCK_RUN = 20  # samples; a shorter one does a fit no harm


class ScreenedRecords(NamedTuple):
    records: Records
    habits: list[Habits]  #: of each record
    absurd: int  #: how many values such as 9999 became gaps
    stuck: int  #: the same for a sensor that was stuck

    def suspects(self) -> RecordMarks:
        """Mark the samples to leave out of a first model."""
        return self.unexplained(np.stack([suspected_spikes(*pair) for pair in self._each()]))

    def unexplained(self, suspects: RecordMarks) -> RecordMarks:
        """The suspects that no habit of their record explains."""
        pairs = zip(self._each(), suspects, strict=True)
        return suspects & ~np.stack([precedents.explained(y, marked, habits) for (y, habits), marked in pairs])

    def _each(self) -> list[tuple[Series, Habits]]:
        return list(zip(_outputs(self.records), self.habits, strict=True))


def screen(records: Records) -> ScreenedRecords:
    """Turn absurd and stuck values into gaps. One absurd value would set the scale of the whole fit."""
    is_absurd = np.stack([absurd(y) for y in _outputs(records)])
    if is_absurd.any():
        records = records.with_gaps(is_absurd | ~records.valid)
    habits = [find_habits(y) for y in _outputs(records)]
    is_stuck = np.stack([own_run_length(own.stuck) >= _MIN_STUCK_RUN - 1 for own in habits])
    if is_stuck.any():
        records = records.with_gaps(is_stuck)
    min_sigma = min(_least_sigma(y, own) for y, own in zip(_outputs(records), habits, strict=True))
    records = records._replace(min_sigma=np.float64(min_sigma))
    return ScreenedRecords(records, habits, int(is_absurd.sum()), int(is_stuck.sum()))


def _outputs(records: Records) -> np.ndarray:
    return np.where(records.valid, records.y, np.nan)


def _least_sigma(y: Series, habits: Habits) -> float:
    """The rounding noise; or for a log that rests much, half of what its differences show of the noise in between."""
    rounding = habits.resolution / 12**0.5
    is_resting = habits.resting(y)
    if is_resting.sum() <= _MUCH_REST * len(measurements(y)):
        return rounding
    moving = measurements(hiding(y, is_resting))
    # A difference of order 1, 2 or 3 has 2, 6 or 20 times the variance of white noise.
    estimates = [np.median(np.abs(np.diff(moving, order))) / gain**0.5 for order, gain in ((1, 2), (2, 6), (3, 20))]
    return max(rounding, 1.4826 * float(min(estimates)) / 2)
