"""The data for a fit: one record or several, stacked, without the values that would make the fit meaningless."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host
from jaxmhe.models import seasons, series
from jaxmhe.models.protocol import Model


class Records(NamedTuple):
    """Records stacked to one length. A short one repeats its last sample where `valid` is false.

    The arrays are NumPy's, unless they are traced.
    """

    y: Float[Array, "record time *outputs"]
    u: Float[Array, "record time inputs"]
    valid: Bool[Array, "record time"]
    min_sigma: Float[Array, ""] | None = None  #: what the data's habits show, where its smallest step does not

    @property
    def observed(self) -> Bool[Array, "record time"]:
        """The samples that are neither padding nor gaps."""
        return self.valid & host.namespace(self).isfinite(self.y)

    def resolution(self) -> Float[Array, ""]:
        """The standard deviation of rounding to the smallest step in y, below which no σ can be told from the data."""
        xp = host.namespace(self)
        largest_value = xp.where(self.observed, xp.abs(self.y), 0).max()
        rounding = 16 * xp.finfo(self.y.dtype).eps * largest_value

        def smallest(changes: Array) -> Array:
            return xp.where(xp.abs(changes) > rounding, xp.abs(changes), xp.inf).min(initial=xp.inf)

        # The steps of a ramp that never rests, such as a turning shaft's angle, show its slope and not its rounding.
        steps = xp.diff(self.y)
        rises = (steps > rounding).sum()
        falls = (steps < -rounding).sum()
        is_ramp = 20 * xp.maximum(rises, falls) > 19 * xp.isfinite(steps).sum()
        quantum = xp.minimum(smallest(steps), xp.where(is_ramp, smallest(xp.diff(steps)), xp.inf))
        least = rounding if self.min_sigma is None else xp.maximum(rounding, self.min_sigma)
        return xp.maximum(xp.where(xp.isfinite(quantum), quantum, 0) / 12**0.5, least)

    def with_gaps(self, marked: Bool[np.ndarray, "record time"]) -> "Records":
        """These records with gaps at the marks."""
        return self._replace(y=np.where(marked, np.nan, self.y))

    def less_season(self, model: Model) -> "Records":
        """These records without the model's season, wherever in it each of them begins."""
        if model.season is None:
            return self
        xp = host.namespace(self, model)
        pairs = zip(xp.where(self.valid, self.y, np.nan), self.u, strict=True)
        return self._replace(y=self.y - xp.stack([seasons.profile_for(model, y, u) for y, u in pairs]))

    def between(self, span: slice) -> "Records":
        """The same span of time from each record."""
        return self._replace(y=self.y[:, span], u=self.u[:, span], valid=self.valid[:, span])


def gather(
    y: Numbers, u: Numbers | None, inputs: int | None, sample_shape: tuple[int, ...] = ()
) -> tuple[Records, bool | None]:
    """Check and stack a user's data.

    Args:
        y: One record, or several as a list or along one more axis.
        u: The inputs, arranged as `y` is.
        inputs: How many inputs there must be, if that is known.
        sample_shape: The shape of one measurement.

    Returns:
        The records, and whether they have gaps, which is None if they are traced.
    """
    if not _holds_several(y, sample_shape):
        y = [y]
        u = [u]
    elif u is None:
        u = [None] * len(y)
    elif len(u) != len(y):
        raise ValueError(f"y holds {len(y)} records, and u {len(u)}. Give one u for each record.")

    y_records = []
    u_records = []
    gap_flags = []
    for y_record, u_record in zip(y, u, strict=True):
        measurements, has_gaps = series.output(y_record, sample_shape)
        y_records.append(measurements)
        u_records.append(series.inputs(u_record, inputs, len(measurements)))
        gap_flags.append(has_gaps)
        inputs = u_records[0].shape[1]  # the later records must match the first

    xp = host.namespace(y_records, u_records)
    lengths = np.array([len(record) for record in y_records])
    time = np.arange(lengths.max())

    def padded(record: Numbers) -> Array:
        record = xp.asarray(record, float)
        return record if len(record) == len(time) else record[np.minimum(time, len(record) - 1)]

    records = Records(
        y=xp.stack([padded(record) for record in y_records]),
        u=xp.stack([padded(record) for record in u_records]),
        valid=xp.asarray(time < lengths[:, None]),
    )
    return records, None if None in gap_flags else any(gap_flags)


def gather_tables(y: Numbers, u: Numbers | None) -> Records:
    """Check and stack concrete records with any number of outputs. A list of plain series is several of one output."""
    has_records = isinstance(y, list | tuple) and len(y) and not isinstance(y[0], list | tuple) and np.ndim(y[0])
    if not has_records and np.ndim(checks.numbers(y, "y")) < 3:
        y = [y]
        u = [u]
    for name, tables in (("y", y), ("u", u)):
        _require_same_columns(name, () if tables is None else tables)
    shape = np.shape(y[0])
    outputs = math.prod(shape[1:])
    if len(shape) > 2 or outputs > len(y[0]):
        raise ValueError(f"A record of y must have shape (time, outputs), not {shape}. Give several as a list.")
    return gather([np.reshape(checks.numbers(record, "y"), (-1, outputs)) for record in y], u, None, (outputs,))[0]


def _require_same_columns(name: str, tables: Sequence[Numbers]) -> None:
    def columns(table: Numbers) -> str:
        count = 0 if table is None else math.prod(np.shape(table)[1:])
        return f"{count} column(s)" + (f", {list(getattr(table, 'columns', ()))}" if is_named else "")

    is_named = all(hasattr(table, "columns") for table in tables)
    for number, table in enumerate(tables):
        if columns(table) != columns(tables[0]):
            raise ValueError(
                f"Record {number} of {name} (counted from 0) has {columns(table)}, but record 0 has "
                f"{columns(tables[0])}. All records need the same columns, in the same order."
            )


def _holds_several(y: Numbers, sample_shape: tuple[int, ...]) -> bool:
    """Whether an item of `y` is a whole record, and not a sample."""
    if isinstance(y, list | tuple) and len(y):
        item_shape = np.shape(y[0])
    elif hasattr(y, "columns"):  # a data frame is always one record
        return False
    else:
        item_shape = np.shape(y)[1:]
    sample_axes = 1 if math.prod(sample_shape) > 1 else 0
    return len(item_shape) > sample_axes and math.prod(item_shape) > 1


class Standardisation(NamedTuple):
    """Means and standard deviations. A fit works in these units, so that its result does not depend on the data's."""

    y_mean: Float[Array, ""]
    y_scale: Float[Array, ""]
    u_mean: Float[Array, " inputs"]
    u_scale: Float[Array, " inputs"]


def standardised(records: Records) -> tuple[Records, Standardisation]:
    """Give the output and each input a mean of 0 and a standard deviation of 1."""
    observed = records.observed
    valid = records.valid[..., None]
    units = Standardisation(
        y_mean=records.y.mean(where=observed),
        y_scale=records.y.std(where=observed),
        u_mean=records.u.mean((0, 1), where=valid),
        u_scale=records.u.std((0, 1), where=valid),
    )
    y = (records.y - units.y_mean) / units.y_scale
    u = (records.u - units.u_mean[None, None]) / units.u_scale[None, None]
    return Records(y, u, records.valid), units
