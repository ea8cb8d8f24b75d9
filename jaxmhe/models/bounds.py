"""A user's bounds on the states."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host

Bounds = tuple[Float[Array, " state"], Float[Array, " state"]]

_MARGIN = 1e-3


def checked_bounds(bounds: tuple[Numbers, Numbers], order: int) -> Bounds:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), such as (0, None) or ([0, -1], [5, 1]).")
    lower = _checked_side(bounds[0], "The lower bound", -np.inf, order)
    upper = _checked_side(bounds[1], "The upper bound", np.inf, order)
    if checks.is_traced(lower, upper):
        return lower, upper
    crossed = np.asarray(lower) > np.asarray(upper)
    if crossed.any():
        state = crossed.argmax()
        raise ValueError(
            f"The lower bound of state {state} (counted from 0), {np.asarray(lower)[state]:g}, is above its upper "
            f"bound, {np.asarray(upper)[state]:g}. Give bounds as (all lower, all upper)."
        )
    return lower, upper


def _checked_side(side: Numbers, name: str, open_end: float, order: int) -> Float[Array, " state"]:
    if isinstance(side, list | tuple):
        side = [open_end if value is None else value for value in side]
    values = checks.numbers(open_end if side is None else side, name)
    if not checks.is_traced(values) and not (np.isfinite(values) | (np.asarray(values) == open_end)).all():
        raise ValueError(f"{name} is {np.asarray(values).tolist()}. Use a number, or None or {open_end} for none.")
    return checks.one_or_each(values, name, order, "state")


def nearest_within(x0: Float[Array, " state"], bounds: Bounds) -> Float[Array, " state"]:
    def clip(xp: host.EitherArray, x0: Array, lower: Array, upper: Array) -> Array:
        return xp.clip(x0, lower.astype(x0.dtype), upper.astype(x0.dtype))

    return host.elementwise(clip, x0, *bounds)


def require_within(x0: Float[Array, " state"], bounds: Bounds) -> Float[Array, " state"]:
    if checks.is_traced(x0, bounds):
        return x0
    outside = np.asarray(nearest_within(x0, bounds)) != np.asarray(x0)
    if outside.any():
        state = outside.argmax()
        value, lower, upper = (np.asarray(array)[state] for array in (x0, *bounds))
        raise ValueError(
            f"x0 is outside the bounds: state {state} (counted from 0) starts at {value:g}, and must lie "
            f"between {lower:g} and {upper:g}. Move the start, or widen the bounds."
        )
    return x0


def just_inside(states: Float[Array, "time state"], bounds: Bounds, units: Float[Array, " state"]) -> Array:
    """Move states that are on or near a bound a little way inside, as an interior-point method needs them."""
    lower, upper = bounds
    size = jnp.abs(states).max(0)
    margin = _MARGIN * jnp.minimum(jnp.minimum(units, upper - lower), jnp.where(size > 0, size, 1))
    return jnp.clip(states, (lower + margin)[None], (upper - margin)[None])


def clipped(state: Float[Array, " state"], bounds: Bounds | None) -> Float[Array, " state"]:
    """Unlike `jnp.clip`, leave a state that is exactly on a bound its whole derivative."""
    if bounds is None:
        return state
    lower, upper = bounds
    return jnp.where(state < lower, lower, jnp.where(state > upper, upper, state))
