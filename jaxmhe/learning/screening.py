"""What can be told about a log without a model: the sensor's step, absurd values, plain spikes, and stuck runs."""

import numpy as np
from jaxtyping import Bool, Float, Int

Series = Float[np.ndarray, " time"]
Marks = Bool[np.ndarray, " time"]

FEWEST = 20  # measurements; fewer cannot show what is usual
_ABSURD = 50  # times the range of all other values
_PLAIN = 8  # times the usual change from one sample to the next
_BESIDE = 20  # samples on each side of a run that show how often this sensor repeats itself


def runs(marked: Marks) -> Int[np.ndarray, "run 2"]:
    """The start and stop of each run of marks."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def hiding(y: Series, marked: Marks) -> Series:
    return np.where(marked, np.nan, y)


def quantum(y: Series) -> float:
    """The step of a coarse sensor, or 0. It is the smallest change, if values often repeat or change by just that."""
    steps = np.abs(np.diff(y[~np.isnan(y)]))
    if not len(steps):
        return 0.0
    changes = steps[steps > 1e-9 * np.median(np.abs(y[~np.isnan(y)]))]
    # Two levels that each last are steps of the process.
    if not len(changes) or (len(np.unique(y[~np.isnan(y)])) == 2 and np.diff(np.flatnonzero(steps)).min(initial=9) > 3):
        return 0.0
    single = changes[changes < 1.5 * np.quantile(changes, 0.02, method="lower")]
    repeats = len(steps) - len(changes)
    return float(np.median(single)) if repeats > 0.02 * len(steps) and len(single) > 0.05 * len(changes) else 0.0


def absurd(y: Series) -> Marks:
    """Values such as 9999 or 1e20: a minority that lies far beyond the range of all others."""
    if not len(measured := y[~np.isnan(y)]):
        return np.zeros(len(y), bool)
    centre = np.quantile(measured, 0.5, method="lower")
    distances = np.sort(np.abs(measured / 2 - centre / 2))
    reach = np.where(distances > 0, distances, max(abs(centre), 1) / 2)
    breaks = np.flatnonzero(distances[1:] / (2 * _ABSURD) > reach[:-1])
    for last in breaks[breaks >= len(measured) // 2]:
        beyond = np.abs(y / 2 - centre / 2) > distances[last]
        # A process that really was out there moved about, and stayed for more than a moment.
        moved = beyond[1:] & beyond[:-1] & (y[1:] != y[:-1])
        scattered = beyond.mean() < 0.1 or (distances[last] > 0 and beyond.sum() < 3 * len(runs(beyond)))
        if moved.sum() <= max(beyond.sum() // 4, 2) and (scattered or distances[last + 1] / 1e6 > reach[last]):
            return beyond
    return np.zeros(len(y), bool)


def plain_spikes(y: Series) -> Marks:
    """Samples far from the median of their seven, for how fast the log moves both there and as a whole."""
    found = absurd(y)
    where = np.flatnonzero(~np.isnan(y) & ~found)
    if len(where) < FEWEST:
        return found
    values, crowded = y[where], crowded_spikes(hiding(y, found))
    steps = np.abs(np.diff(values, prepend=values[1]))
    pace = np.maximum(_running(steps, 8), max(np.median(steps), quantum(values) / 2))
    found[where] = np.abs(values - _running(values, 3)) > _PLAIN * pace
    return found | crowded


def crowded_spikes(y: Series) -> Marks:
    """Spikes so frequent that most changes involve one, which hides them from a median; or none, if they are not."""
    found, where = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(y))
    steps = np.abs(np.diff(y[where], prepend=y[where[1]]))
    pace = np.maximum(_running(steps, 20, 0.25), max(np.quantile(steps, 0.2), quantum(y)))
    for _ in range(3):  # each pass makes the next one's medians safer
        kept = where[~found[where]]
        found[where] = np.abs(y[where] - np.interp(where, kept, _running(y[kept], 5))) > _PLAIN * pace
        if not pace.all() or not 0.15 < found[where].mean() < 0.5:
            return np.zeros(len(y), bool)
    return found


def _running(values: Series, half: int, share: float = 0.5) -> Series:
    """A running quantile, in pieces that bound the memory."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, half, "reflect"), 2 * half + 1)
    rank, starts = round(2 * half * share), range(0, len(values), 2**15)
    return np.concatenate([np.partition(windows[start : start + 2**15], rank)[:, rank].copy() for start in starts])


def stuck(y: Series) -> Marks:
    """Repeats of one value, in a run that is far too long for the way the sensor moves on either side of it.

    A run at the log's highest or lowest value is saturation, and is true, unless the log leapt there.
    """
    where = np.flatnonzero(~np.isnan(y))
    values, found = y[where], np.zeros(len(y), bool)
    steps = np.abs(np.diff(values))
    limits, long = (values.min(), values.max()), runs(steps == 0)
    for start, stop in long[long[:, 1] - long[:, 0] >= 5]:
        sides = [
            side for side in (steps[max(start - _BESIDE, 0) : start][::-1], steps[stop : stop + _BESIDE]) if len(side)
        ]
        # The share of repeats is a first guess at their chance. Few samples make it a poor one.
        chance = max((((side == 0).sum() + 1) / (len(side) + 2) for side in sides if len(side) > 4), default=1)
        if chance >= 0.5 or (stop - start) * np.log(chance) > np.log(1e-4 / len(values)):
            continue
        leapt = all(len(side) > 1 and side[0] > 3 * np.quantile(side[1:], 0.9) for side in sides)
        # With one side only, a process that had all but stopped there is as likely at rest.
        if len(sides) == 1 and sides[0][:3].sum() < 0.01 * (limits[1] - limits[0]):
            continue
        if leapt or values[start] not in limits:
            found[where[start + (not leapt) : stop + 1]] = True
    return found
