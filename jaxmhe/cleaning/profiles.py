"""What repeats in a log, and is taken off before its model sees it: a cycle of sharp events, or a season."""

from typing import NamedTuple

import numpy as np

from jaxmhe.cleaning.modelling import Recipe
from jaxmhe.learning.harmonics import Inputs
from jaxmhe.learning.periods import find_season
from jaxmhe.models import seasons
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.season import Season
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import Marks, Series, hiding, run_lengths
from jaxmhe.screening.period import is_followed_by

_LONG_GAP = 6  # samples; a model without the season bridges a shorter one as well


class Repeating(NamedTuple):
    profile: Series  #: what it adds to each sample
    season: Season | None = None  #: the part of that which was fitted as a season


def repeating_part(y: Series, u: Inputs, suspects: Marks, habits: Habits, source: ARMAX | Recipe) -> Repeating:
    """A given model decides, and else given periods. Otherwise a cycle goes first, since its size may drift."""
    profile = np.zeros(len(y))
    if isinstance(source, ARMAX):
        return Repeating(profile + np.asarray(seasons.profile_for(source, hiding(y, suspects), u)))
    cycle = None if source.periods else habits.cycle
    if cycle and not any(is_followed_by(column, period) for column in u.T for period in cycle.periods):
        profile = cycle.profile

    has_long_gap = run_lengths(np.isnan(y)).max(initial=0) >= _LONG_GAP
    if source.periods is None and (not has_long_gap or habits.direction or habits.idles):
        return Repeating(profile)
    season_fit = find_season(y - profile, u, suspects, source.periods)
    if season_fit is None:
        return Repeating(profile)
    return Repeating(profile + season_fit.over(len(y)), Season(season_fit.profiles))
