"""Families of true pulses, such as draws of water or heartbeats, of which the briefest look like spikes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmhe.screening.marks import USUAL_BURST, Marks, Series, running_quantile, runs

_LONGEST_PULSE = 12  # samples
_MIN_FAMILY = 3  # pulses
_MIN_REGULAR = 7  # pulses, as a daily job makes in a week
_NEAREST = 50  # pulses on each side of a suspect that speak for it
_SIZES_PER_OCTAVE = 3


class _Family(NamedTuple):
    start: Int[np.ndarray, " pulse"]
    length: Int[np.ndarray, " pulse"]
    peak: Float[np.ndarray, " pulse"]
    onset: Float[np.ndarray, " pulse"]  #: the height of its first sample
    base: Float[np.ndarray, " pulse"]
    is_abrupt: Marks  #: it begins and ends about as suddenly as a spike

    def select(self, which: Marks | slice) -> "_Family":
        return _Family(*(field[which] for field in self))

    def at(self, sample: int) -> "_Family":
        """The pulse that holds this sample, if there is one."""
        return self.select((self.start <= sample) & (sample < self.start + self.length))


class Pulses:
    """A log without gaps, as a base and the brief upward pulses on it. The base is a morphological opening."""

    def __init__(self, y: Series, surprise: Series) -> None:
        self._surprise = surprise
        half_width = _LONGEST_PULSE // 2
        opening = running_quantile(running_quantile(y, half_width, 0), half_width, 1)
        self.base = opening + np.median(y - opening)  # the opening follows the troughs of the noise
        self.height = y - self.base
        self._families: dict[int, _Family] = {}

    def like(self, size: float) -> _Family:
        """The pulses that reach half of this size."""
        grade = round(_SIZES_PER_OCTAVE * np.log2(size))
        if grade not in self._families:
            self._families[grade] = self._find(2 ** (grade / _SIZES_PER_OCTAVE))
        return self._families[grade]

    def near(self, sample: int) -> _Family:
        """The nearest pulses that are like the one at this sample."""
        family = self.like(self.height[sample])
        place = np.searchsorted(family.start, sample)
        return family.select(slice(max(place - _NEAREST, 0), place + _NEAREST))

    def _find(self, size: float) -> _Family:
        height = np.pad(self.height, 1)
        start, stop = runs(height > size / 3).T
        peak = np.maximum.reduceat(height, start) if len(start) else np.empty(0)
        gentler_edge = np.minimum(height[start] - height[start - 1], height[stop - 1] - height[stop])
        is_abrupt = (gentler_edge > 0.45 * size) & (self._surprise[start - 1] > size / 3)
        pulses = _Family(start - 1, stop - start, peak, height[start], self.base[start - 1], is_abrupt)
        return pulses.select(peak > size / 2)


def has_lasting_kin(same_way: Pulses, other_way: Pulses, sample: int) -> bool:
    """Whether pulses like the one at this sample often outlast any burst. `other_way` are those of the negated log."""
    size = same_way.height[sample]
    base = same_way.base[sample]
    family = same_way.near(sample)
    # Pulses can pile up, so one that lasts needs no kin on the same base.
    is_lasting = (family.at(sample).length > USUAL_BURST).any()
    kin = family.select(family.is_abrupt & (is_lasting | (np.abs(family.base - base) < size / 2)))
    lasting = kin.select(kin.length > USUAL_BURST)
    if len(lasting.start) < _MIN_FAMILY:
        return False
    # Noise and faults go both ways, and two bursts that touch make a lasting one. So opposite pulses count against.
    mirrored = other_way.like(size)
    mirrored = mirrored.select(slice(*np.searchsorted(mirrored.start, family.start[[0, -1]])))
    mirrored = mirrored.select(mirrored.is_abrupt & (is_lasting | (np.abs(mirrored.base + base) < size / 2)))
    against = np.where(mirrored.length > USUAL_BURST, 2, 1 / 4).sum()
    needed = max(_MIN_FAMILY, len(kin.start) / 6) + against
    return bool(len(lasting.start) >= needed and _is_among(size, np.r_[lasting.peak, lasting.onset]))


def comes_on_time(pulses: Pulses, sample: int) -> bool:
    """Whether the pulse at this sample is one of many like it that come at regular intervals."""
    family = pulses.near(sample)
    own = family.at(sample)
    if not len(own.start):
        return False
    alike = family.select((family.peak < 2 * own.peak) & (np.abs(family.length - own.length) <= 2))
    return _are_regular(alike.start, own.start[0]) and _is_among(own.peak[0], alike.peak)


def _is_among(size: float, peaks: Float[np.ndarray, " pulse"]) -> bool:
    """Whether a size is like those of the peaks, allowing for how much those differ."""
    low, high = np.quantile(peaks, [0.15, 0.85])
    margin = 0.75 * (high - low) + 0.1 * size
    return bool(low - margin <= size <= high + margin)


def _are_regular(starts: Int[np.ndarray, " pulse"], own_start: int) -> bool:
    """Whether the pulses keep an interval far better than chance would, and the one at `own_start` does too."""
    if len(starts) < _MIN_REGULAR:
        return False
    intervals = np.diff(starts)
    usual = np.quantile(intervals, 0.65, method="lower")  # spikes in between make some of them short
    tolerance = max(round(0.12 * usual), 1)

    def has_pulse_at(offset: int) -> Marks:
        due = starts + offset
        return np.searchsorted(starts, due + tolerance, "right") > np.searchsorted(starts, due - tolerance)

    is_followed = has_pulse_at(usual)
    chance = 1 - np.exp(-(2 * tolerance + 1) / intervals.mean())
    standard_error = np.sqrt(chance * (1 - chance) / len(intervals))
    is_regular = is_followed[:-1].mean() > max(0.55, chance + 4 * standard_error)
    own = np.searchsorted(starts, own_start)
    return bool(is_regular and (is_followed[own] or has_pulse_at(-usual)[own]))
