"""The equations of a nonlinear model, and what stands in for them where they are not finite."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import derivatives, linalg, trees
from jaxmhe.models.angles import Periods
from jaxmhe.models.functions import UserFunction
from jaxmhe.models.noise_lists import mixed
from jaxmhe.models.protocol import Equations, LinearOutput, LinearTransition

Augmented = tuple[tuple[str, tuple[int, ...], bool], ...]
"""The parameters that have become the last states: the name and shape of each, and whether it drifts."""


class NonlinearEquations(Equations):
    f: UserFunction
    h: UserFunction
    g: Float[Array, "state noise"] | UserFunction  #: of the states that f moves
    mixing: Float[Array, "noise noise"] | None
    numbers: list[Array]  #: those of `params`
    skeleton: trees.Skeleton = eqx.field(static=True)  #: the rest of `params`
    augmented: Augmented = eqx.field(static=True)
    wrap: Periods = eqx.field(static=True)

    @property
    def is_linear(self) -> bool:
        return False

    @staticmethod
    def noise_count(g: Float[Array, "state noise"] | UserFunction, augmented: Augmented) -> int:
        return g.shape[-1] + sum(math.prod(shape) for _, shape, drifts in augmented if drifts)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.noise_count(self.g, self.augmented),)

    def transition(self, x: Float[Array, " state"], u: Float[Array, " inputs"], w: Float[Array, " noise"]) -> Array:
        return self.without_noise(x, u) + linalg.dot(self.g_at(x, u), w)

    def measurement(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, " sensor"]:
        own, params = self._split(x)
        return self.h(own, u, params)

    def g_at(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "state noise"]:
        own, params = self._split(x)
        blocks = [self.g(own, u, params) if isinstance(self.g, UserFunction) else self.g]
        for _, shape, drifts in self.augmented:
            size = math.prod(shape)
            blocks.append(jnp.eye(size, size if drifts else 0, dtype=x.dtype))
        return mixed(jax.scipy.linalg.block_diag(*blocks) if self.augmented else blocks[0], self.mixing)

    @property
    def has_gain_of_state(self) -> bool:
        return isinstance(self.g, UserFunction) and (self.g.code.traits.reads_state or bool(self.noise_parameters))

    @property
    def noise_parameters(self) -> list[str]:
        read = self.g.code.traits.read_params if isinstance(self.g, UserFunction) else ()
        return [name for name, _, _ in self.augmented if name in read]

    @property
    def parameter_states(self) -> int:
        return sum(math.prod(shape) for _, shape, _ in self.augmented)

    @property
    def functions(self) -> list[UserFunction]:
        return [function for function in (self.f, self.h, self.g) if isinstance(function, UserFunction)]

    @property
    def has_reverse_mode(self) -> bool:
        return all(function.code.traits.has_reverse_mode for function in self.functions)

    def safe_g(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "state noise"]:
        if not isinstance(self.g, UserFunction):
            return self.g_at(x, u)
        g, _ = derivatives.shielded(NonlinearEquations.g_at, self, x, u)
        return jnp.where(jnp.isfinite(g), g, 0)

    def safe_measurement(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, " sensor"]:
        return derivatives.shielded(NonlinearEquations.measurement, self, x, u)[0]

    def linear_transition(
        self, states: Float[Array, "time state"], u: Float[Array, "time inputs"], w: Float[Array, "time noise"]
    ) -> LinearTransition:
        linear, _ = derivatives.shielded(Equations.linear_transition, self, states, u, w)
        return jax.vmap(held_if_undefined)(linear)

    def linear_output(self, states: Float[Array, "time state"], u: Float[Array, "time inputs"]) -> LinearOutput:
        linear, _ = derivatives.shielded(Equations.linear_output, self, states, u)
        return jax.vmap(blind_if_undefined)(linear)

    def without_noise(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, " state"]:
        own, params = self._split(x)
        following = self.f(own, u, params)
        return jnp.concatenate([following, x[len(own) :]]) if self.augmented else following

    def _split(self, x: Float[Array, " state"]) -> tuple[Float[Array, " own"], PyTree]:
        """Give the states that the user's functions know of, and `params` with the others in it."""
        params = self.skeleton.filled(self.numbers)
        if not self.augmented:
            return x, params
        params = params.copy()
        end = len(x)
        for name, shape, _ in reversed(self.augmented):
            start = end - math.prod(shape)
            params[name] = x[start:end].reshape(shape)
            end = start
        return x[:end], params


def held_if_undefined(linear: LinearTransition) -> LinearTransition:
    """Where one sample's transition or its slope is not finite, the state stays, with whatever noise there is."""
    is_defined = _all_finite(linear.a, linear.drift, linear.g)
    a = jnp.where(is_defined, linear.a, jnp.eye(len(linear.a), dtype=linear.a.dtype))
    g = jnp.where(jnp.isfinite(linear.g), linear.g, 0)
    return LinearTransition(a, jnp.where(is_defined, linear.drift, 0), g, is_defined)


def blind_if_undefined(linear: LinearOutput) -> LinearOutput:
    """Where one sample's output or its slope is not finite, that sensor says nothing of the state."""
    is_defined = jnp.isfinite(linear.c).all(1) & jnp.isfinite(linear.offset)
    c = jnp.where(is_defined[:, None], linear.c, 0)
    return LinearOutput(c, jnp.where(is_defined, linear.offset, 0), is_defined)


def _all_finite(*arrays: Array) -> Bool[Array, ""]:
    return jnp.isfinite(sum(array.sum() for array in arrays))
