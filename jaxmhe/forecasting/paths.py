"""The forecast of a nonlinear model. Its paths are simulated whole, since their errors need not be symmetric."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxmhe.arguments import checks
from jaxmhe.engine import trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.recursion import scan_first
from jaxmhe.estimators.algorithm import Outlook
from jaxmhe.models import angles
from jaxmhe.models.protocol import Model

PATHS = 16_384
_FEW_LOST = 0.01

Outputs = Float[Array, "steps outputs"]


@trees.compiled
def simulated(
    model: Model,
    outlook: Outlook,
    level: Float[Array, ""],
    u: Float[Array, "steps inputs"],
    numbers: UInt32[Array, " steps"],
    length: Length,
) -> tuple[Outputs, Outputs, Outputs, Float[Array, " steps"]]:
    """Give the response without noise, and the ends of a central interval of the noisy paths.

    A path that is no longer finite is left out. The last result is the share of those.
    """
    model = checks.in_precision(model, level.dtype)
    equations = model.equations
    start_key, path_key = jax.random.split(jax.random.key(0))
    tails = jnp.stack([1 - level, 1 + level]) / 2

    def step(states: tuple[Array, Array], sample: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        x, paths = states
        u, number = sample
        process_key, sensor_key = jax.random.split(jax.random.fold_in(path_key, number))
        w = model.process_noise.sample(process_key, (PATHS, *equations.noise_shape))
        v = model.sensor_noise.sample(sensor_key, (PATHS, *model.output_shape))

        y = equations.measurement(x, u)
        outputs = jax.vmap(equations.measurement, (0, None))(paths, u)
        lower, upper = jnp.nanquantile(angles.shortest(outputs - y[None], equations.wrap) + v, tails, 0)
        following = jax.vmap(equations.transition, (0, None, 0))(paths, u, w)
        lost = (~jnp.isfinite(outputs).all(1)).mean(dtype=y.dtype)
        return (equations.without_noise(x, u), following), (y, y + lower, y + upper, lost)

    first = outlook.state, outlook.state[None] + outlook.error.draw(start_key, PATHS).T
    return scan_first(step, first, (u, numbers), length)[1]


def warn_if_lost(y: Outputs, lost: Float[Array, " steps"]) -> None:
    if checks.is_traced(y, lost):
        return
    is_doubtful = (np.asarray(lost) > _FEW_LOST) | ~np.isfinite(np.asarray(y)).all(1)
    if is_doubtful.any():
        warnings.warn(
            f"From {is_doubtful.argmax() + 1} step(s) ahead, the forecast or some of its paths leave the model's "
            "domain, and the interval is only that of the others. Guard any root or logarithm.",
            RuntimeWarning,
            stacklevel=4,
        )
