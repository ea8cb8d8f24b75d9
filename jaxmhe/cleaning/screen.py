"""What cleaning sets aside whatever the model, and the habits of the rest."""

from typing import NamedTuple

import numpy as np

from jaxmhe.cleaning.settings import Settings
from jaxmhe.screening.absurd import absurd
from jaxmhe.screening.habits import Habits, find_habits
from jaxmhe.screening.marks import Marks, Series, hiding, measurements

_MAX_STUCK_SHARE = 0.4  # of the readings; to fill more would be to invent the log


class Screened(NamedTuple):
    measured: Series
    outside: Marks  #: the user's limits
    absurd: Marks
    stuck: Marks
    habits: Habits
    notes: list[str]

    @property
    def usable(self) -> Series:
        return hiding(self.measured, self.outside | self.absurd | self.stuck)

    def replaced(self, settings: Settings) -> Marks:
        """An absurd value is kept from the model even where the user keeps it in the log."""
        return self.outside | self.stuck | (self.absurd & (settings.sensitivity > 0))


def screen(measured: Series, settings: Settings) -> Screened:
    low, high = settings.limits
    outside = (measured < low) | (measured > high)
    is_absurd = absurd(hiding(measured, outside))
    y = hiding(measured, outside | is_absurd)
    habits = find_habits(y, settings.limits)
    if not settings.habits:
        habits = Habits(habits.stuck, habits.resolution)  # these two describe the sensor, not the process

    stuck = habits.stuck & settings.stuck
    share = stuck.sum() / max(len(measurements(y)), 1)
    if share <= _MAX_STUCK_SHARE:
        return Screened(measured, outside, is_absurd, stuck, habits, [])
    note = f"The sensor may be stuck for {share:.0%} of the log. That is too much to fill in, so it stays."
    return Screened(measured, outside, is_absurd, np.zeros_like(stuck), habits, [note])
