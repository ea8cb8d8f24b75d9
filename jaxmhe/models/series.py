"""A user's y, u, scale and x0, checked against a model and brought to one shape and precision."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host, internals
from jaxmhe.models.protocol import Model
from jaxmhe.screening.marks import interpolated

if TYPE_CHECKING:
    import pandas as pd


class CheckedRecord(NamedTuple):
    y: Float[Array, "time *outputs"]
    u: Float[Array, "time inputs"]
    gaps: bool | None  #: whether y has any; None if that is not known until the program runs


def record(model: Model, y: Numbers, u: Numbers | None) -> CheckedRecord:
    """Check y and u, and bring them to the working precision, which is y's."""
    y, gaps = output(y, model.output_shape)
    u = inputs(u, model.inputs, len(y))
    dtype = jax.dtypes.canonicalize_dtype(y.dtype if y.dtype in (np.float32, np.float64) else model.dtype)
    if dtype == np.float32:
        _warn_if_coarse(model, y)
    if not gaps and checks.is_traced(u):
        gaps = None  # a traced input may not be finite
    return CheckedRecord(in_type(y, dtype), in_type(u, dtype), gaps)


def output(y: Numbers, shape: tuple[int, ...] = ()) -> tuple[Numbers, bool | None]:
    """Check `y`, whose samples have this `shape`.

    Returns:
        y with time on its first axis, and whether it has gaps, which is None if it is traced.
    """
    y = checks.numbers(y, "y")
    if y.ndim and {y.shape[1:], shape} == {(), (1,)}:
        y = host.elementwise(lambda _, y: y.reshape(-1, *shape), y)
    if not y.ndim or y.shape[1:] != shape:
        wanted = f"(time, {shape[0]}), with a column for each sensor" if shape else "(time,)"
        raise ValueError(f"y must have shape {wanted}, not {y.shape}. For many runs, use jax.vmap.")
    if not y.size:
        raise ValueError("y is empty; give at least one sample.")
    if checks.is_traced(y):
        return y, None
    values = np.asarray(y)
    if np.isfinite(values).all():
        return y, False
    if np.isinf(values).any():
        first = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"y is infinite at sample {first}. Mark a bad sample as a gap, with NaN.")
    if np.isnan(values).all():
        raise ValueError("Every sample of y is missing (NaN), so there is nothing to estimate from.")
    return y, True


def inputs(u: Numbers, count: int | None, length: int | None, name: str = "u") -> Numbers:
    """Check `u`, and give it the shape (time, inputs). A `count` or `length` of None accepts any."""
    if u is None:
        if count:
            raise ValueError(f"The model has {count} input(s), but {name} is None. Pass {name}, a row for each sample.")
        return np.zeros((length or 0, 0))
    u = checks.numbers(u, name)
    if u.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (time,) or (time, inputs), not {u.shape}. For many runs, use jax.vmap."
        )
    if u.ndim == 1:
        u = host.elementwise(lambda _, u: u[:, None], u)
    if length is not None and len(u) != length:
        raise ValueError(
            f"{name} has length {len(u)}, but {length} samples need an input. Give one row for each, with time on "
            "the first axis."
        )
    if count is not None and u.shape[1] != count:
        remedy = "Give one column for each." if count else f"Leave {name} out, or give the model a b."
        raise ValueError(f"{name} has {u.shape[1]} column(s), but the model has {count} input(s). {remedy}")
    if not checks.is_traced(u):
        _require_finite_inputs(np.asarray(u), name)
    return u


def _require_finite_inputs(u: Float[np.ndarray, "time inputs"], name: str) -> None:
    if np.isfinite(u).all():
        return
    sample, column = np.argwhere(~np.isfinite(u))[0]
    kind = "NaN" if np.isnan(u[sample, column]) else "infinite"
    raise ValueError(
        f"{name} is {kind} at sample {sample} of input {column} (both counted from 0). Only y may have gaps: "
        "hold or interpolate the input."
    )


def sample(output_count: int, input_count: int, y: Numbers, u: Numbers) -> Numbers:
    """Check one live sample, and give it as [*y, *u]. None for y is a gap."""
    readings = _plain_floats(y)
    settings = _plain_floats(u)
    if readings is not None and settings is not None:
        values = [*readings, *settings]
        if len(readings) == output_count and len(settings) == input_count and math.isfinite(sum(values)):
            return values  # the usual case, which needs none of the checks below

    y = one_output(output_count, y)
    u = inputs(None if u is None else checks.numbers(u, "u").reshape(1, -1), input_count, 1)[0]
    if checks.is_traced(y, u):
        return jnp.concatenate([checks.floats(y), checks.floats(u)])
    if np.isinf(np.asarray(y)).any():
        raise ValueError("y is infinite. Pass NaN for a bad sample, to step over it as a gap.")
    return np.concatenate([y, u], dtype=float)


def _plain_floats(value: Numbers) -> Sequence[float] | None:
    """List the floats of a number or a flat array, if they are cheap to get."""
    if isinstance(value, float):
        return (value,)
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype == float:
        return value.tolist()
    return () if value is None else None


def one_output(count: int, y: Numbers) -> Numbers:
    """Flatten a live sample's y. A single NaN or None stands for all sensors."""
    y = checks.numbers(y, "y").reshape(-1)
    if y.size == 1 and not checks.is_traced(y) and np.isnan(np.asarray(y, float)[0]):
        return np.full(count, np.nan)
    if y.size != count:
        wanted = "one value of y" if count == 1 else f"a value of y for each of {count} sensors, NaN if it has none"
        raise ValueError(f"A step takes {wanted}, not {y.size}. For a whole record, use filter.")
    return y


def scales(scale: Numbers | None, y: Numbers) -> Numbers | None:
    """Check the factor on σ for each sample of `y`. The result is None if it is 1 throughout, and 1 in a gap."""
    if scale is None:
        return None
    factors = checks.numbers(scale, "scale")
    if factors.shape not in ((), y.shape, y.shape[:1], (*y.shape[:1], 1)):
        each = f"one for each of the {len(y) if y.ndim else 1} sample(s)"
        if y.ndim > 1:
            each += ", or for each entry of y"
        raise ValueError(f"scale has shape {factors.shape}; give one number, or {each}.")
    xp = host.namespace(factors)
    factors = xp.asarray(factors, jax.dtypes.canonicalize_dtype(y.dtype))
    factors = xp.broadcast_to(factors.reshape((*factors.shape, 1, 1)[: y.ndim]), y.shape)
    if checks.is_traced(factors):
        return factors

    is_bad = (factors <= 0) | np.isinf(factors)
    if not checks.is_traced(y):
        is_bad |= np.isnan(factors) & ~np.isnan(np.asarray(y))
    if is_bad.any():
        where = f" at sample {np.argwhere(is_bad)[0, 0]}" if y.ndim else ""
        raise ValueError(
            f"scale must be positive and finite, but it is {factors.flat[is_bad.argmax()]}{where}. "
            "To leave a sample out, make y NaN there."
        )
    if (factors == 1).all():
        return None
    return factors if checks.is_traced(y) else np.where(np.isnan(factors), 1, factors)


def is_scale(factors: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Tell where traced factors on σ can be used."""
    return (factors > 0) & (factors < np.inf)


def labels(y: Numbers) -> "pd.Index | None":
    """Give the index of a pandas object, and otherwise None."""
    return y.index if hasattr(y, "iloc") else None


def initial_state(x0: Numbers, model: Model, dtype: DTypeLike) -> Float[Array, " state"]:
    x0 = checks.finite(np.zeros(min(model.start_lengths)) if x0 is None else x0, "x0")
    if x0.size not in model.start_lengths or x0.ndim > 1:
        raise ValueError(f"x0 has shape {x0.shape}, but the model's state has length {model.order}.")
    x0 = checks.floats(x0.reshape(-1), dtype)
    return x0 if len(x0) == model.order else model.completed_start(x0)


def bridged(y: Float[Array, " time"]) -> Float[Array, " time"]:
    """`y` with straight lines across its gaps, in NumPy or traced."""
    if host.namespace(y) is np:
        return interpolated(y)  # pyright: ignore
    index = jnp.arange(len(y))
    observed = jnp.isfinite(y)
    before = jax.lax.cummax(jnp.where(observed, index, -1))
    after = jax.lax.cummin(jnp.where(observed, index, len(y)), reverse=True)
    # A gap at either end takes its one neighbour's value.
    left = jnp.where(before < 0, after, before)
    right = jnp.where(after == len(y), before, after)
    y = jnp.where(observed, y, 0)
    elapsed = (index - left).astype(y.dtype)
    span = jnp.maximum(right - left, 1).astype(y.dtype)
    return y[left] + (y[right] - y[left]) * elapsed / span


def in_type(series: Numbers, dtype: DTypeLike) -> Array:
    """`checks.floats`, without a compilation for each length."""
    if series.dtype != dtype:
        series = host.elementwise(lambda _, series: series.astype(dtype), series)
    return checks.floats(series, dtype)


def _warn_if_coarse(model: Model, y: Numbers) -> None:
    """Warn where the rounding of float32 can reach a tenth of σ."""
    if checks.is_traced(model):
        return
    with internals.eagerly():
        sigma = np.ravel(np.asarray(model.sensor_noise.sigma, float))
    offset = np.asarray(model.y_offset, float)
    spread = sigma
    if not checks.is_traced(y):
        centred = np.asarray(y, float) - offset
        spread = np.sqrt(np.nansum(centred**2, 0) / (~np.isnan(centred)).sum(0).clip(1))
    errors = np.ravel(np.finfo(np.float32).eps / 2 * (model.rounding_gain() * spread + abs(offset)))
    worst = np.argmax(errors / sigma)
    if errors[worst] > sigma[worst] / 10:
        warnings.warn(
            f"float32 is too coarse for this model and data: rounding can reach {errors[worst]:.2g}, and sigma is "
            f'{sigma[worst]:.2g}. Use float64: call jax.config.update("jax_enable_x64", True) first, and pass float64 '
            "data.",
            RuntimeWarning,
            stacklevel=4,
        )
