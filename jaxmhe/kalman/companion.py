"""The covariance recursion of a model in observer form, whose matrix is a companion and whose output is x[0].

It is the recursion of `kernel`, in O(n²) operations and for any gain. The growing-memory and fault-tolerant filters,
the likelihood and the cleaner all use it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine.linalg import once

Covariance = Float[Array, "state state"]


def update(covariance: Covariance, gain: Float[Array, " state"], variance: Float[Array, ""] | float) -> Covariance:
    """Joseph's form (I − KH) P (I − KH)ᵀ + K R Kᵀ, after a measurement of the first state with this `variance` R."""
    left = covariance - jnp.outer(gain, covariance[0])
    return left - jnp.outer(left[:, 0] - variance * gain, gain)


def predict(
    coefficients: Float[Array, " state"], covariance: Covariance, jump_variance: Float[Array, ""] | float = 0.0
) -> Covariance:
    """F P Fᵀ, for the companion matrix F of the polynomial [1, *coefficients], after a jump in the first state.

    It is multiplied out, so that the result is symmetric wherever P is.
    """
    shifted = jnp.pad(covariance, (0, 1))
    coefficients = once(coefficients)
    half = once((covariance[0, 0] + jump_variance) / 2 * coefficients - shifted[0, 1:])
    return shifted[1:, 1:] + jnp.outer(coefficients, half) + jnp.outer(half, coefficients)


def add_noise(
    covariance: Covariance, direction: Float[Array, " state"], variance: Float[Array, ""] | float
) -> Covariance:
    """Add a noise of this `variance` that moves the state in this `direction`."""
    return covariance + variance * jnp.outer(direction, direction)
