"""Values such as 9999 or 1e20, which a logger writes in the place of a reading."""

import re

import numpy as np

from jaxmhe.screening import precedents
from jaxmhe.screening.habits import find_habits
from jaxmhe.screening.marks import USUAL_BURST, Marks, Series, hiding, measurements, own_run_length, runs

_ABSURD_RATIO = 50  # times the range of all other values
_ENORMOUS_RATIO = 1e6
# The digits of the usual marks of a failure: nines, and the ends of an integer's range.
_FAILURE_CODE = re.compile(r"9{3,}|3276[78]|6553[456]|214748364[78]|429496729[56]")


def absurd(y: Series) -> Marks:
    """Mark a minority that lies far beyond the range of all other values, unless the log goes there by habit."""
    is_far, is_enormous = _far_beyond(y)
    if is_enormous or not is_far.any():
        return is_far
    codes = [value for value in np.unique(y[is_far])[:1000] if _is_failure_code(value)]
    is_certain = np.isin(y, codes) | (np.abs(y) > 1e15)
    doubtful = is_far & ~is_certain
    if not doubtful.any():
        return is_far

    others = measurements(hiding(y, is_far))
    stays = doubtful & (own_run_length(doubtful) > USUAL_BURST) & (y > 0)
    has_no_scale = others.min() == others.max()
    if len(runs(stays)) >= 2 or (has_no_scale and stays.any()):  # a load that is switched on
        return is_certain
    rest = hiding(y, is_certain)
    return is_far & ~precedents.explained(rest, doubtful, find_habits(rest))


def _is_failure_code(value: float) -> bool:
    digits = f"{abs(value):.10g}".replace(".", "").strip("0")
    return _FAILURE_CODE.fullmatch(digits) is not None


def _far_beyond(y: Series) -> tuple[Marks, bool]:
    """Mark the values beyond a wide break in the distances from the median, and tell whether it is enormous."""
    values = measurements(y)
    if not len(values):
        return np.zeros(len(y), bool), False
    centre = np.quantile(values, 0.5, method="lower")
    # Distances are halved, so that none overflows.
    distances = np.abs(y / 2 - centre / 2)
    ranked = np.sort(distances[~np.isnan(y)])
    radius = np.where(ranked > 0, ranked, max(abs(centre), 1) / 2)
    breaks = np.flatnonzero(ranked[1:] / (2 * _ABSURD_RATIO) > radius[:-1])

    for last_inside in breaks[breaks >= len(values) // 2]:
        outside = distances > ranked[last_inside]
        # A process that really was out there moved about, and stayed for more than a moment.
        moves_outside = (outside[1:] & outside[:-1] & (y[1:] != y[:-1])).sum()
        is_motionless = moves_outside <= max(outside.sum() // 4, 2)
        is_rare = outside.mean() < 0.1
        is_brief = ranked[last_inside] > 0 and outside.sum() < 3 * len(runs(outside))
        is_enormous = bool(ranked[last_inside + 1] / _ENORMOUS_RATIO > radius[last_inside])
        if is_motionless and (is_rare or is_brief or is_enormous):
            return outside, is_enormous and bool(ranked[last_inside] > 0)
    return np.zeros(len(y), bool), False
