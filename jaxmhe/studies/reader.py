"""Reading a study's tables: each estimator's figures, and the paired differences between estimators."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmhe.studies import histograms
from jaxmhe.studies.checkpoint import Totals
from jaxmhe.studies.layout import VARIANCE_FIELDS, Quantity, TableLayout, Tables
from jaxmhe.studies.moments import Moments
from jaxmhe.studies.statistics import ErrorHistograms, Statistics


class Difference(NamedTuple):
    """The mean of a difference between two estimators, and its standard error."""

    mean: np.ndarray
    se: np.ndarray


class StudyReader(NamedTuple):
    """Finished tables, and the names by which they are read. The metric None is a run's mean squared error."""

    totals: Totals
    layout: TableLayout
    names: list[str]
    metrics: list[str]
    error_unit: float
    seconds: list[float] | None  #: of each estimator, for a run

    @property
    def tables(self) -> Tables[np.ndarray]:
        return self.totals.tables

    def statistics(self, name: str, runs: int) -> Statistics:
        index = self.names.index(name)
        table = self.layout.in_shape_of_y(self.tables.moments[:, index])
        estimate = Moments(*table[:, Quantity.ESTIMATE])
        squared_error = Moments(*table[:, Quantity.SQUARED_ERROR])
        prediction_error = Moments(*table[:, Quantity.ABSOLUTE_PREDICTION_ERROR])
        # These two are the same for every output, so the first is read.
        distance = Moments(*np.atleast_3d(table[:, Quantity.SQUARED_DISTANCE])[..., 0])
        unconverged = Moments(*np.atleast_3d(table[:, Quantity.UNCONVERGED])[..., 0])
        metrics = {metric: self._score(name, metric) for metric in self.metrics}
        gives = self.layout.gives[index]
        coverage = Moments(*self.layout.in_shape_of_y(self.tables.coverage[:, index]))
        by_state = self.tables.state_errors[:, index].reshape(VARIANCE_FIELDS, self.layout.steps, self.layout.order)
        state_error = Moments(*by_state)
        nees = Moments(*self.tables.nees[:, index])
        return Statistics(
            mean=estimate.average,
            mean_se=estimate.average_se,
            variance=estimate.variance,
            variance_se=estimate.variance_se,
            mse=squared_error.average,
            mse_se=squared_error.average_se,
            distance=distance.average if self.layout.has_reference else None,
            distance_se=distance.average_se if self.layout.has_reference else None,
            prediction_mae=prediction_error.average,
            prediction_mae_se=prediction_error.average_se,
            unconverged=np.rint(unconverged.mean * unconverged.runs).astype(int),
            non_finite=runs - self._kept_runs(name),
            coverage=coverage.average if gives.std else None,
            coverage_se=coverage.average_se if gives.std else None,
            state_mse=state_error.average if gives.states else None,
            state_mse_se=state_error.average_se if gives.states else None,
            nees=nees.average if gives.covariance else None,
            nees_se=nees.average_se if gives.covariance else None,
            seconds=None if self.seconds is None else self.seconds[index],
            metrics={metric: moments.average[()] for metric, moments in metrics.items()},
            metrics_se={metric: moments.average_se[()] for metric, moments in metrics.items()},
            _errors=self._histograms(name),
        )

    def difference(self, first: str, second: str, metric: str | None, overall: bool) -> Difference:
        """See `Study.difference`."""
        if metric is not None and metric not in self.metrics:
            raise ValueError(f"This study has no metric {metric!r}. It has: {', '.join(self.metrics) or 'none'}.")
        if self._score(first, metric).mean.shape != self._score(second, metric).mean.shape:
            raise ValueError(f"The metric {metric!r} has different shapes for {first!r} and {second!r}.")
        at_each_step, scores = np.split(self._pair_table(first, second), [self.layout.columns], 1)
        if overall or metric is not None:
            moments = self._select_metric(scores, first, metric)
        else:
            moments = Moments(*self.layout.in_shape_of_y(at_each_step))
        is_reversed = self.names.index(first) > self.names.index(second)
        mean = -moments.average if is_reversed else moments.average
        return Difference(mean[()], moments.average_se[()])

    def omissions(self, runs: int) -> Iterator[str]:
        """A message for each figure that leaves runs out."""
        for name in self.names:
            kept = self._kept_runs(name)
            if kept < runs:
                yield f"{runs - kept:,} of {runs:,} runs were not finite for {name!r}, and are left out of its figures."
            for metric in self.metrics:
                lost = kept - int(self._score(name, metric).runs.min(initial=kept))
                if lost:
                    yield f"The metric {metric!r} was not finite in {lost:,} runs of {name!r}; its mean omits them."

    def _kept_runs(self, name: str) -> int:
        estimate = Moments(*self.tables.moments[:, self.names.index(name), Quantity.ESTIMATE])
        return int(estimate.runs[0])

    def _histograms(self, name: str) -> ErrorHistograms:
        series, cells, bins = self.layout.histogram_shape
        by_estimator = self.totals.histograms._replace(shape=(len(self.names), *self.layout.output_shape, cells, bins))
        return ErrorHistograms(
            counts=by_estimator.row(self.names.index(name)),
            pooled_steps=histograms.pooled_steps(series, self.layout.steps),
            unit=self.error_unit,
            overall_mse_se=float(self._score(name, None).average_se),
        )

    def _pair_table(self, first: str, second: str) -> Float[np.ndarray, "field column+score"]:
        """The moments of the earlier estimator's errors minus the later one's."""
        if first == second:
            exactly_zero = [2, 0, 0]  # two runs, the fewest that give a variance, with no mean and no spread
            return np.outer(exactly_zero, np.ones(self.tables.pairs.shape[-1]))
        earlier, later = sorted(self.names.index(name) for name in (first, second))
        if (earlier, later) not in self.layout.pairs:
            raise ValueError(f"This study did not keep that difference. Run it with pairs=[({first!r}, {second!r})].")
        return self.tables.pairs[:, self.layout.pairs.index((earlier, later))]

    def _score(self, name: str, metric: str | None) -> Moments:
        return self._select_metric(self.tables.scores[:, self.names.index(name)], name, metric)

    def _select_metric(self, scores: Float[np.ndarray, "field score"], name: str, metric: str | None) -> Moments:
        """One metric's moments, in the shape that it has for the estimator `name`."""
        start = 0
        shape = ()
        if metric is not None:
            position = self.metrics.index(metric)
            start = 1 + sum(self.layout.metric_widths[:position])
            shape = self.layout.metric_shapes[position][self.names.index(name)]
        return Moments(*(field[start : start + math.prod(shape)].reshape(shape) for field in scores))
