"""The column `misfit`, and its message."""

from __future__ import annotations

from typing import Any

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli.console import say
from jaxmhe.cli.state_space import time_of

_QUIET = 1000  # samples that must fit before a stream gets the message again


def of_log(model: jaxmhe.ARMAX | jaxmhe.StateSpace, log: logs.Log) -> np.ndarray:
    from jaxmhe.learning import health
    from jaxmhe.models import seasons

    y = np.asarray(seasons.taken_off(model, log.y, log.u)).reshape(len(log.y), -1)
    scale = np.broadcast_to(1.0 if log.scale is None else log.scale.reshape(len(y), -1), y.shape)
    alarms = health.alarms(health.Plant.of(model), health.Reading(y, log.u, scale))
    if alarms.any():
        _warn(f"at {alarms.sum():,} of {len(y):,} samples, first at {time_of(log, int(alarms.argmax()))}")
    return alarms


class Monitor:
    """Follows a stream. `memory` is what an earlier one's method of that name gave."""

    def __init__(self, model: jaxmhe.ARMAX | jaxmhe.StateSpace, memory: dict[str, Any] | None) -> None:
        from jaxmhe.learning import health

        self._plant = health.Plant.of(model)
        self._health = health.Health.first(self._plant)
        self._quiet = _QUIET
        if memory is not None:
            self._health = health.Health(*map(np.array, memory["health"]))
            self._quiet = memory["quiet"]

    def take(self, y: float | np.ndarray, row: logs.Row) -> bool:
        """`y` is in the model's units, less any season."""
        from jaxmhe.learning import health

        y = np.atleast_1d(y)
        scale = np.broadcast_to(1.0 if row.scale is None else row.scale, y.shape)
        with np.errstate(all="ignore"):
            self._health = health.step(self._plant, self._health, health.Reading(y, row.u, scale))
        is_alarmed = bool(self._health.is_alarmed)
        if is_alarmed and self._quiet >= _QUIET:
            _warn("now" if row.time is None else f"at {row.time}")
        self._quiet = 0 if is_alarmed else self._quiet + 1
        return is_alarmed

    def memory(self) -> dict[str, Any]:
        return {"health": [np.asarray(field).tolist() for field in self._health], "quiet": self._quiet}


def _warn(when: str) -> None:
    say(
        f"Warning: the recent prediction errors no longer fit the model {when}; see the column misfit. The plant or a "
        "sensor may have changed. Check them, or fit the model again."
    )
