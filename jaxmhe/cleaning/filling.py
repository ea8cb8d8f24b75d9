"""A value and an interval for each missing sample, from the model unless the trials favour a straight line.

Gaps between two equal readings are weighed apart from the others, since a log at rest needs no model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxmhe.cleaning.modelling import Modelled
from jaxmhe.cleaning.trials import Fills, fills, run_trials
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import Series

_CLEAR_LOSS = 1.05  # the model's error over the line's
_CLEAR_WIN = 0.7  # the same, for a counter; its gaps may be pauses, which no trial on its readings shows
_MIN_ERRORS = 30  # hidden samples; fewer show nothing


class Filled(NamedTuple):
    values: Series
    half_width: Series
    by_lines: bool  #: whether the model clearly lost the trials


def fill(y: Series, modelled: Modelled, habits: Habits, level: float) -> Filled:
    """Fill the gaps of `y`, whose other samples are all sound."""
    missing = np.isnan(y)
    values = y.copy()
    half_width = np.zeros(len(y))
    if not missing.any():
        return Filled(values, half_width, False)
    _, log, assessment = modelled
    actual = fills(y, log, assessment, habits)
    truth, tried = run_trials(y, log, assessment, habits)

    by_lines = False
    for is_level in (False, True):
        gaps = missing & (actual.is_level == is_level)
        alike = tried.is_level == is_level
        if alike.sum() < _MIN_ERRORS:
            alike = np.ones(len(truth), bool)
        model_errors = (tried.by_model - truth)[alike]
        line_errors = (tried.by_line - truth)[alike]
        weight = _weight_of_model(model_errors, line_errors)
        if habits.direction and not np.linalg.norm(model_errors) < _CLEAR_WIN * np.linalg.norm(line_errors):
            weight = 0.0
        errors = (weight * model_errors + (1 - weight) * line_errors) / _spread(tried, weight)[alike]

        values[gaps] = (actual.by_line + weight * (actual.by_model - actual.by_line))[gaps]
        half_width[gaps] = _quantile(np.abs(errors), level, int((~missing).sum())) * _spread(actual, weight)[gaps]
        if weight < 1 and gaps.any() and not is_level:
            by_lines = bool(np.linalg.norm(model_errors) > _CLEAR_LOSS * np.linalg.norm(line_errors))
    return Filled(values, half_width, by_lines)


def _weight_of_model(model_errors: Float[np.ndarray, " error"], line_errors: Float[np.ndarray, " error"]) -> float:
    """1 if the model did no worse than the line, and otherwise its share of the blend that did best."""
    if len(model_errors) < _MIN_ERRORS or (model_errors**2).sum() <= (line_errors**2).sum():
        return 1.0
    difference = line_errors - model_errors
    return max(float(line_errors @ difference / (difference @ difference)), 0.0)


def _spread(filled: Fills, weight: float) -> Series:
    """What an error is measured in: the smoother's standard deviation, and any disagreement that it overlooks."""
    disagreement = weight * (1 - weight) * (filled.by_model - filled.by_line) ** 2
    return np.maximum(np.sqrt(filled.std**2 + disagreement), 1e-150)


def _quantile(errors: Float[np.ndarray, " error"], level: float, measurements: int) -> float:
    """The size that this share of the errors stay below."""
    normal_quantile = float(ndtri((1 + level) / 2))
    if len(errors) < _MIN_ERRORS:
        return normal_quantile
    # Beyond what so many samples can show, the normal distribution carries the tail on.
    shown_level = min(level, 1 - 2 / max(min(measurements, len(errors)), 4))
    return float(np.quantile(errors, shown_level) * normal_quantile / ndtri((1 + shown_level) / 2))
