"""The estimator that a model file remembers: choosing it at a fit, and building it again."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import armax_estimator
from jaxmhe.cli.options import Method, Tuning
from jaxmhe.storage.description import Description, JsonObject, as_damaged_model_file


class Remembered(NamedTuple):
    estimator: jaxmhe.Estimator
    method: str
    settled: bool  #: whether it starts from the first sample


def entry_for(model: jaxmhe.ARMAX, log: logs.Log, has_spikes: bool) -> JsonObject:
    """Choose as `filter` does for a log without a model."""
    from jaxmhe.storage.estimators import entry_of

    method = Method.FAULT_TOLERANT if has_spikes else Method.INFLUENCE
    return entry_of(armax_estimator.build(method, model, Tuning(), log)) | {"settled": has_spikes}


def recalled(
    stored: Description | None,
    model: jaxmhe.ARMAX | jaxmhe.StateSpace,
    method: Method | None,
    tuning: Tuning,
    bounds: object = None,
) -> Remembered | None:
    """Build the stored estimator, with any tuning flags. It gives None if the flags ask for another method."""
    if stored is None or "estimator" not in stored.content:
        return None
    from jaxmhe.storage.estimators import built

    entry = stored.content["estimator"]
    flags = {name: value for name, value in dataclasses.asdict(tuning).items() if value is not None}
    if flags.pop("growing"):
        flags["horizon"] = None
    if bounds is not None:
        flags["bounds"] = np.array(bounds).tolist()
    if method not in (None, entry["method"]) or flags.keys() - entry.keys():
        return None
    with as_damaged_model_file(stored.path):
        estimator = built(entry, model)
    if flags:
        estimator = built(entry | ({"burst_rate": None} if "spike_rate" in flags else {}) | flags, model)
    return Remembered(estimator, entry["method"], entry.get("settled", False))
