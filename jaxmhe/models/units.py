"""The natural size of each state, from which all defaults are made. So no result depends on the units of a state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import loops, trees
from jaxmhe.models.protocol import Linearisation, Model


def wide_prior(model: Model) -> Float[Array, " state"]:
    """Give variances far above what the first few samples leave. They stand in for no prior."""
    return jnp.finfo(model.dtype).eps ** -0.45 * natural_variances(model)


def variance_ceiling(model: Model, prior: Float[Array, "state state"]) -> Float[Array, " state"]:
    """Give variances so large that a reading would leave almost no digit of them."""
    eps = jnp.finfo(model.dtype).eps
    return eps**-0.9 * natural_variances(model) + eps**-0.4 * jax.lax.stop_gradient(jnp.diag(prior))


def natural_variances_of(ceiling: Float[Array, " state"]) -> Float[Array, " state"]:
    """Give variances of about the size that a few samples leave."""
    return jnp.finfo(ceiling.dtype).eps ** 0.9 * ceiling


def at_operating_point(model: Model) -> Linearisation:
    return trees.at(model.equations.linearise(jnp.zeros((1, model.order), model.dtype), model.u_offset[None]), 0)


@trees.compiled
def natural_variances(model: Model) -> Float[Array, " state"]:
    """Find what n samples would leave of each state's variance, if the other states were known.

    A state that they do not see gets what the process noise and the seen states give it in that time. So each variance
    follows the unit of its own state, and no other. Only a state that nothing sees or drives has no unit, and gets 1.
    """
    model = jax.lax.stop_gradient(model)
    linear = at_operating_point(model)

    def step(powers: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        rows, responses = powers
        return (rows @ linear.a, linear.a @ responses), (rows**2, responses**2, (linear.c @ responses) ** 2)

    start = linear.c, linear.g * model.process_noise.sigma[None]
    _, (rows, in_states, in_outputs) = loops.scan(step, start, None, model.order)
    output_variance = model.sensor_noise.sigma**2 + in_outputs.sum(0).sum(1)
    information = (rows.sum(0) / output_variance[:, None]).sum(0)
    is_seen = information > jnp.finfo(model.dtype).tiny ** 0.5
    variances = jnp.where(is_seen, 1 / jnp.where(is_seen, information, 1), in_states.sum(0).sum(1))

    def spread(variances: Array, _: None) -> tuple[Array, None]:
        return jnp.where(variances > 0, variances, linear.a**2 @ variances), None

    variances, _ = loops.scan(spread, variances, None, model.order)
    return jnp.where(variances > 0, variances, 1)
