"""The curvature of f and h, which makes a Newton step of a Gauss–Newton one, in the terms of a Kalman filter.

Each sample adds ½ δxᵀ W δx + δwᵀ B δx to the cost, for the steps δx and δw. W and B are second derivatives of
−λᵀ(f + G w) − ψᵀh, where λ is the multiplier of the transition and ψ is the slope of the sensors' cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import factors, linalg
from jaxmhe.kalman.kernel import Motion, Readings
from jaxmhe.models.nonlinear_equations import blind_if_undefined, held_if_undefined
from jaxmhe.models.protocol import Equations, LinearOutput, LinearTransition
from jaxmhe.solvers.barrier import PseudoMeasurements
from jaxmhe.trajectory import parabolas

States = Float[Array, "time state"]


class Curvature(NamedTuple):
    of_states: Float[Array, "*time state state"]  #: W
    across: Float[Array, "*time noise state"] | None  #: B; None if G does not depend on x
    is_defined: Bool[Array, "*time"]


def expansion(
    equations: Equations,
    x: Float[Array, " state"],
    u: Float[Array, " inputs"],
    applied_u: Float[Array, " inputs"],
    w: Float[Array, " noise"],
    multiplier: Float[Array, " state"],
    score: Float[Array, " sensor"],
) -> tuple[LinearOutput, LinearTransition, Curvature]:
    """Expand one sample's equations to second order. What is not finite is replaced as in their linearisation."""
    output, c, of_output = equations.second_order(lambda x: equations.measurement(x, u), x, -score)
    following, a, of_transition = equations.second_order(
        lambda x: equations.transition(x, applied_u, w), x, -multiplier
    )
    g = equations.g_at(x, applied_u)
    across = None
    if equations.has_gain_of_state:
        across = jax.jacfwd(lambda x: -linalg.dot(multiplier, equations.g_at(x, applied_u)))(x)
        across = jnp.where(jnp.isfinite(across), across, 0)

    has_output = jnp.isfinite(of_output.sum())
    has_transition = jnp.isfinite(of_transition.sum())
    of_states = jnp.where(has_output, of_output, 0) + jnp.where(has_transition, of_transition, 0)
    return (
        blind_if_undefined(LinearOutput(c, output - linalg.dot(c, x))),
        held_if_undefined(LinearTransition(a, following - linalg.dot(a, x) - linalg.dot(g, w), g)),
        Curvature(of_states, across, has_output & has_transition),
    )


class Uncoupled(NamedTuple):
    """The same problem in the noises w' = w + Q B δx, where Q is their variance. It has no term in both w' and x."""

    motions: Motion
    of_states: Float[Array, "time state state"]
    slope: States
    feedback: Float[Array, "time column state"]  #: Q B


def uncoupled(
    motions: Motion, of_states: Array, across: Float[Array, "time column state"], states: States, noises: Array
) -> Uncoupled:
    """Complete the square in w. `states` and `noises` are where the steps start."""
    dot = jax.vmap(linalg.dot)
    feedback = motions.noise_variance[:, :, None] * across
    through_noise = dot(motions.g, feedback)
    moved = motions._replace(a=motions.a - through_noise, drift=motions.drift + dot(through_noise, states))
    return Uncoupled(moved, of_states - dot(across.mT, feedback), dot(across.mT, noises - motions.noise_mean), feedback)


def as_readings(
    of_states: Float[Array, "time state state"],
    slope: States,
    states: States,
    units: Float[Array, " state"],
    pseudo_measurements: PseudoMeasurements | None,
) -> Readings:
    """Write ½ δxᵀ W δx − `slope`·δx as readings.

    W may have any signs. But with a large enough diagonal S, W + S is a sum of squares, each of which is a reading. One
    more reading of each state takes S away again, and carries its pseudo-measurement too.
    """
    order = states.shape[1]
    row_sums = linalg.total(jnp.moveaxis(jnp.abs(of_states) * units[None, None], -1, 0))
    shift = jax.lax.stop_gradient(2 * row_sums / units[None] + jnp.finfo(states.dtype).tiny ** 0.4)
    identity = jnp.eye(order, dtype=states.dtype)[None]
    lower, _, pivots = jax.vmap(factors.ldl)(of_states + shift[:, None] * identity)
    squares = Readings(lower.mT, jax.vmap(linalg.dot)(lower.mT, states), pivots, jnp.zeros_like(pivots))

    precision = -shift
    if pseudo_measurements is not None:
        precision = precision + pseudo_measurements.precision
        slope = slope + pseudo_measurements.precision * (pseudo_measurements.value - states)
    return parabolas.joined(squares, parabolas.of_each_state(states, precision, slope))
