"""The words in which a cleaned log is reported."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxmhe.screening.marks import Marks, Series, runs

if TYPE_CHECKING:
    import pandas as pd

SampleLabels: TypeAlias = "Sequence[object] | np.ndarray | pd.Index | pd.Series | None"


class Changes(NamedTuple):
    """The samples that got a new value, by the kind of change."""

    spikes: Marks
    stuck: Marks
    outside: Marks  #: the user's limits
    gaps: Marks


class Switches(NamedTuple):
    """How the user undoes each kind of change."""

    spikes: str
    stuck: str
    outside: str
    gaps: str
    habits: str


KEYWORDS = Switches("sensitivity=0", "stuck=False", "wider limits", "fill=False", "habits=False")
FLAGS = Switches("--sensitivity 0", "--no-stuck", "wider --limits", "--no-fill", "--no-habits")
_PURPOSES = ("keep the spikes", "keep the stuck runs", "keep what is beyond them", "leave the gaps open")


def how_to_undo(changes: Sequence[Changes], switches: Switches | None) -> str:
    """A sentence that names the switch for each kind of change that was made to any of these logs."""
    if switches is None:
        return ""
    made = [any(log[kind].any() for log in changes) for kind in range(len(_PURPOSES))]
    clauses = [f"{switches[kind]} to {purpose}" for kind, purpose in enumerate(_PURPOSES) if made[kind]]
    return f"Pass {', or '.join(clauses)}." if clauses else ""


def habits_line(phrases: Sequence[str], switches: Switches | None) -> str:
    undo = f" ({switches.habits} ignores that)" if switches else ""
    return f"Taken as normal{undo}: the log {', and '.join(phrases)}."


def events_line(noun: str, action: str, marked: Marks, sizes: Series, labels: SampleLabels) -> str:
    """Count the marked samples, and name the largest if its size is known."""
    if not marked.any():
        return f"No {noun}s."
    count = f"{counted(marked.sum(), noun)} {action}"
    largest = int(np.where(marked, np.abs(sizes), -1).argmax())
    if np.isnan(sizes[largest]):
        return f"{count}."
    return f"{count}; the largest is {sizes[largest]:+.4g} at {_label(labels, largest)}."


def runs_line(noun: str, marked: Marks, cleaned: Series, labels: SampleLabels) -> str:
    """Count the runs of marked samples, and name the longest."""
    if not marked.any():
        return f"No {noun}s."
    spans = runs(marked)
    start, stop = spans[np.diff(spans).argmax()]
    action = "left open" if np.isnan(cleaned[marked]).any() else "filled"
    return (
        f"{counted(len(spans), noun)} {action}, {counted(marked.sum(), 'sample')} in all; "
        f"the longest is {counted(stop - start, 'sample')} from {_label(labels, start)}."
    )


def table(rows: Mapping[str, Mapping[str, str]]) -> list[str]:
    """Lines with a name on the left, and then its cells under their headings."""
    headings = list(next(iter(rows.values())))
    lines = [("column", *headings), *((name, *cells.values()) for name, cells in rows.items())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in lines]


def _label(labels: SampleLabels, sample: int) -> str:
    if labels is None:
        return f"sample {sample}"
    by_position = getattr(labels, "iloc", labels)
    return str(by_position[sample])


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
