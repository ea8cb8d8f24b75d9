"""What a command says about a fit of any kind."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli.console import say

if TYPE_CHECKING:
    from jaxmhe.learning.reports import Labels


def labels_of(log: logs.Log, sample_time: float | None = None) -> Labels:
    """A `sample_time` is in seconds, and serves a log without stamps."""
    from jaxmhe.learning.reports import Labels

    step: float | timedelta | None = log.sample_time or sample_time
    if step is not None and (log._grid is None or log._grid.scale.kind != "number"):
        step = timedelta(seconds=step) if 1e-4 <= step < 1e13 else step
    return Labels(sample_time=step, outputs=log.y_names, inputs=log.u_names)


@contextmanager
def naming_columns(log: logs.Log) -> Iterator[None]:
    """Add a column's name to an error that knows only its index. A fit's warnings are left to the caller."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="jaxmhe.cli")
        try:
            yield
        except ValueError as error:
            column = re.match(r"(Input|Output) (\d+) ", str(error))
            if column is None:
                raise
            name = (log.u_names if column[1] == "Input" else log.y_names)[int(column[2])]
            raise ValueError(f"{error} {column[0]}is {name!r}.") from None


def announce(result: jaxmhe.Fit) -> None:
    """Tell of a model that was fitted because none was given."""
    orders = "" if result.orders is None else f" {result.orders}."
    say(f"No --model was given, so one was fitted:{orders}\n  {result.model}")
    for remark in result.remarks:
        say(remark)
    for problem in result.problems():
        say(f"Warning: {problem}")
