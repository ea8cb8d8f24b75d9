"""Getting an ARMAX model for a log: from a model file, or by a fit."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import numpy as np

import jaxmhe
from jaxmhe import logs
from jaxmhe.cli import fitting, seasons
from jaxmhe.cli.options import FitOptions, NoiseFamily
from jaxmhe.learning import structure
from jaxmhe.storage.description import Description


def load(stored: Description, log: logs.Log | None = None) -> jaxmhe.ARMAX:
    """With a log, any season begins where that does."""
    from jaxmhe.storage.models import build_model

    model = build_model(stored)
    assert isinstance(model, jaxmhe.ARMAX)
    return model if log is None else seasons.aligned(model, stored.source, log)


def load_or_fit(
    stored: Description | None, log: logs.Log, options: FitOptions, rows: int | None = None
) -> jaxmhe.ARMAX:
    """Load the stored model, or else fit one to the log's first `rows` and report on it."""
    if stored is not None:
        return load(stored, log)
    result = fit([log], options, rows)
    fitting.announce(result)
    return result.model


def fit(records: Sequence[logs.Log], options: FitOptions, rows: int | None = None) -> jaxmhe.Fit:
    """Fit a model to the first `rows` of each record. Its remarks and problems are for the caller to report."""
    orders = checked_orders(records, options, rows)
    with fitting.naming_columns(records[0]):
        return jaxmhe.fit(
            [log.y[:rows] for log in records],
            [log.u[:rows] for log in records],
            **orders._asdict(),
            noise="gaussian" if options.noise == NoiseFamily.GAUSSIAN else "t",
            spikes=options.spikes,
            period=options.period or None,
            progress=sys.stderr.isatty(),
        )


def checked_orders(records: Sequence[logs.Log], options: FitOptions, rows: int | None = None) -> structure.OrderRequest:
    """The orders asked for, once it is known that these records can be fitted. This needs no JAX."""
    orders = requested_orders(options)
    measured = [log.y[:rows][np.isfinite(log.y[:rows])] for log in records]
    with fitting.naming_columns(records[0]):
        structure.allowed(orders, len(records[0].u_names), [len(values) for values in measured])
        structure.require_variation(np.concatenate(measured), np.concatenate([log.u[:rows] for log in records]))
    return orders


def requested_orders(options: FitOptions) -> structure.OrderRequest:
    return structure.OrderRequest(options.na, _per_input(options.nb), options.nc, _per_input(options.delay))


def _per_input(values: list[int] | None) -> int | list[int] | None:
    """A flag that is given once holds for every input."""
    if not values:
        return None
    return values[0] if len(values) == 1 else values
