"""The natural size of each state, from which all defaults are made. So no result depends on the units of a state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import loops, trees
from jaxmhe.models.protocol import Model


def wide_prior(model: Model, x0: Numbers = None, u: Numbers = None) -> Float[Array, " state"]:
    """Give variances far above what the first few samples leave. They stand in for no prior."""
    x0 = np.zeros(model.order, model.dtype) if x0 is None else x0
    return jnp.finfo(model.dtype).eps ** -0.45 * natural_variances(model, x0, model.u_offset if u is None else u)


def variance_ceiling(model: Model, first: Float[Array, " state"], prior: Float[Array, "state state"]) -> Array:
    """Give variances so large that a reading would leave almost no digit of them. `first` is the prior's mean."""
    eps = jnp.finfo(model.dtype).eps
    variances = jax.lax.stop_gradient(jnp.diag(prior))
    if model.equations.is_linear:
        natural = natural_variances(model, first, model.u_offset)
    else:  # a slope may be all but 0 by chance, as that of a range is across its line, so a second point is asked too
        beside = first + jnp.sqrt(variances) * np.cos(np.arange(1, len(first) + 1), dtype=first.dtype) / 2
        natural = jax.vmap(natural_variances, (None, 0, None))(model, jnp.stack([first, beside]), model.u_offset).min(0)
    return eps**-0.9 * natural + eps**-0.4 * variances


def natural_variances_of(ceiling: Float[Array, " state"]) -> Float[Array, " state"]:
    """Give variances of about the size that a few samples leave."""
    return jnp.finfo(ceiling.dtype).eps ** 0.9 * ceiling


@trees.compiled
def natural_variances(model: Model, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, " state"]:
    """Find what n samples would leave of each state's variance, if the other states were known.

    A state that they do not see gets what the process noise and the seen states give it in that time. So each variance
    follows the unit of its own state, and no other. Only a state that nothing sees or drives has no unit, and gets 1.
    A nonlinear model is linearised at x and u.
    """
    equations, process_sigma, sensor_sigma, x, u = jax.lax.stop_gradient(
        (model.equations, model.process_noise.sigma, model.sensor_noise.sigma, x[None], u[None])
    )
    no_noise = jnp.zeros((1, *equations.noise_shape), x.dtype)
    a, _, g, _ = trees.at(equations.linear_transition(x, u, no_noise), 0)
    c = equations.linear_output(x, u).c[0]

    def step(powers: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        rows, responses = powers
        return (rows @ a, a @ responses), (rows**2, responses**2, (c @ responses) ** 2)

    start = c, g * process_sigma[None]
    _, (rows, in_states, in_outputs) = loops.scan(step, start, None, model.order)
    output_variance = sensor_sigma**2 + in_outputs.sum(0).sum(1)
    information = (rows.sum(0) / output_variance[:, None]).sum(0)
    is_seen = information > jnp.finfo(model.dtype).tiny ** 0.5
    variances = jnp.where(is_seen, 1 / jnp.where(is_seen, information, 1), in_states.sum(0).sum(1))

    def spread(variances: Array, _: None) -> tuple[Array, None]:
        return jnp.where(variances > 0, variances, a**2 @ variances), None

    variances, _ = loops.scan(spread, variances, None, model.order)
    return jnp.where(variances > 0, variances, 1)
