"""Checking that a model's functions are finite where a record starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import trees
from jaxmhe.models.protocol import Equations

_TRIAL_INPUTS = (0.37, 0.0, -0.37, 1.0, 41.0, 1e3, 1e6)  # stand in for a first u that is not known yet


def require_finite_start(
    equations: Equations, x0: Float[Array, " state"], u: Numbers | None, inputs: int, slopes: bool
) -> None:
    """Refuse a start where f, g or h is not finite, or with `slopes` the slope of h.

    `u` is the record's. Without it, a function is refused only if it fails whatever u is tried.
    """
    if checks.is_traced(equations, x0, u):
        return
    trials = np.outer(_TRIAL_INPUTS, 1 + np.arange(inputs) / 7) if u is None and inputs else np.zeros((1, 0))
    if u is not None:
        trials = np.asarray(u)[:1]
    names = ["f (or rhs)", "g", "h", "The slope of h"][: 4 if slopes else 3]
    for trial in trials:
        are_finite = _are_finite(equations, x0, trial.astype(x0.dtype))
        if checks.is_traced(are_finite):  # all are constants of a function that is being traced
            return
        names = [name for name in names if not are_finite[name]]
        if not names:
            return

    place = f"x = {np.asarray(x0).tolist()}" + (f" and u = {trials[0].tolist()}" if u is not None and inputs else "")
    raise ValueError(
        f"{names[0]} is not finite at the start, where {place}. Give an x0 at which it is, or guard its root, "
        "logarithm or division."
    )


@trees.compiled
def _are_finite(equations: Equations, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> dict[str, Array]:
    equations = checks.in_precision(equations, x.dtype)
    values = {
        "g": equations.g_at(x, u),
        "f (or rhs)": equations.without_noise(x, u),
        "h": equations.measurement(x, u),
        "The slope of h": jax.jacfwd(equations.measurement)(x, u),
    }
    return {name: jnp.isfinite(value).all() for name, value in values.items()}
