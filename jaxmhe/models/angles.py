"""Sensors whose readings start again after a period, as an angle's do."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Periods = tuple[float | None, ...] | None  #: one for each sensor; None if no sensor has one
GivenPeriods = float | Sequence[float | None] | None


def checked_periods(wrap: GivenPeriods, sensors: int) -> Periods:
    if wrap is None:
        return None
    given = wrap.tolist() if isinstance(wrap, np.ndarray | jax.Array) else wrap
    periods: list[Any] = list(given) if isinstance(given, list | tuple) else [given] * sensors
    if len(periods) != sensors:
        raise ValueError(f"wrap lists {len(periods)} period(s). Give a period, or None, for each of {sensors} sensors.")
    for period in periods:
        is_number = isinstance(period, Real) and not isinstance(period, bool)
        if period is not None and not (is_number and 0 < float(period) < math.inf):
            raise ValueError(f"A period in wrap must be a positive number, such as 360, or None; not {period!r}.")
    if all(period is None for period in periods):
        return None
    return tuple(None if period is None else float(period) for period in periods)


def whole_turns(differences: Float[Array, "*time sensor"], periods: Periods) -> Float[Array, "*time sensor"] | float:
    """Give the whole periods that are nearest to differences of readings. Other sensors get 0."""
    if periods is None:
        return 0.0
    shape = (*[1] * (differences.ndim - 1), -1)
    lengths = np.array([period or 1 for period in periods], differences.dtype).reshape(shape)
    wraps = np.array([period is not None for period in periods]).reshape(shape)
    return jnp.where(wraps, lengths * jnp.round(jax.lax.stop_gradient(differences) / lengths), 0)


def shortest(differences: Float[Array, "*time sensor"], periods: Periods) -> Float[Array, "*time sensor"]:
    """Take differences of readings the short way round."""
    return differences if periods is None else differences - whole_turns(differences, periods)
