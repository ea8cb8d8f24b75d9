"""Unwrapping a measured angle, so that neither a spike nor a gap adds a turn."""

import math
import statistics
from collections import deque
from itertools import pairwise
from typing import Any, NamedTuple

_VOTERS = 5  # measurements that vote on an angle's turn, so that a spike or two cannot add one
_RATE_CHANGES = 15  # changes that show a steady rotation


class _UnwrappedAngle(NamedTuple):
    sample: int
    angle: float


class Unwrapper:
    """Adds whole turns to each angle of a stream. With a `centre`, it drops each full turn away from that."""

    def __init__(self, period: float, centre: float | None = None) -> None:
        self.period = period
        self.centre = centre
        self._recent: deque[_UnwrappedAngle] = deque(maxlen=_RATE_CHANGES + 1)
        self._samples = 0
        self._small_steps = _VOTERS  # since the last large step or gap

    @property
    def has_started(self) -> bool:
        """Whether there has been a measurement."""
        return bool(self._recent)

    def unwrap(self, angle: float) -> float:
        """The next angle, plus the whole turns that bring it nearest to those before it."""
        sample = self._samples
        self._samples += 1
        if math.isnan(angle):
            return angle
        if self.has_started:
            expected = self._expect(sample, angle)
        elif self.centre is not None:
            expected = self.centre
        else:
            expected = angle
        angle += self._whole_turns(expected - angle)
        self._recent.append(_UnwrappedAngle(sample, angle))
        return angle

    def shift(self, distance: float) -> float:
        """Move the recent angles by the whole turns nearest to a distance, and return that shift."""
        shift = self._whole_turns(distance)
        shifted = [_UnwrappedAngle(sample, angle + shift) for sample, angle in self._recent]
        self._recent = deque(shifted, self._recent.maxlen)
        return shift

    def memory(self) -> list[Any]:
        return [self._samples, self._small_steps, list(self._recent)]

    def restore(self, memory: list[Any]) -> None:
        self._samples, self._small_steps, recent = memory
        self._recent.extend(_UnwrappedAngle(*each) for each in recent)

    def _whole_turns(self, distance: float) -> float:
        return self.period * round(distance / self.period)

    def _expect(self, sample: int, angle: float) -> float:
        """Where a new angle should lie: at the last one if the steps have been small, and otherwise by a vote."""
        last = self._recent[-1]
        step = math.remainder(angle - last.angle, self.period)
        if abs(step) < self.period / 4 and sample == last.sample + 1:
            self._small_steps += 1
        else:
            self._small_steps = 0
        expected = last.angle if self._small_steps >= _VOTERS else self._vote(sample)
        if self.centre is not None and abs(expected - self.centre) > 0.75 * self.period:
            expected += self.shift(self.centre - expected)
        return expected

    def _vote(self, sample: int) -> float:
        """The median of the recent angles, each carried forward to this sample."""
        recent = list(self._recent)
        voters = recent[-_VOTERS:] if len(recent) > 2 else recent[-1:]
        rate = self._steady_rate()
        return statistics.median(voter.angle + rate * (sample - voter.sample) for voter in voters)

    def _steady_rate(self) -> float:
        """The change per sample if the angle turns steadily, and otherwise 0."""
        rates = [(new.angle - old.angle) / (new.sample - old.sample) for old, new in pairwise(self._recent)]
        if len(rates) < 2:
            return 0.0
        median_rate = statistics.median(rates)
        scatter = statistics.median(abs(rate - median_rate) for rate in rates)
        return median_rate if abs(median_rate) > 5 * scatter else 0.0
