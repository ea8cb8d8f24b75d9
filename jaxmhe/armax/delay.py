"""A long delay makes the state long, but not the problem.

The states beyond the orders of A and C are a shift register for the inputs, which no noise reaches. With no prior, all
that their unknown start does is to explain as many samples as there are of them. The rest is the core's problem.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.models.armax import ARMAX

_LONG = 48  # below this, the whole state costs little


def core_order(model: ARMAX) -> int:
    return max(2, model.a.shape[-1], model.c.shape[-1]) - 1


def core(model: ARMAX) -> ARMAX:
    """Drop the model's inputs. Deviations from the observer move in the core as they do in the model."""
    return eqx.tree_at(lambda model: model.b, model, None)


def spare_states(model: ARMAX, prior: Array | None) -> int:
    """Count the states that an estimator leaves out: those of a long delay, unless a prior bears on them."""
    spare = model.order - core_order(model)
    return spare if spare >= _LONG and prior is None else 0


def whole_state(model: ARMAX, deviation: Float[Array, "core *rest"]) -> Float[Array, "state *rest"]:
    """Extend a deviation of the core with none in the spare states."""
    return jnp.pad(deviation, [(0, model.order - len(deviation))] + [(0, 0)] * (deviation.ndim - 1))
