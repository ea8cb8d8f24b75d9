"""The part of a window's problem that the measured values do not touch: its regressors, and coordinates for them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.blocks import block_width, map_blocks
from jaxmhe.model import ARMAX
from jaxmhe.noise import Noise
from jaxmhe.observer import carry_forward
from jaxmhe.window import linalg
from jaxmhe.window.sliding import filling


class Design(NamedTuple):
    """Coordinates z for the deviation, d = `deviation` z, in which the expected Hessian of the cost is ρI.

    The regressors become `basis` = O·`deviation`, and the prior's term becomes ½ρ zᵀ`penalty` z. The influence-function
    estimate is then z = basisᵀw, and Newton's method is well conditioned whatever the condition of O.
    Without a prior, `penalty` is the projector on the directions that no sample sees.
    """

    basis: Float[Array, "sample state #lane"]
    penalty: Float[Array, "state state #lane"]
    deviation: Float[Array, "state state #lane"]


def regressors(
    model: ARMAX, observed: Bool[Array, "sample lane"]
) -> tuple[Float[Array, "sample state lane"], Float[Array, "state state lane"]]:
    """The paper's O, with rows H, HΦ, …, and the matrix Φ^(N−1) that carries d to the end of the window.

    A missing sample has a zero row. d belongs to the first observed sample, so a window that is not full yet is one
    whose first samples are missing.
    """

    def step(carry: tuple[Array, Array], observed: Array) -> tuple[tuple[Array, Array], Array]:
        power, started = carry
        started = started | observed
        return (jnp.where(started, carry_forward(model, power, observed), power), started), observed * power[0]

    size, lanes = model.order, observed.shape[1]
    start = jnp.broadcast_to(jnp.eye(size, dtype=model.a.dtype)[..., None], (size, size, lanes))
    (power, _), rows = jax.lax.scan(step, (start, jnp.zeros(lanes, bool)), observed[:-1])
    return jnp.concatenate([rows, (observed[-1] * power[0])[None]]), power


def whiten(rows: Float[Array, "sample state lane"], noise: Noise, prior: Float[Array, "..."] | None) -> Design:
    """Factor O by QR. Neither OᵀO nor an inverse of Φ or of the prior is formed."""
    samples, size, _ = rows.shape
    eye = linalg.identity(rows)
    if prior is None:  # the minimum-norm d has no part in the directions that no sample sees
        extra = linalg.null_projector(rows)
        back = eye - extra
    else:
        back = jnp.broadcast_to(linalg.square_root(prior, size)[..., None], eye.shape)
        rows, extra = linalg.product(rows, back), eye / jnp.sqrt(noise.information)
    table = linalg.orthonormalise(jnp.concatenate([rows, extra, back]), samples + size)
    basis, extra, back = table[:samples], table[samples:-size], table[-size:]
    return Design(basis, linalg.product(linalg.transposed(extra), extra), back)


def linear_gain(
    model: ARMAX, noise: Noise, prior: Float[Array, "..."] | None, observed: Bool[Array, "sample lane"]
) -> Float[Array, "state sample lane"]:
    """Theorem 1's gain Φ^(N−1)O⁺, from a window's weighted residuals to the correction of its last state."""
    rows, power = regressors(model, observed)
    design = whiten(rows, noise, prior)
    return linalg.product(linalg.product(power, design.deviation), linalg.transposed(design.basis))


def filling_gains(
    model: ARMAX, noise: Noise, prior: Float[Array, "..."] | None, horizon: int
) -> Float[Array, "state sample horizon"]:
    """The gains of a record's first windows. The last is that of every later window too."""
    width = block_width(horizon * model.order, 2**20)
    return map_blocks(partial(linear_gain, model, noise, prior), filling(horizon), width)
