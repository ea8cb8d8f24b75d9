"""Leaps that need no model to be seen: a burst is taken back at once, a step lasts, and a decay fades."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmhe.screening.marks import USUAL_BURST, Marks, Series, running_quantile, without_bursts

_PLAIN_LEAP = 6  # times the changes beside a burst
_PLAIN_STEP = 8  # the same for a step


def isolated_bursts(y: Series) -> Marks:
    """Mark the bursts that leap beyond the readings on both sides, by far more than those move.

    A true jump on one side does not hide a burst.
    """
    observed = np.flatnonzero(~np.isnan(y))
    values = y[observed]
    if len(values) < USUAL_BURST + 2:
        return np.zeros(len(y), bool)
    # The median of the three steps that end at each reading, and of the three that start there.
    steps = np.pad(np.abs(np.diff(values)), 3, "reflect")
    calm = running_quantile(steps, 1, 0.5)
    steps_before = calm[1 : len(values) + 1]
    steps_after = calm[4 : len(values) + 4]

    bursts = []
    for length in range(1, USUAL_BURST + 1):
        windows = sliding_window_view(values, length + 2)
        sides = windows[:, [0, -1]]
        inside = windows[:, 1:-1]
        leap = np.maximum(inside.min(1) - sides.max(1), sides.min(1) - inside.max(1))
        usual = np.maximum(steps_before[: len(windows)], steps_after[length + 1 :])
        # A true upset starts and ends with a step of its own on each side.
        usual = np.maximum(usual, np.minimum(steps[2 : len(windows) + 2], steps[length + 4 : len(values) + 3]))
        bursts += [(leap[side], side, length) for side in np.flatnonzero(leap > _PLAIN_LEAP * usual)]

    marked = np.zeros(len(y), bool)
    for _, side, length in sorted(bursts, reverse=True):
        # Sound readings between a burst and a jump stand out too, but by less.
        if not marked[observed[[side, side + length + 1]]].any():
            marked[observed[side + 1 : side + 1 + length]] = True
    return marked


def plain_steps(y: Series) -> Series:
    """The size of each step that lasts and is far larger than the changes around it, and 0 elsewhere."""
    observed = ~np.isnan(y)
    steps = np.abs(np.diff(y[observed], prepend=y[observed][0]))
    lasting = np.abs(np.diff(without_bursts(y[observed]), prepend=y[observed][0]))
    sizes = np.zeros(len(y))
    is_plain = np.minimum(steps, lasting) > _PLAIN_STEP * running_quantile(steps, 8, 0.75)
    sizes[observed] = np.where(is_plain, steps, 0)
    return sizes


def begins_a_decay(y: Series, start: int, stop: int) -> bool:
    """Whether a calm log leaps to these samples and eases back through them and beyond. A burst would leap back too."""
    if start < 2 or stop + 2 > len(y):
        return False
    approach, leap, *steps = np.diff(y[start - 2 : stop + 2])
    back = -np.sign(leap) * np.array(steps)
    fades = (0.4 * back[:-1] < back[1:]) & (back[1:] < 1.2 * back[:-1])
    return bool(fades.all() and 3 * abs(approach) < back.min() and back[0] < abs(leap) / 2)
