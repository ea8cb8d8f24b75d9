"""Cleaning a whole export: each column by itself, with one table and one report for all."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmhe.cleaning import report
from jaxmhe.cleaning.modelling import Recipe
from jaxmhe.cleaning.report import SampleLabels, Switches
from jaxmhe.cleaning.result import Cleaned
from jaxmhe.cleaning.run import Inputs, clean_log
from jaxmhe.cleaning.settings import Settings
from jaxmhe.display.printing import printable
from jaxmhe.display.progress import stages
from jaxmhe.engine.threads import in_threads
from jaxmhe.learning import structure
from jaxmhe.models.armax import ARMAX
from jaxmhe.screening.marks import Series

if TYPE_CHECKING:
    import pandas as pd

Name = TypeVar("Name", bound=Hashable)


@dataclass(frozen=True, eq=False, repr=False)
class CleanedTable(Mapping[Hashable, Cleaned]):
    """The cleaned columns of a table. It maps the name of each column of numbers to its `Cleaned`."""

    _columns: Mapping[Any, Cleaned]
    _others: Mapping[Any, ArrayLike]  # the columns that hold no numbers
    notes: tuple[str, ...] = ()  #: the remarks on the table as a whole
    _index: SampleLabels = None

    def __getitem__(self, name: Hashable) -> Cleaned:
        return self._columns[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"CleanedTable({list(self)})"

    def to_frame(self) -> "pd.DataFrame":
        """Put all results in one table.

        Returns:
            A row for each sample. A column NAME gives `measured_NAME`, `cleaned_NAME` and so on, unless it holds no
                numbers: then it comes back as it was.
        """
        import pandas as pd

        tables = [cleaned.to_frame().add_suffix(f"_{name}") for name, cleaned in self.items()]
        others = pd.DataFrame(dict(self._others), index=self._index)  # pyright: ignore[reportArgumentType]
        return pd.concat([*tables, others], axis=1)

    def summary(self) -> str:
        """Say what was done.

        Returns:
            A table to print, with a row of counts for each column, and then the notes.
        """
        return printable(self._report(report.KEYWORDS))

    def _report(self, switches: Switches) -> str:
        has_limits = any(cleaned._outside.any() for cleaned in self.values())
        lines = report.table({str(name): _counts(cleaned, has_limits) for name, cleaned in self.items()})
        for name, cleaned in self.items():
            lines += [f"{name}: {remark}" for remark in cleaned._remarks(None)]
        lines += [f"{name}: It holds no numbers, so it is passed through." for name in self._others]
        undo = report.how_to_undo([cleaned._changes for cleaned in self.values()], switches)
        return "\n".join([*lines, *self.notes, undo]).rstrip()


def _counts(cleaned: Cleaned, has_limits: bool) -> dict[str, str]:
    changes = cleaned._changes
    observed = ~np.isnan(cleaned.measured)
    marks = {"readings": observed, "unchanged": observed & ~cleaned.spike, "spikes": changes.spikes}
    if has_limits:
        marks["beyond limits"] = changes.outside
    marks |= {"stuck": changes.stuck, "gaps filled": changes.gaps, "jumps kept": cleaned.jump}
    return {heading: f"{marked.sum():,}" for heading, marked in marks.items()}


def clean_columns(
    columns: Mapping[Name, Series], u: Inputs, source: ARMAX | Recipe, settings: Mapping[Name, Settings]
) -> dict[Name, Cleaned]:
    """Clean each column, on all cores. One that cannot be cleaned comes back as it was, with the cause as its note."""
    if isinstance(source, Recipe):
        structure.require_varied_inputs(u)  # no one column is to blame for these
    results: dict[Name, Cleaned] = {}

    def clean_column(name: Name) -> None:
        measured = columns[name]
        try:
            results[name] = clean_log(measured, u, source, settings[name], lambda *_: None)
        except (ValueError, np.linalg.LinAlgError) as error:
            note = f"It is passed through, since it cannot be cleaned. {error}"
            results[name] = Cleaned.plain(measured, measured, note, settings[name].level)

    with stages(None) as show:
        first, *others = columns
        show("Cleaning the columns", 0, len(columns))
        clean_column(first)  # alone, or each thread would trace and compile the same programs
        for done, _ in enumerate(in_threads(clean_column, others, jax.local_devices()[:1], ahead=len(columns)), 2):
            show("Cleaning the columns", done, len(columns))
    return {name: results[name] for name in columns}
