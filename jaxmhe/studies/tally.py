"""The totals of the runs so far, which are merged on the host."""

import math
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Int

from jaxmhe.studies import processes
from jaxmhe.studies.checkpoint import CheckpointFile, Totals
from jaxmhe.studies.histograms import Sparse
from jaxmhe.studies.layout import TableLayout, Tables
from jaxmhe.studies.moments import Moments

_SECONDS_BETWEEN_SAVES = 1.0


class Tally:
    """The running totals of one study, or of a grid's. They start from a checkpoint.

    Only the first process touches that, so hosts need no shared disk.
    """

    def __init__(self, layouts: Sequence[TableLayout], checkpoint: CheckpointFile | None) -> None:
        self.runs_done = [0] * len(layouts)  #: of each study
        self._totals = [
            Totals(Tables(*map(np.zeros, layout.shapes())), Sparse.empty(layout.histogram_shape)) for layout in layouts
        ]
        self._current = 0
        self._current_counts: Int[np.ndarray, "series cell bin"] | None = None  # dense, to be added to
        self._checkpoint = checkpoint
        self._next_save = -math.inf
        if checkpoint is not None:
            self._resume(checkpoint)

    def add(
        self, study: int, blocks: Tables[np.ndarray], counts: Int[np.ndarray, "series cell bin"], runs: int
    ) -> None:
        """Merge in a result of `reduce_blocks`, which holds so many runs."""
        if study != self._current or self._current_counts is None:
            self._store_counts()
            self._current = study
            self._current_counts = self._totals[study].histograms.dense()
        for total, by_block in zip(self._totals[study].tables, blocks, strict=True):
            merged = Moments.merged(np.concatenate([[total], by_block]))
            total[...] = merged[: len(total)]
        self._current_counts += counts
        self.runs_done[study] += runs

    def totals(self) -> list[Totals]:
        self._store_counts()
        return self._totals

    def save(self, now: bool) -> None:
        """Write the checkpoint now, or else every second, unless that would take a tenth of the time."""
        if self._checkpoint is None:
            return
        if processes.true_on_any(now or time.monotonic() > self._next_save):
            started = time.monotonic()
            processes.run_on_first(partial(self._checkpoint.write, self.totals(), self.runs_done))
            finished = time.monotonic()
            self._next_save = finished + max(_SECONDS_BETWEEN_SAVES, 10 * (finished - started))

    def _store_counts(self) -> None:
        if self._current_counts is not None:
            tables = self._totals[self._current].tables
            self._totals[self._current] = Totals(tables, Sparse.of(self._current_counts))

    def _resume(self, checkpoint: CheckpointFile) -> None:
        stored = processes.read_on_first(checkpoint.read)
        if stored:
            self._totals, self.runs_done = checkpoint.restored(stored, self._totals)
