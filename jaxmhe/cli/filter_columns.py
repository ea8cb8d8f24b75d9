"""The columns that `jaxmhe filter` writes, for a whole log or for one row of a stream."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxmhe
from jaxmhe.cli import outputs
from jaxmhe.cli.units import OutputUnits

_EXACT_FIELDS = ("converged", "steps", "cost")
_FAULT_FIELDS = (
    "cleaned",
    "spike_probability",
    "jump_probability",
    "revised_spike_probability",
    "revised_jump_probability",
)
_NOT_DIAGNOSTICS = ("x", "y", "prediction", "residual", "log_density", "std")


class ExtraColumns(NamedTuple):
    """The flags --states and --std."""

    states: bool
    std: bool


def of_state_space(
    estimate: jaxmhe.StateSpaceEstimate, y: ArrayLike, sensors: Sequence[str], units: OutputUnits, extra: ExtraColumns
) -> dict[str, ArrayLike]:
    """The columns of a state-space estimate, for a log or for one row."""
    from jaxmhe.estimators.estimate import numbered

    of_sensors: dict[str, ArrayLike] = {
        "measured": y,
        "estimate": units.to_user(estimate.y),
        "prediction": units.to_user(estimate.prediction),
        "residual": estimate.residual,
        "sensor_weight": estimate.sensor_weight,
    }
    if extra.std:
        assert estimate.std is not None
        of_sensors["std"] = estimate.std
    of_process = {"process_weight": estimate.process_weight, "converged": estimate.converged}
    if extra.states:
        of_process["x"] = estimate.x
    return {**outputs.by_sensor(of_sensors, sensors), **numbered(of_process, estimate.x.ndim)}


def of_armax_log(
    estimate: jaxmhe.Estimate, measured: np.ndarray, units: OutputUnits, extra: ExtraColumns, states_first: bool
) -> dict[str, ArrayLike]:
    """The columns of a whole log's estimate. `states_first` puts the states before the method's own columns."""
    columns = _output_columns(estimate, measured, units)
    diagnostics: dict[str, ArrayLike] = {}
    if isinstance(estimate, jaxmhe.ExactEstimate):
        diagnostics = {name: getattr(estimate, name) for name in _EXACT_FIELDS}
    elif isinstance(estimate, jaxmhe.FaultEstimate):
        diagnostics = {name: getattr(estimate, name) for name in _FAULT_FIELDS}
        if type(units) is not OutputUnits:
            replaced = (np.asarray(estimate.revised_spike_probability) > 0.5) | np.isnan(measured)
            diagnostics["cleaned"] = np.where(replaced, columns["prediction"], measured)
    states = _state_columns(estimate, extra)
    columns |= (states | diagnostics) if states_first else (diagnostics | states)
    return columns | _std_column(estimate, units, extra)


def of_armax_row(
    estimate: jaxmhe.Estimate, measured: ArrayLike, units: OutputUnits, extra: ExtraColumns
) -> dict[str, ArrayLike]:
    """The columns of one live step, which cannot look ahead."""
    names = [field.name for field in dataclasses.fields(estimate) if field.name not in _NOT_DIAGNOSTICS]
    if not isinstance(estimate, jaxmhe.ExactEstimate):
        names.remove("converged")
    columns = _output_columns(estimate, measured, units)
    columns |= {name: getattr(estimate, name) for name in names}
    return columns | _state_columns(estimate, extra) | _std_column(estimate, units, extra)


def own_last(columns: dict[str, ArrayLike]) -> dict[str, ArrayLike]:
    """Move a method's own columns behind those that every method has, so that a script finds these in their places."""

    def is_own(name: str) -> bool:
        return name not in ("measured", "estimate", "prediction", "residual", "std") and not re.fullmatch(r"x\d+", name)

    return {name: columns[name] for name in sorted(columns, key=is_own)}


def _output_columns(estimate: jaxmhe.Estimate, measured: ArrayLike, units: OutputUnits) -> dict[str, ArrayLike]:
    return {
        "measured": measured,
        "estimate": units.to_user(estimate.y),
        "prediction": units.to_user(estimate.prediction),
        "residual": units.error(estimate.residual, estimate.prediction),
    }


def _state_columns(estimate: jaxmhe.Estimate, extra: ExtraColumns) -> dict[str, ArrayLike]:
    if not extra.states:
        return {}
    return {f"x{number}": state for number, state in enumerate(np.asarray(estimate.x).T, 1)}


def _std_column(estimate: jaxmhe.Estimate, units: OutputUnits, extra: ExtraColumns) -> dict[str, ArrayLike]:
    if not extra.std:
        return {}
    assert estimate.std is not None
    return {"std": units.std(estimate.std, estimate.y)}
