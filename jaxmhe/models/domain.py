"""Checking that a model's functions are finite where a record starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import trees
from jaxmhe.models.protocol import Equations

_TRIAL_INPUTS = (0.0, 0.37, -0.37, 1.0, 41.0, 1e3, 1e6)  # stand in for a first u that is not known yet


def require_finite_start(
    equations: Equations, x0: Float[Array, " state"], u: Numbers | None, inputs: int, slopes: bool
) -> None:
    """Refuse a start where f, g or h is not finite, or with `slopes` the slope of h.

    `u` is the record's. Without it, a function is refused only if it fails whatever u is tried.
    """
    if checks.is_traced(equations, x0, u):
        return
    trials = np.outer(_TRIAL_INPUTS, 1 + np.arange(inputs) / 7)
    if u is not None:
        trials[:] = np.asarray(u)[0]
    are_finite = _are_finite(equations, x0, trials.astype(x0.dtype))
    if checks.is_traced(are_finite):  # these are constants of a function that is being traced
        return

    place = f"x = {np.asarray(x0).tolist()}" + (f" and u = {trials[0].tolist()}" if u is not None and inputs else "")
    names = ["g", "f (or rhs)", "h", "The slope of h"][: 4 if slopes else 3]
    for name, is_finite in zip(names, np.asarray(are_finite).any(0), strict=False):
        if not is_finite:
            raise ValueError(
                f"{name} is not finite at the start, where {place}. Give an x0 at which it is, or guard its root, "
                "logarithm or division."
            )


@trees.compiled
def _are_finite(
    equations: Equations, x0: Float[Array, " state"], trials: Float[Array, "trial inputs"]
) -> Bool[Array, "trial 4"]:
    equations = checks.in_precision(equations, x0.dtype)

    def at(u: Array) -> Array:
        values = (
            equations.g_at(x0, u),
            equations.transition(x0, u, jnp.zeros(equations.noise_shape, x0.dtype)),
            equations.measurement(x0, u),
            jax.jacfwd(equations.measurement)(x0, u),
        )
        return jnp.stack([jnp.isfinite(value).all() for value in values])

    return jax.vmap(at)(trials)
