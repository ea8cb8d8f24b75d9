"""A window with gaps in it.

Its measured samples alone may hardly determine the deviation: five of them, and then ten missing ones, make a wild
extrapolation. But the samples that have left the window, and the size of the residuals in it, say how far off the
observer can be. So a missing sample has a *stand-in*: a residual of 0, with an error as large as those around it.

While the observer is right, stand-ins make a window with gaps about as steady as a complete one. When it is far off,
they have next to no weight, and the measured samples decide alone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.armax import unseen
from jaxmhe.armax.design import Pattern
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import linalg
from jaxmhe.engine.convolution import after_history
from jaxmhe.models.armax import ARMAX

_BY_CHANCE = 4.0  # the mismatch up to which noise alone explains the residuals
_NEGLIGIBLE = 1e-3  # an extra gain of the observer, for a residual of up to `_LARGE` σ
_LARGE = 4.0


class ResidualWindow(NamedTuple):
    residuals: Residual  #: of the last N samples, each with a scale
    age: Int[Array, ""]  #: how many samples there have been, measured or not; the count may stop beyond N
    mismatch: Float[Array, ""]  #: the mean square of the measured residuals, which is about 1 if the observer is right

    @property
    def has_moved(self) -> Bool[Array, ""]:
        """Whether a sample has left. Until then the window holds all that is known, and needs no stand-in."""
        return self.age > len(self.residuals.value)


def for_window(model: ARMAX, residual: Residual, has_moved: Bool[Array, ""]) -> Residual:
    """Let a window ignore the last traces of a gap, so that it can share the design of complete data sooner.

    That changes an estimate by some thousandths of σ, and a ramp keeps it continuous.
    """
    assert residual.unseen is not None
    gain = jnp.abs(residual.unseen).max() / residual.scale**2
    effect = gain * jnp.maximum(jnp.abs(residual.value) / (_LARGE * model.noise.sigma * residual.scale), 1)
    kept = jnp.where(has_moved & residual.observed, jnp.clip(effect / _NEGLIGIBLE - 1, 0, 1), 1)
    return residual._replace(unseen=kept * residual.unseen)


def mismatch(sizes: Float[Array, " sample"], observed: Bool[Array, " sample"]) -> Float[Array, ""]:
    """Find that of one window. Through a gap it must keep its first value, since the window drains."""
    return sizes.sum() / jnp.maximum(observed.sum(dtype=sizes.dtype), 1)


def mismatches(
    sizes: Float[Array, " history+time"], observed: Bool[Array, " history+time"], horizon: int, first: Float[Array, ""]
) -> Float[Array, " window"]:
    """Find that of every window of a series, given the `first`."""
    ones = jnp.ones(horizon, sizes.dtype)
    means = after_history(ones, sizes) / jnp.maximum(after_history(ones, observed.astype(sizes.dtype)), 1)
    is_new = jnp.pad(observed[horizon:] | observed[horizon - 1 : -1], (1, 0))
    latest_new = jax.lax.cummax(jnp.where(is_new, jnp.arange(len(means), dtype=jnp.int32), 0))
    return jnp.where(latest_new > 0, means.at[latest_new].get(mode="promise_in_bounds"), first)


def pattern(model: ARMAX, window: ResidualWindow, has_prior: bool) -> Pattern:
    """A prior belongs to the window's first sample. Without one, d may as well start at the first that is used."""
    residuals = window.residuals
    stand_in_weight = jnp.where(window.has_moved, jax.lax.rsqrt(1 + window.mismatch), 0)
    weights = jnp.where(residuals.observed, 1, stand_in_weight) / residuals.spread
    coefficients = jax.vmap(partial(unseen.deviation_coefficients, model))(residuals)

    place = jnp.arange(len(weights), dtype=window.age.dtype)
    first = len(weights) - window.age if has_prior else jnp.where(weights > 0, place, len(weights)).min()
    return Pattern(residuals.observed, weights, coefficients, has_begun=place >= first, is_determined=window.has_moved)


def stand_in_doubt(window: ResidualWindow) -> Float[Array, ""]:
    """Give the share of a stand-in's assumed variance that is real. It has no error unless the observer is off."""
    return 1 - _BY_CHANCE / jnp.maximum(window.mismatch, _BY_CHANCE)


def share_of_variance(window: ResidualWindow, output_gain: Float[Array, " sample"]) -> Float[Array, ""]:
    """Give the factor on a solver's variance, which takes the stand-ins to be as noisy as their weights say."""
    squares = output_gain**2
    whole = linalg.total(squares)
    from_stand_ins = linalg.total(jnp.where(window.residuals.observed, 0, squares))
    return 1 - (1 - stand_in_doubt(window)) * from_stand_ins / jnp.where(whole > 0, whole, 1)
