"""The tables in which a study keeps its totals, and where each figure lies in them."""

import math
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxmhe.models.angles import Periods
from jaxmhe.studies import histograms

Shape = tuple[int, ...]
Entry = TypeVar("Entry")

#: How many fields of `Moments` a table holds: up to the fourth power, or up to the second.
ALL_FIELDS = 5
VARIANCE_FIELDS = 3


class Quantity(IntEnum):
    """What is averaged over the runs at each step. The order is part of the checkpoint's format."""

    ESTIMATE = 0
    SQUARED_ERROR = 1
    SQUARED_DISTANCE = 2
    ABSOLUTE_PREDICTION_ERROR = 3
    UNCONVERGED = 4


class Tables(NamedTuple, Generic[Entry]):
    """The moments of some runs, or their shapes. The first axis of each table holds the fields of `Moments`.

    A run's scores are its mean squared error, and then the entries of each metric. The names are part of the
    checkpoint's format.
    """

    moments: Entry  #: (field, estimator, quantity, column)
    scores: Entry  #: (field, estimator, score)
    pairs: Entry  #: (field, pair, column + score): the differences in squared error, and then in the scores
    coverage: Entry  #: (field, estimator, column)
    state_errors: Entry  #: (field, estimator, steps × state): squared
    nees: Entry  #: (field, estimator, steps)


class Gives(NamedTuple):
    """What an estimator gives besides ŷ, and the truth allows to be judged."""

    std: bool
    states: bool
    covariance: bool


@jax.tree_util.register_static
class TableLayout(NamedTuple):
    """The sizes of a study, which fix the shapes of its tables. Estimators are known by their indices."""

    steps: int
    groups: tuple[tuple[int, ...], ...]  #: the estimators that share a compiled body
    has_reference: bool  #: if so, the first group is the reference alone
    pairs: tuple[tuple[int, int], ...]  #: the estimators whose differences are kept, the lower index first
    metric_shapes: tuple[tuple[Shape, ...], ...]  #: for each metric, its shape for each estimator
    gives: tuple[Gives, ...]  #: for each estimator
    order: int  #: of the plant, or 0 if no estimator gives its states
    output_shape: Shape  #: of one sample of y
    wrap: Periods
    numbers_per_run: int  #: that a block holds, besides the filters' scratch memory

    @property
    def estimators(self) -> int:
        return sum(len(group) for group in self.groups)

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    @property
    def columns(self) -> int:
        """A quantity has a column for each step of the first output, then of the second, and so on."""
        return self.outputs * self.steps

    @property
    def metric_widths(self) -> list[int]:
        """How many scores each metric takes up: as many as its largest value has entries."""
        return [max(math.prod(shape) for shape in shapes) for shapes in self.metric_shapes]

    @property
    def scores(self) -> int:
        return 1 + sum(self.metric_widths)

    def shapes(self) -> Tables[Shape]:
        return Tables(
            moments=(ALL_FIELDS, self.estimators, len(Quantity), self.columns),
            scores=(VARIANCE_FIELDS, self.estimators, self.scores),
            pairs=(VARIANCE_FIELDS, len(self.pairs), self.columns + self.scores),
            coverage=(VARIANCE_FIELDS, self.estimators, self.columns),
            state_errors=(VARIANCE_FIELDS, self.estimators, self.steps * self.order),
            nees=(VARIANCE_FIELDS, self.estimators, self.steps),
        )

    @property
    def moment_count(self) -> int:
        return sum(map(math.prod, self.shapes()))

    @property
    def histogram_shape(self) -> tuple[int, int, int]:
        """(estimator × output, cell, bin)."""
        return histograms.shape(self.estimators * self.outputs, self.steps)

    def in_shape_of_y(self, table: Float[np.ndarray, "*rows column"]) -> Float[np.ndarray, "..."]:
        """Turn the last axis into one for the steps and, if y has one, one for the outputs."""
        by_output = table.reshape(*table.shape[:-1], *self.output_shape, self.steps)
        return by_output.swapaxes(-1, -2) if self.output_shape else by_output
