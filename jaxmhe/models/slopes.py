"""The first and second derivatives of a model's equation in the state."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jaxmhe.engine import linalg

State = Float[Array, " state"]
Equation = Callable[[State], Float[Array, " entry"]]


def with_slope(equation: Equation, x: State) -> tuple[Float[Array, " entry"], Float[Array, "entry state"]]:
    slope, value = jax.jacfwd(lambda x: (equation(x),) * 2, has_aux=True)(x)
    return value, slope


def with_curvature(
    equation: Equation, x: State, weights: Float[Array, " entry"], in_reverse: bool
) -> tuple[Float[Array, " entry"], Float[Array, "entry state"], Float[Array, "state state"]]:
    """Give the value, the slope, and the curvature of the weighted sum.

    Forward mode twice takes n² passes, and `in_reverse` only n. But those are slower, and not every function has them.
    """

    def forward(x: State) -> tuple[State, tuple[Array, Array]]:
        value, slope = with_slope(equation, x)
        return linalg.dot(weights, slope), (value, slope)

    def reverse(x: State) -> tuple[tuple[Array, State], Array]:
        value, pull_back = jax.vjp(equation, x)
        return (value, *pull_back(weights)), value

    if in_reverse:
        (slope, curvature), value = jax.jacfwd(reverse, has_aux=True)(x)
    else:
        curvature, (value, slope) = jax.jacfwd(forward, has_aux=True)(x)
    return value, slope, curvature
