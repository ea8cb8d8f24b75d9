"""What a user can tell `clean`."""

import math
from typing import NamedTuple

import numpy as np

from jaxmhe.screening.marks import UNLIMITED

Limits = tuple[float | None, float | None]


class Settings(NamedTuple):
    level: float = 0.9
    limits: tuple[float, float] = UNLIMITED
    sensitivity: float = 1.0
    stuck: bool = True
    habits: bool = True
    fill: bool = True


def checked_level(level: float) -> float:
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.9, not {level}.")
    return level


def checked_sensitivity(sensitivity: float) -> float:
    if np.ndim(sensitivity) or isinstance(sensitivity, str | None) or not 0 <= sensitivity <= 10:
        raise ValueError(
            f"sensitivity runs from 0, which keeps every spike, to 10, and is usually 1; not {sensitivity!r}."
        )
    return float(sensitivity)


def checked_limits(limits: Limits | None) -> tuple[float, float]:
    """The limits as numbers, with an infinite one for None."""
    if limits is None:
        return UNLIMITED
    try:
        low, high = limits
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"limits must be a pair, such as (0, 100) or (0, None), not {limits!r}.") from None
    if not low < high:
        raise ValueError(f"The lower limit must be below the upper one, but they are {low:g} and {high:g}.")
    return low, high
