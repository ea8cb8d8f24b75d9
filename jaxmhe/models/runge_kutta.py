"""One sample of a differential equation."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmhe.models.functions import UserFunction

# The classical method of order 4: how far each stage goes along the slope before it, and its share of the step.
_REACHES = (0.0, 1 / 2, 1 / 2, 1.0)
_SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RungeKutta(eqx.Module):
    """The state a time `dt` after x, if dx/dt = `rhs` and u is held."""

    rhs: UserFunction
    dt: Float[Array, ""] | UserFunction
    substeps: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, " state"], u: Float[Array, " inputs"], params: PyTree) -> Float[Array, " state"]:
        dt = self.dt(x, u, params).reshape(()) if isinstance(self.dt, UserFunction) else self.dt
        length = dt / self.substeps

        def substep(x: Array, _: None) -> tuple[Array, None]:
            slope = jnp.zeros_like(x)
            mean_slope = jnp.zeros_like(x)
            for reach, share in zip(_REACHES, _SHARES, strict=True):
                slope = self.rhs(x + reach * length * slope if reach else x, u, params)
                mean_slope += share * slope
            return x + length * mean_slope, None

        return jax.lax.scan(substep, x, length=self.substeps)[0]
