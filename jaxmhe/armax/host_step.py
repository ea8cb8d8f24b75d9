"""The linear step far from any gap, in NumPy. One call of compiled code from Python costs more than all of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.armax.correction import ObserverMemory
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Noise

Packed = Float[np.ndarray, " size"]


class Matrices(NamedTuple):
    observe: Float[Array, "state+1 state+1+inputs"]  #: from the observer's state, y and u, to its next and the residual
    offsets: Float[Array, " 1+inputs"]
    correct: Float[Array, "2*state sample"]  #: from the influences to the corrections of this state and the next
    inverse_nu: Float[Array, ""]
    sigma: Float[Array, ""]
    std: Float[Array, ""]

    @classmethod
    def of(cls, model: ARMAX, noise: Noise, gain: Float[Array, "state sample"], std: Float[Array, ""]) -> "Matrices":
        first = jnp.eye(model.order, dtype=model.dtype)[0]
        to_residual = jnp.concatenate([-first, first[:1], -model.feedthrough])
        without_residual = jnp.column_stack([model.transition, 0 * first, model.input_gain])
        return cls(
            observe=jnp.vstack([without_residual + jnp.outer(model.noise_gain, to_residual), to_residual]),
            offsets=jnp.append(model.y_offset, model.u_offset),
            correct=jnp.vstack([gain, model.observer_transition @ gain]),
            inverse_nu=noise.inverse_nu,
            sigma=noise.sigma,
            std=std,
        )


class HostStep:
    """Takes a packed state and [y, *u]. `places` is a memory that holds each of its numbers' places in that state."""

    def __init__(self, matrices: Matrices, places: ObserverMemory) -> None:
        on_host: Any = Matrices(*(np.asarray(own)[()] for own in matrices))  # pyright: ignore[reportArgumentType]
        self._observe = on_host.observe
        self._offsets = on_host.offsets
        self._std = on_host.std
        self._order = len(places.observer)
        self._observer = _span(places.observer)
        self._next = _span(places.next)
        self._window = _span(places.own.window.values)
        self._older = slice(self._window.start, self._window.stop - 1)
        self._newer = slice(self._window.start + 1, self._window.stop)
        self._age = int(places.own.age)

        # The influence is a multiple of r/(νσ² + r²).
        self._width = None
        self._correct = on_host.correct
        if on_host.inverse_nu > 1e-12:
            self._width = float(on_host.sigma / on_host.inverse_nu**0.5)
            self._correct = on_host.correct * float((1 + 3 * on_host.inverse_nu) * self._width**2)

    def __call__(self, before: Packed, sample: Sequence[float]) -> tuple[Packed, Estimate]:
        order = self._order
        observer = before[self._observer]
        observed = self._observe @ np.concatenate((observer, sample - self._offsets), dtype=before.dtype)
        residual = observed[order]

        after = before.copy()
        after[self._observer] = observed[:order]
        after[self._older] = before[self._newer]
        after[self._older.stop] = residual
        after[self._age] = self._window.stop - self._window.start + 1
        influences = after[self._window]
        if self._width is not None:
            sizes = np.hypot(influences, self._width)  # a square could overflow
            influences = influences / sizes / sizes
        corrections = self._correct @ influences
        after[self._next] = corrections[order:]

        output = sample[0] - residual
        error = residual - before[self._next.start]
        estimate = output + corrections[0]
        is_finite = np.True_ if estimate - estimate == 0 else np.False_
        fields: Any = observer + corrections[:order], estimate, sample[0] - error, error, is_finite
        return after, Estimate(*fields, std=self._std)


def _span(places: Float[Array, " place"]) -> slice:
    return slice(int(places[0]), int(places[-1]) + 1)
