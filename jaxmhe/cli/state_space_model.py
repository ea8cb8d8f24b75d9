"""Fitting a state-space model to logs, which several --y or an --order ask for."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Sequence

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli.fitting import naming_columns
from jaxmhe.cli.options import FitOptions, LogOptions, NoiseFamily


def is_asked_for(log_options: LogOptions, options: FitOptions) -> bool:
    """Whether the model to fit is a state-space one. If so, the flags of an ARMAX model are refused."""
    if len(log_options.y or ()) < 2 and options.order is None:
        return False
    given = {"--na": options.na, "--nb": options.nb, "--nc": options.nc, "--period": options.period}
    for flag, value in (given | {"--log": log_options.log or None}).items():
        if value is not None:
            raise ValueError(f"{flag} is for an ARMAX model, but several --y or an --order fit a state-space one.")
    if max(options.delay or [0]) > 1:
        raise ValueError("In a state-space fit --delay is 0 or 1, and the states hold any more. Raise the --order.")
    if len(options.delay or [0]) not in (1, len(log_options.u or ())):
        raise ValueError("Give --delay once, or once for each --u.")
    return True


def fit(
    records: Sequence[logs.Log], periods: Sequence[float | None], options: FitOptions, rows: int | None = None
) -> jaxmhe.Fit:
    """Fit to the first `rows` of each record. `periods` are those of the outputs that are angles."""
    is_direct = [delay == 0 for delay in options.delay or ()]
    with naming_columns(records[0]):
        result = jaxmhe.fit_state_space(
            [log.y[:rows].reshape(-1, len(log.y_names)) for log in records],
            [log.u[:rows] for log in records],
            options.order,
            feedthrough=is_direct[0] if len(is_direct) == 1 else is_direct or None,
            noise="gaussian" if options.noise == NoiseFamily.GAUSSIAN else "t",
            progress=sys.stderr.isatty(),
        )
    if not any(periods):
        return result
    fields = {field.name: getattr(result.model, field.name) for field in dataclasses.fields(result.model)}
    fields["wrap"] = periods
    return dataclasses.replace(result, model=jaxmhe.StateSpace(**fields))
