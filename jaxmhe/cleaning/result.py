"""What `clean` returns for one log."""

import dataclasses
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxmhe.cleaning import report
from jaxmhe.cleaning.report import Changes, SampleLabels, Switches
from jaxmhe.display.printing import printable
from jaxmhe.models.armax import ARMAX
from jaxmhe.screening.habits import Habits
from jaxmhe.screening.marks import Marks, Series

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("measured", "cleaned", "smoothed", "lower", "upper", "spike", "jump", "stuck")


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A cleaned log, as NumPy arrays with a value for each sample. `clean` returns one."""

    measured: Series  #: the log as it was given
    cleaned: Series  #: the measurement where it is sound, and elsewhere the best value given all others
    smoothed: Series  #: the signal without white sensor noise
    lower: Series  #: an interval for `cleaned`, of no width at a sound sample
    upper: Series  #: that interval's top
    spike_probability: Series  #: that the measurement is a spike
    jump_probability: Series  #: that the process jumped just before this sample
    stuck: Marks  #: the sensor repeated itself
    level: float  #: the probability of the interval
    model: ARMAX | None  #: None if the log was too short or too flat to fit one
    notes: tuple[str, ...]  #: the remarks that end the `summary`
    _jump_size: Series = field(repr=False)
    _outside: Marks = field(repr=False)  # the user's limits
    _habits: Habits | None = field(default=None, repr=False)
    _index: SampleLabels = field(default=None, repr=False)
    _with_holes: "Cleaned | None" = field(default=None, repr=False)  # also at the times that the index skips

    @classmethod
    def plain(
        cls, measured: Series, cleaned: Series, note: str, level: float, outside: Marks | None = None
    ) -> "Cleaned":
        """The result for a log that no model can be fitted to."""
        replaced = (cleaned != measured) & ~np.isnan(measured)
        return cls(
            measured=measured,
            cleaned=cleaned.copy(),
            smoothed=cleaned.copy(),
            lower=cleaned.copy(),
            upper=cleaned.copy(),
            spike_probability=replaced.astype(float),
            jump_probability=np.zeros(len(measured)),
            stuck=np.zeros(len(measured), bool),
            level=level,
            model=None,
            notes=(note,),
            _jump_size=np.zeros(len(measured)),
            _outside=np.zeros(len(measured), bool) if outside is None else outside,
        )

    @property
    def spike(self) -> Marks:
        """Where a measurement was replaced, which includes the stuck ones and those beyond the limits."""
        return self.spike_probability > 0.5

    @property
    def jump(self) -> Marks:
        """The first sample after each jump of the process itself. It is kept."""
        return self.jump_probability > 0.5

    def to_frame(self, index: SampleLabels = None) -> "pd.DataFrame":
        """Put the arrays in a table.

        Args:
            index: A label for each sample; by default the index of the pandas series that was cleaned.

        Returns:
            A row for each sample, and a column for each array. By default the holes of a time index get rows too.
        """
        import pandas as pd

        if index is None and self._with_holes is not None:
            return self._with_holes.to_frame()
        columns = {name: getattr(self, name) for name in (*COLUMNS, "spike_probability", "jump_probability")}
        return pd.DataFrame(columns, index=self._index if index is None else index)  # pyright: ignore

    def summary(self, time: SampleLabels = None) -> str:
        """Say what was done.

        Args:
            time: A label for each sample; by default the index of the pandas series that was cleaned.

        Returns:
            A few lines to print, on each kind of change and how to undo it, and then the `notes`.
        """
        if time is None and self._with_holes is not None:
            return self._with_holes.summary()
        labels = self._index if time is None else time
        if labels is not None and len(labels) != len(self.measured):
            raise ValueError(f"time has {len(labels)} labels, but there are {len(self.measured)} samples.")
        return printable(self._report(labels, report.KEYWORDS))

    def _report(self, labels: SampleLabels, switches: Switches | None) -> str:
        observed = ~np.isnan(self.measured)
        changes = self._changes
        corrections = self.measured - self.cleaned
        lines = [
            report.events_line("spike", "replaced", changes.spikes, corrections, labels),
            report.events_line("jump", "kept", self.jump, self._jump_size, labels),
            report.runs_line("gap", ~observed, self.cleaned, labels),
        ]
        if changes.stuck.any():
            lines.append(report.runs_line("stuck run", changes.stuck, self.cleaned, labels))
        if changes.outside.any():
            action = "beyond the limits replaced"
            lines.append(report.events_line("reading", action, changes.outside, corrections, labels))
        unchanged = f"{(observed & ~self.spike).sum():,} of {observed.sum():,} measurements are unchanged."
        lines.append(f"{unchanged} {report.how_to_undo([changes], switches)}".rstrip())
        return "\n".join([*lines, *self._remarks(switches)])

    def _remarks(self, switches: Switches | None) -> list[str]:
        phrases = [] if self._habits is None else self._habits.described()
        return [report.habits_line(phrases, switches), *self.notes] if phrases else [*self.notes]

    @property
    def _changes(self) -> Changes:
        is_filled_gap = np.isnan(self.measured) & ~np.isnan(self.cleaned)
        return Changes(self.spike & ~self.stuck & ~self._outside, self.stuck, self._outside, is_filled_gap)

    def _at(self, rows: np.ndarray, index: SampleLabels) -> "Cleaned":
        """The result at the user's own rows."""
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, **arrays, _index=index, _with_holes=self)
