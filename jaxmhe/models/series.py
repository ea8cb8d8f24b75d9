"""A user's y, u, scale and x0, checked against a model and brought to one shape and precision."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe import checks
from jaxmhe.checks import Numbers
from jaxmhe.engine import host
from jaxmhe.models.armax import ARMAX


def output(y: Numbers) -> tuple[Numbers, bool | None]:
    """`y` with shape (time,), and whether it has gaps (None if it is traced)."""
    y = checks.numbers(y, "y")
    if y.ndim == 2 and y.shape[1] == 1:
        y = host.elementwise(lambda _, y: y[:, 0], y)
    if y.ndim != 1:
        raise ValueError(f"y must have shape (time,), not {y.shape}. For many runs, use jax.vmap.")
    if not y.size:
        raise ValueError("y is empty; give at least one sample.")
    if checks.is_traced(y):
        return y, None
    values = np.asarray(y)
    if np.isfinite(values).all():
        return y, False
    if np.isinf(values).any():
        raise ValueError(f"y is infinite at sample {np.isinf(values).argmax()}. Mark a bad sample as a gap, with NaN.")
    if np.isnan(values).all():
        raise ValueError("Every sample of y is missing (NaN), so there is nothing to estimate from.")
    return y, True


def inputs(u: Numbers, count: int | None, length: int | None, name: str = "u") -> Numbers:
    """`u` with shape (time, inputs). A `count` or `length` of None accepts any."""
    if u is None:
        if count:
            raise ValueError(f"The model has {count} input(s), but {name} is None. Pass {name}, a row for each sample.")
        return np.zeros((length or 0, 0))
    u = checks.numbers(u, name)
    if u.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (time,) or (time, inputs), not {u.shape}. For many runs, use jax.vmap."
        )
    u = host.elementwise(lambda _, u: u[:, None], u) if u.ndim == 1 else u
    if length is not None and len(u) != length:
        raise ValueError(
            f"{name} has length {len(u)}, but {length} samples need an input. Give one row for each, with time on "
            "the first axis."
        )
    if count is not None and u.shape[1] != count:
        remedy = "Give one column for each." if count else f"Leave {name} out, or give the model a b."
        raise ValueError(f"{name} has {u.shape[1]} column(s), but the model has {count} input(s). {remedy}")
    if not checks.is_traced(u) and not np.isfinite(values := np.asarray(u)).all():
        sample, column = np.argwhere(~np.isfinite(values))[0]
        kind = "NaN" if np.isnan(values[sample, column]) else "infinite"
        raise ValueError(
            f"{name} is {kind} at sample {sample} of input {column} (both counted from 0). Only y may have gaps: "
            "hold or interpolate the input."
        )
    return u


def sample(count: int, y: Numbers, u: Numbers) -> Numbers:
    """One live sample as [y, *u], for a model with `count` inputs. None for y is a gap."""
    drives = (
        (u,)
        if isinstance(u, float)
        else ()
        if u is None
        else u.tolist()
        if type(u) is np.ndarray and u.ndim == 1 and u.dtype == float
        else None
    )
    if isinstance(y, float) and drives is not None and len(drives) == count and math.isfinite(sum(drives, y)):
        return y, *drives  # the usual case, which needs none of the checks below
    y = checks.numbers(y, "y").reshape(-1)
    if y.size != 1:
        raise ValueError(f"A step takes one value of y, not {y.size}. For a whole record, use filter.")
    u = inputs(None if u is None else checks.numbers(u, "u").reshape(1, -1), count, 1)[0]
    if checks.is_traced(y, u):
        return jnp.concatenate([checks.floats(y), checks.floats(u)])
    if np.isinf(np.asarray(y)).any():
        raise ValueError("y is infinite. Pass NaN for a bad sample, to step over it as a gap.")
    return np.concatenate([y, u], dtype=float)


def scales(scale: Numbers | None, y: Numbers) -> Numbers | None:
    """The factor on σ for each sample of `y`, or None if it is 1 throughout. A gap needs none, and then has 1."""
    if scale is None:
        return None
    factors = checks.numbers(scale, "scale")
    if factors.shape not in ((), y.shape, (*y.shape, 1)):
        raise ValueError(
            f"scale has shape {factors.shape}; give one number, or one for each of the {y.size} sample(s)."
        )
    xp = host.namespace(factors)
    factors = xp.broadcast_to(
        xp.asarray(factors, jax.dtypes.canonicalize_dtype(y.dtype)).reshape(-1), (y.size,)
    ).reshape(y.shape)
    if xp is jnp:
        return factors
    unknown = np.isnan(factors)
    needed = False if checks.is_traced(y) else ~np.isnan(np.asarray(y))
    if (bad := (factors <= 0) | np.isinf(factors) | (unknown & needed)).any():
        where = f" at sample {bad.argmax()}" * y.ndim
        raise ValueError(
            f"scale must be positive and finite, but it is {factors.flat[bad.argmax()]}{where}. "
            "To leave a sample out, make y NaN there."
        )
    return None if (factors == 1).all() else factors if checks.is_traced(y) else np.where(unknown, 1, factors)


def is_scale(factors: Any) -> Any:
    """Where traced factors on σ can be used."""
    return (factors > 0) & (factors < np.inf)


def labels(y: Numbers) -> Any:
    """The index of a pandas object, and otherwise None."""
    return y.index if hasattr(y, "iloc") else None


def initial_state(x0: Numbers, model: ARMAX, dtype: Any) -> Float[Array, " state"]:
    x0 = checks.finite(np.zeros(model.order) if x0 is None else x0, "x0")
    if x0.size != model.order or x0.ndim > 1:
        raise ValueError(f"x0 has shape {x0.shape}, but the model's state has length {model.order}.")
    return checks.floats(x0.reshape(-1), dtype)


def record(model: ARMAX, y: Numbers, u: Numbers | None) -> tuple[Array, Array, bool | None]:
    """y and u in the working precision, which is y's, and whether they have gaps (None if that is not known yet)."""
    y, gaps = output(y)
    u = inputs(u, model.inputs, len(y))
    dtype = jax.dtypes.canonicalize_dtype(y.dtype if y.dtype in (np.float32, np.float64) else model.a.dtype)
    if dtype == np.float32:
        _warn_if_coarse(model, y)
    gaps = gaps or (None if checks.is_traced(y, u) else False)
    return in_type(y, dtype), in_type(u, dtype), gaps


def in_type(series: Numbers, dtype: Any) -> Array:
    """`checks.floats`, without a compilation for each length."""
    if series.dtype != dtype:
        series = host.elementwise(lambda _, series: series.astype(dtype), series)
    return checks.floats(series, dtype)


def _warn_if_coarse(model: ARMAX, y: Numbers) -> None:
    """Warn where rounding, amplified by 1/C, can reach a tenth of σ."""
    if checks.is_traced(model):
        return
    a, c, offset, sigma = (np.asarray(part, float) for part in (model.a, model.c, model.y_offset, model.noise.sigma))
    spread = sigma if checks.is_traced(y) else np.sqrt(np.nanmean((np.asarray(y, float) - offset) ** 2))
    amplification = (np.abs(a).sum() + np.abs(c).sum()) / np.abs(np.fft.rfft(c, 2048)).min()
    error = np.finfo(np.float32).eps / 2 * (amplification * spread + abs(offset))
    if error > sigma / 10:
        warnings.warn(
            f"float32 is too coarse for this model and data: rounding can reach {error:.2g}, and sigma is {sigma:.2g}. "
            'Use float64: call jax.config.update("jax_enable_x64", True) first, and pass float64 data.',
            RuntimeWarning,
            stacklevel=4,
        )
