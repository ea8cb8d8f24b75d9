"""What a model's sensors can reveal, and the start that follows where the user gives none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.models.protocol import Model
from jaxmhe.models.state_space import StateSpace

_FLEETING = 0.5  # a mode below this dies out within a few samples, and needs no sensor
_FIRST_READINGS = 5


def warn_if_hidden(model: Model) -> None:
    """Warn of a lasting mode that no sensor sees. In a nonlinear model that depends on the data."""
    if not isinstance(model, StateSpace) or checks.is_traced(model.a, model.c) or model.a.ndim != 2:
        return
    a, c = _balanced(np.asarray(model.a, float), np.asarray(model.c, float))
    hidden = _unobservable(a, c, float(np.finfo(model.dtype).eps))
    growth = np.abs(np.linalg.eigvals(hidden.T @ a @ hidden)).max(initial=0)
    if growth > _FLEETING:
        states = ", ".join(str(state) for state in np.flatnonzero((hidden**2).sum(1) > 1e-6))
        fate = "its covariance grows without limit" if growth > 1 - 1e-6 else "its estimate is only the model's guess"
        warnings.warn(
            f"The model is not observable: no sensor can reveal {hidden.shape[1]} direction(s) of the state, in the "
            f"entries {states} (counted from 0), so {fate}. Add a sensor, or remove a state.",
            RuntimeWarning,
            stacklevel=4,
        )


def _balanced(a: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each state the unit in which it first shows in a reading with a size of 1."""
    sizes = np.abs(c).max(0)
    for _ in a:
        sizes = np.where(sizes > 0, sizes, (sizes[:, None] * np.abs(a)).max(0))
    sizes = np.where(sizes > 0, sizes, 1)
    return sizes[:, None] * a / sizes, c / sizes


def _unobservable(a: np.ndarray, c: np.ndarray, eps: float) -> Float[np.ndarray, "state direction"]:
    """Find an orthonormal basis of the states that no row of C sees, now or later."""
    unseen = np.eye(len(a))
    rows = c
    while len(rows) and unseen.size:
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        _, sizes, directions = np.linalg.svd(rows @ unseen)
        seen, unseen = np.split(unseen @ directions.T, [(sizes > 100 * eps).sum()], 1)
        rows = seen.T @ a
    return unseen


@jax.jit
def rough_start(model: StateSpace, y: Float[Array, "time outputs"], u: Float[Array, "time inputs"]) -> Array:
    """Give a mean for `wide_prior`: at rest on the median of each sensor's first readings, so no spike sets it."""
    observed = jnp.isfinite(y)
    first = jnp.where(observed & (jnp.cumsum(observed, 0) <= _FIRST_READINGS), y, jnp.nan)
    model, first, u = jax.lax.stop_gradient((model, first, u))
    return model.settled_state(jnp.nanquantile(first, 0.5, 0, method="lower"), u[0])
