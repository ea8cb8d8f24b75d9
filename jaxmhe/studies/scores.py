"""Reading a study's tables: each estimator's scores, and the paired differences between estimators."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmhe.studies import histograms
from jaxmhe.studies.moments import Moments
from jaxmhe.studies.plan import Layout, Tables
from jaxmhe.studies.statistics import Errors, Statistics


class Difference(NamedTuple):
    mean: np.ndarray
    se: np.ndarray


class Scores(NamedTuple):
    tables: Tables
    layout: Layout
    names: list[str]
    metrics: list[str]

    def statistics(self, name: str, sigma: float, runs: int) -> Statistics:
        place, pooled = self.names.index(name), histograms.pooled_steps(len(self.tables.counts), self.layout.steps)
        counts = self.tables.counts.reshape(len(self.names), *self.layout.outputs, *self.tables.counts.shape[1:])
        errors = Errors(counts[place], pooled, sigma, float(self._own(name, None).average_error))
        metrics = {metric: self._own(name, metric) for metric in self.metrics}
        moments = self.layout.shaped(self.tables.moments[:, place])
        return Statistics.from_moments(moments.swapaxes(0, 1), metrics, errors, runs, self.layout.reference)

    def difference(self, first: str, second: str, metric: str | None, overall: bool) -> Difference:
        a, b = self.names.index(first), self.names.index(second)
        if metric is not None and metric not in self.metrics:
            raise ValueError(f"This study has no metric {metric!r}. It has: {', '.join(self.metrics) or 'none'}.")
        if self._own(first, metric).mean.shape != self._own(second, metric).mean.shape:
            raise ValueError(f"The metric {metric!r} has different shapes for {first!r} and {second!r}.")
        if a == b:
            table = np.outer([2, 0, 0], np.ones(self.tables.pairs.shape[-1]))
        elif (pair := (min(a, b), max(a, b))) in self.layout.pairs:
            table = self.tables.pairs[:, self.layout.pairs.index(pair)]
        else:
            raise ValueError(f"This study did not keep that difference. Run it with pairs=[({first!r}, {second!r})].")
        each_step, scores = np.split(table, [self.layout.columns], 1)
        each_step = self.layout.shaped(each_step)
        found = self._picked(scores, metric, a) if overall or metric is not None else Moments(*each_step)
        return Difference((found.average if a <= b else -found.average)[()], found.average_error[()])

    def omissions(self, runs: int) -> Iterator[str]:
        """A message for each figure that leaves runs out."""
        for name, kept in zip(self.names, self.tables.moments[0, :, 0, 0].astype(int), strict=True):
            if kept < runs:
                yield f"{runs - kept:,} of {runs:,} runs were not finite for {name!r}, and are left out of its figures."
            for metric in self.metrics:
                if lost := kept - int(self._own(name, metric).runs.min(initial=kept)):
                    yield f"The metric {metric!r} was not finite in {lost:,} runs of {name!r}; its mean omits them."

    def _own(self, name: str, metric: str | None) -> Moments:
        place = self.names.index(name)
        return self._picked(self.tables.scores[:, place], metric, place)

    def _picked(self, scores: np.ndarray, metric: str | None, place: int) -> Moments:
        """One metric's moments in its own shape, or for None those of a run's mean squared error."""
        number = 0 if metric is None else 1 + self.metrics.index(metric)
        start, shape = sum(self.layout.widths[:number]), self.layout.metrics[number - 1][place] if number else ()
        return Moments(*(row[start : start + math.prod(shape)].reshape(shape) for row in scores))
