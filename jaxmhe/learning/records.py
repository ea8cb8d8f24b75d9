"""The data for a fit: one record or several, checked for what would make the fit meaningless."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe import checks
from jaxmhe.checks import Numbers
from jaxmhe.models import series


class Records(NamedTuple):
    """Records stacked to one length. A short one repeats its last sample where `valid` is false."""

    y: Float[Array, "record time"]
    u: Float[Array, "record time inputs"]
    valid: Bool[Array, "record time"]

    @property
    def seen(self) -> Bool[Array, "record time"]:
        return self.valid & jnp.isfinite(self.y)

    def resolution(self) -> Float[Array, ""]:
        """The standard deviation of rounding to the smallest step in y, below which no σ can be told from the data."""
        steps, values = jnp.abs(jnp.diff(self.y)), jnp.where(self.seen, jnp.abs(self.y), 0)
        rounding = 16 * jnp.finfo(self.y.dtype).eps * values.max()
        smallest = jnp.where(steps > rounding, steps, jnp.inf).min()
        return jnp.maximum(jnp.where(jnp.isfinite(smallest), smallest, 0) / 12**0.5, rounding)


def gather(y: Numbers, u: Numbers | None, inputs: int | None) -> tuple[Records, bool | None]:
    """The records, and whether they have gaps. A list of series, or a 2-D y, is several records."""
    listed = isinstance(y, list | tuple) and len(y) > 0 and np.ndim(y[0]) > 0 and np.size(y[0]) > 1
    if listed or (np.ndim(y) == 2 and np.shape(y)[-1] > 1 and not hasattr(y, "columns")):
        if u is not None and len(u) != len(y):
            raise ValueError(f"y holds {len(y)} records, and u {len(u)}. Give one u for each record.")
        pairs = zip(y, [None] * len(y) if u is None else u, strict=True)
    else:
        pairs = [(y, u)]
    outputs, drives, gaps = [], [], []
    for y_part, u_part in pairs:
        values, has_gaps = series.output(y_part)
        drives.append(series.inputs(u_part, inputs, len(values)))
        outputs.append(values)
        gaps.append(has_gaps)
        inputs = drives[0].shape[1]
    arrays, length = jnp if checks.is_traced(outputs, drives) else np, max(map(len, outputs))

    def stack(parts: list[Numbers]) -> Array:
        widths = [[(0, length - len(part))] + [(0, 0)] * (part.ndim - 1) for part in parts]
        return checks.floats(
            arrays.stack(
                [
                    arrays.pad(p, w, mode="edge") if p.size else np.zeros((length, 0))
                    for p, w in zip(parts, widths, strict=True)
                ]
            )
        )

    valid = jnp.arange(length) < jnp.array([len(part) for part in outputs])[:, None]
    return Records(stack(outputs), stack(drives), valid), None if None in gaps else any(gaps)


def require_variation(records: Records, *, inputs_too: bool) -> None:
    seen = np.asarray(records.seen)
    y, u = np.asarray(records.y)[seen], np.asarray(records.u)[np.asarray(records.valid)]
    if np.ptp(y) == 0:
        raise ValueError(f"The output is constant ({y[0]:g}), so there is nothing to fit. Is it the right column?")
    for j in range(u.shape[1] if inputs_too else 0):
        if np.ptp(u[:, j]) == 0:
            raise ValueError(
                f"Input {j} (counted from 0) is constant, so its effect cannot be told from the operating point. "
                "Leave it out."
            )
        columns = (u[:, : j + 1] - u[:, : j + 1].mean(0)) / u[:, : j + 1].std(0)
        if len(u) > j + 1 and np.linalg.svd(columns, compute_uv=False)[-1] < 1e-6 * len(u) ** 0.5:
            raise ValueError(
                f"Input {j} (counted from 0) duplicates the inputs before it, or is a linear combination of them, so "
                "their effects cannot be told apart. Leave it out."
            )


def without_stuck_runs(records: Records) -> tuple[Records, int]:
    """Turn into gaps the runs of one value that are far longer than the rest of the data makes likely."""
    y, valid = np.array(records.y), np.asarray(records.valid)
    repeats = np.pad(y[:, 1:] == y[:, :-1], ((0, 0), (1, 0))) & valid
    run = np.cumsum(~repeats).reshape(y.shape)
    length = np.bincount(run.ravel())[run]
    usual = valid & (length < 20)
    rate = (repeats[usual].sum() + 1) / (usual.sum() + 2)
    # Where repeats are common the sensor is coarse, and a long run is a steady process.
    stuck = (
        repeats & (length >= 20) & (length * np.log(rate) < np.log(1e-12 / y.size)) & (rate < 0.5) & (usual.sum() > 20)
    )
    y[stuck] = np.nan
    return records._replace(y=jnp.asarray(y)), int(stuck.sum())


def bridged(y: Float[Array, " time"]) -> Float[Array, " time"]:
    """`y` with straight lines across its gaps."""
    index, seen = jnp.arange(len(y)), jnp.isfinite(y)
    before = jax.lax.cummax(jnp.where(seen, index, -1))
    after = jax.lax.cummin(jnp.where(seen, index, len(y)), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == len(y), before, after)
    y = jnp.where(seen, y, 0)
    return y[before] + (y[after] - y[before]) * (index - before) / jnp.maximum(after - before, 1)


class Units(NamedTuple):
    """Means and standard deviations. A fit works in these units, so that its result does not depend on the data's."""

    y_mean: Float[Array, ""]
    y_scale: Float[Array, ""]
    u_mean: Float[Array, " inputs"]
    u_scale: Float[Array, " inputs"]


def standardised(records: Records) -> tuple[Records, Units]:
    y, u, seen, valid = records.y, records.u, records.seen, records.valid[..., None]
    units = Units(y.mean(where=seen), y.std(where=seen), u.mean((0, 1), where=valid), u.std((0, 1), where=valid))
    return Records((y - units.y_mean) / units.y_scale, (u - units.u_mean) / units.u_scale, records.valid), units
