"""Getting an ARMAX model for a log: from a model file, or by a fit."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli.console import say
from jaxmhe.cli.options import FitOptions, NoiseFamily
from jaxmhe.learning import structure
from jaxmhe.storage.description import Description


def load(stored: Description) -> jaxmhe.ARMAX:
    from jaxmhe.storage.models import build_model

    model = build_model(stored)
    assert isinstance(model, jaxmhe.ARMAX)
    return model


def load_or_fit(
    stored: Description | None, log: logs.Log, options: FitOptions, rows: int | None = None
) -> jaxmhe.ARMAX:
    """Load the stored model, or else fit one to the log's first `rows` and report on it."""
    if stored is not None:
        return load(stored)
    result = fit([log], options, rows)
    say(f"No --model was given, so one was fitted: {result.orders}.\n  {result.model}")
    for remark in result.remarks:
        say(remark)
    for problem in result.problems():
        say(f"Warning: {problem}")
    return result.model


def fit(records: Sequence[logs.Log], options: FitOptions, rows: int | None = None) -> jaxmhe.Fit:
    """Fit a model to the first `rows` of each record. Its remarks and problems are for the caller to report."""
    orders = checked_orders(records, options, rows)
    y = [log.y[:rows] for log in records]
    u = [log.u[:rows] for log in records]
    noise = "gaussian" if options.noise == NoiseFamily.GAUSSIAN else "t"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        return jaxmhe.fit(y, u, **orders._asdict(), noise=noise, spikes=options.spikes, progress=sys.stderr.isatty())


def checked_orders(records: Sequence[logs.Log], options: FitOptions, rows: int | None = None) -> structure.OrderRequest:
    """The orders asked for, once it is known that these records can be fitted. This needs no JAX."""
    orders = requested_orders(options)
    input_names = records[0].u_names
    measured = [log.y[:rows][np.isfinite(log.y[:rows])] for log in records]
    try:
        structure.allowed(orders, len(input_names), [len(values) for values in measured])
        structure.require_variation(np.concatenate(measured), np.concatenate([log.u[:rows] for log in records]))
    except ValueError as error:
        message = str(error)
        for index, name in enumerate(input_names):  # the library knows an input only by its index
            if message.startswith(f"Input {index} "):
                message += f" Input {index} is {name!r}."
        raise ValueError(message) from None
    return orders


def requested_orders(options: FitOptions) -> structure.OrderRequest:
    return structure.OrderRequest(options.na, _per_input(options.nb), options.nc, _per_input(options.delay))


def _per_input(values: list[int] | None) -> int | list[int] | None:
    """A flag that is given once holds for every input."""
    if not values:
        return None
    return values[0] if len(values) == 1 else values
