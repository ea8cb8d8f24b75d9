"""The estimator that a model file and the flags come to, where there is no log to learn from."""

from __future__ import annotations

from typing import NamedTuple

import jaxmhe
from jaxmhe.cli import armax_estimator, armax_model
from jaxmhe.cli.options import Method, Tuning
from jaxmhe.cli.remembered import recalled
from jaxmhe.cli.state_space import StateSpaceSetup
from jaxmhe.storage.description import Description


class ChosenEstimator(NamedTuple):
    estimator: jaxmhe.Estimator
    method: str
    settled: bool
    is_remembered: bool

    @classmethod
    def of(
        cls, stored: Description, setup: StateSpaceSetup | None, method: Method | None, tuning: Tuning, settled: bool
    ) -> ChosenEstimator:
        from jaxmhe.storage.estimators import method_of

        if setup is not None:
            estimator = setup.estimator_for_log(method, tuning)
            return cls(estimator, method_of(estimator), settled, False)
        model = armax_model.load(stored)
        remembered = recalled(stored, model, method, tuning)
        if remembered is not None:
            return cls(remembered.estimator, remembered.method, settled or remembered.settled, method is None)
        method = method or Method.INFLUENCE
        return cls(armax_estimator.build(method, model, tuning), method, settled, False)
