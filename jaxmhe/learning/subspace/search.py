"""From repaired records to the best model: its start, and its order if that is open."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxmhe.learning.orders import ReportStage
from jaxmhe.learning.subspace import prediction, refinement
from jaxmhe.learning.subspace.autoregression import Products, Record
from jaxmhe.learning.subspace.prediction import Samples
from jaxmhe.learning.subspace.realisation import Innovations
from jaxmhe.learning.subspace.refinement import Effort, Scored
from jaxmhe.learning.subspace.response_first import better_response
from jaxmhe.learning.subspace.starts import Starts

_SEARCHED_SAMPLES = 10_000
_STRETCH = 1250  # samples in a row, when only some are searched
_PATIENCE = 2  # orders; a resonance gains nothing until it has both of its states


class Choice(NamedTuple):
    best: Scored
    is_likeliest: bool  #: if not, its states went to the inputs' effect


def parameter_count(order: int, products: Products) -> int:
    """Count what the data can determine: A, B, C and K less the choice of states, then D, the offsets and the noise."""
    outputs = products.outputs
    of_states = order * (products.signals + outputs)
    return of_states + outputs * int(products.is_direct.sum()) + outputs * (outputs + 1) // 2


class Search:
    """It searches a part of a long log, and finishes on the whole."""

    def __init__(self, products: Products, records: Sequence[Record], gaussian: bool, report: ReportStage) -> None:
        self._products = products
        self._starts = Starts(products)
        self._scored = partial(refinement.by_likelihood, gaussian=gaussian)
        self._report = report
        self._records = records
        self._stretches = _some_stretches(records)
        self._part = Samples.of(self._stretches)
        self._whole = self._part if self._stretches is records else Samples.of(records)

    def of_order(self, order: int) -> Choice:
        return self._finished(self._likeliest(order, f"Fitting order {order}"))

    def of_best_order(self, highest: int) -> Choice:
        """Start from the order that the subspace fits favour, and try its neighbours, by BIC."""

        @cache
        def likeliest(order: int) -> Scored:
            return self._likeliest(order, f"Choosing the order: {order}")

        def criterion(order: int) -> float:
            return self._bic(order, likeliest(order).log_likelihood, int(np.isfinite(self._part.y).any(1).sum()))

        best = min(range(1, highest + 1), key=self._rough_criterion)
        while True:  # a rough fit mostly needs too many states, so halving comes first
            near = (best // 2, *(best + sign * step for sign in (-1, 1) for step in range(1, _PATIENCE + 1)))
            better = (order for order in near if 1 <= order <= highest and criterion(order) < criterion(best))
            if (winner := next(better, None)) is None:
                return self._finished(likeliest(best), may_be_too_low=best + _PATIENCE > highest)
            best = winner

    def _bic(self, order: int, log_likelihood: float, samples: int) -> float:
        return parameter_count(order, self._products) * math.log(samples) - 2 * log_likelihood

    def _rough_criterion(self, order: int) -> float:
        """Use the errors of the regression on the states, which need no pass over the data."""
        samples = min(self._products.rows, _SEARCHED_SAMPLES)
        return self._bic(order, -samples / 2 * np.linalg.slogdet(self._starts.usual(order).scale)[1], samples)

    def _likeliest(self, order: int, label: str) -> Scored:
        starts = (self._scored(start, self._part) for start in self._starts.several(order))
        return self._refined(max(starts, key=lambda start: start.log_likelihood).model, self._part, label)

    def _finished(self, likeliest: Scored, may_be_too_low: bool = True) -> Choice:
        order = len(likeliest.model.a)
        if may_be_too_low and self._is_too_low(order) and (other := self._response_first(likeliest.model)):
            return Choice(other, is_likeliest=False)
        if self._whole is not self._part:
            label = f"Fitting order {order} to all samples"
            likeliest = self._refined(likeliest.model, self._whole, label, refinement.FINISHING)
        return Choice(likeliest, is_likeliest=True)

    def _is_too_low(self, order: int) -> bool:
        highest = min(2 * order + _PATIENCE, (self._products.lags - 1) * self._products.outputs)
        return min(range(order, max(highest, order) + 1), key=self._rough_criterion) > order

    def _response_first(self, likeliest: Innovations) -> Scored | None:
        if not len(self._products.has_feedthrough):
            return None
        report = partial(self._report, "Fitting the free run")
        closest = better_response(likeliest, self._products, self._stretches, self._records, report)
        if closest is None:
            return None
        start = self._scored(self._scored(closest.model, self._part).model, self._part)
        report = partial(self._report, "Fitting the noise")
        noisy = refinement.refined(start, self._part, prediction.is_gain(start.model), self._scored, report)
        return self._scored(noisy.model, self._whole)._replace(converged=closest.converged and noisy.converged)

    def _refined(self, start: Innovations, samples: Samples, label: str, effort: Effort = refinement.USUAL) -> Scored:
        is_free = prediction.is_free(start, self._products.is_direct)
        report = partial(self._report, label)
        return refinement.refined(self._scored(start, samples), samples, is_free, self._scored, report, effort)


def _some_stretches(records: Sequence[Record]) -> Sequence[Record]:
    """Spread the searched samples evenly over all records."""
    measured = sum(int(np.isfinite(record.y).any(1).sum()) for record in records)
    if measured < 1.5 * _SEARCHED_SAMPLES:
        return records
    stretches = []
    for y, u in records:
        count = max(len(y) // _STRETCH, 1)
        stretches += map(Record, np.array_split(y, count), np.array_split(u, count))
    stretches = [stretch for stretch in stretches if np.isfinite(stretch.y).any()]
    kept = math.ceil(len(stretches) * _SEARCHED_SAMPLES / measured)
    return [stretches[round(place)] for place in np.linspace(0, len(stretches) - 1, kept)]
