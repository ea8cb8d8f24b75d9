"""The curvature of f and h, which makes a Newton step of a Gauss–Newton one, in the terms of a Kalman filter.

Each sample adds ½ δxᵀ W δx + δwᵀ B δx to the cost, for the steps δx and δw. W and B are second derivatives of
−λᵀ(f + G w) − ψᵀh, where λ is the multiplier of the transition and ψ is the slope of the sensors' cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.engine import linalg, loops
from jaxmhe.kalman.kernel import Motion, Readings
from jaxmhe.models.nonlinear_equations import blind_if_undefined, held_if_undefined
from jaxmhe.models.protocol import Equations, LinearOutput, LinearTransition
from jaxmhe.models.slopes import with_curvature
from jaxmhe.solvers.barrier import PseudoMeasurements
from jaxmhe.trajectory import parabolas
from jaxmhe.trajectory.problem import States

_FEW_STATES = 4  # for which forward mode is the faster
_LEAST_PIVOT = 1e-3  # as a share of its row of W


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
    in_reverse = len(x) > _FEW_STATES and equations.has_reverse_mode
    output, c, of_output = with_curvature(lambda x: equations.measurement(x, u), x, -score, in_reverse)
    following, a, of_transition = with_curvature(
        lambda x: equations.transition(x, applied_u, w), x, -multiplier, in_reverse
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
) -> tuple[Readings, Readings]:
    """Write ½ δxᵀ W δx − `slope`·δx, and the pseudo-measurements, as readings.

    Elimination makes a sum of n squares of it, with any signs, and each square is a reading. A pivot near 0 has to be
    raised a little for that.

    Returns:
        Those readings, and n more that take back what the pivots gained. Only a derivative needs those.
    """
    order = states.shape[1]
    sizes = linalg.total(jnp.moveaxis(jnp.abs(of_states) * units[None, None], -1, 0))
    least = (_LEAST_PIVOT * sizes + jnp.finfo(states.dtype).eps ** 0.5 / units[None]) / units[None]
    if pseudo_measurements is not None:
        of_states = of_states + pseudo_measurements.precision[:, None] * jnp.eye(order, dtype=states.dtype)[None]
        slope = slope + pseudo_measurements.precision * (pseudo_measurements.value - states)
    rows, precision, row_slope, gained = jax.vmap(_squares)(of_states, slope, jax.lax.stop_gradient(least))
    readings = Readings(rows, jax.vmap(linalg.dot)(rows, states), precision, row_slope)
    return readings, parabolas.of_each_state(states, -gained)


def _squares(
    matrix: Float[Array, "state state"], slope: Float[Array, " state"], least: Float[Array, " state"]
) -> tuple[Array, Array, Array, Array]:
    """Give the row, the precision and the slope of each square, and what its pivot has gained."""
    places = np.arange(len(slope), dtype=np.int32)

    def eliminate(rest: tuple[Array, Array], j: Any) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        matrix, slope = rest
        gained = jnp.where(jnp.abs(matrix[j, j]) < least[j], 2 * least[j], 0)
        pivot = matrix[j, j] + gained
        row = jnp.where(places > j, matrix[j] / pivot, places == j)
        return (matrix - jnp.outer(row, matrix[j]), slope - row * slope[j]), (row, pivot, slope[j], gained)

    return loops.written_out(eliminate, (matrix, slope), places)[1]  # pyright: ignore[reportReturnType]
