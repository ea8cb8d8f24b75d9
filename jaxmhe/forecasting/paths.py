"""The forecast of a nonlinear model. Its paths are simulated whole, since their errors need not be symmetric."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxmhe.arguments import checks
from jaxmhe.engine import trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.recursion import scan_first
from jaxmhe.estimators.algorithm import Outlook
from jaxmhe.models import angles
from jaxmhe.models.protocol import Model

PATHS = 16_384

Outputs = Float[Array, "steps outputs"]


@trees.compiled
def simulated(
    model: Model,
    outlook: Outlook,
    level: Float[Array, ""],
    u: Float[Array, "steps inputs"],
    numbers: UInt32[Array, " steps"],
    length: Length,
) -> tuple[Outputs, Outputs, Outputs]:
    """Give the response without noise, and the ends of a central interval of the noisy paths."""
    model = checks.in_precision(model, level.dtype)
    equations = model.equations
    start_key, path_key = jax.random.split(jax.random.key(0))
    no_noise = jnp.zeros(equations.noise_shape, level.dtype)
    tails = jnp.stack([1 - level, 1 + level]) / 2

    def step(states: tuple[Array, Array], sample: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        x, paths = states
        u, number = sample
        process_key, sensor_key = jax.random.split(jax.random.fold_in(path_key, number))
        w = model.process_noise.sample(process_key, (PATHS, *equations.noise_shape))
        v = model.sensor_noise.sample(sensor_key, (PATHS, *model.output_shape))

        y = equations.safe_measurement(x, u)
        outputs = jax.vmap(equations.safe_measurement, (0, None))(paths, u)
        lower, upper = jnp.nanquantile(angles.shortest(outputs - y[None], equations.wrap) + v, tails, 0)
        following = jax.vmap(equations.safe_transition, (0, None, 0))(paths, u, w)
        return (equations.safe_transition(x, u, no_noise), following), (y, y + lower, y + upper)

    first = outlook.state, outlook.state[None] + outlook.error.draw(start_key, PATHS).T
    return scan_first(step, first, (u, numbers), length)[1]
