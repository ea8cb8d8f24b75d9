"""A model's linearisation, and its impulse and frequency responses."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import trees
from jaxmhe.models import series
from jaxmhe.models.protocol import Model


class LinearSystem(NamedTuple):
    a: Float[np.ndarray, "state state"]
    b: Float[np.ndarray, "state inputs"]
    c: Float[np.ndarray, "outputs state"]
    d: Float[np.ndarray, "outputs inputs"]

    @classmethod
    def of(cls, model: Model, x: Numbers | None = None, u: Numbers | None = None) -> "LinearSystem":
        """Linearise a model about a state and an input."""
        if (matrices := model._known_matrices()) is not None:
            return cls(*matrices)
        state = series.initial_state(x, model, model.dtype)
        inputs = model.u_offset if u is None else series.inputs(np.reshape(u, (1, -1)), model.inputs, 1)[0]
        return cls(*(np.asarray(slope, float) for slope in _slopes(model, state, inputs.astype(model.dtype))))

    @property
    def radius(self) -> float:
        """The size of the largest pole."""
        return float(np.abs(np.linalg.eigvals(self.a)).max()) if np.isfinite(self.a).all() else np.nan

    def path(self, output: int, input: int) -> "LinearSystem":
        """Keep one input and one output."""
        return LinearSystem(self.a, self.b[:, [input]], self.c[[output]], self.d[[output]][:, [input]])

    def impulse_response(self, steps: int) -> Float[np.ndarray, "steps outputs inputs"]:
        response = [self.d]
        x = self.b
        with np.errstate(all="ignore"):  # an unstable one overflows
            for _ in range(steps - 1):
                response.append(self.c @ x)
                x = self.a @ x
        return np.array(response)

    def frequency_response(self, angles: Float[np.ndarray, " angle"]) -> Complex[np.ndarray, "angle outputs inputs"]:
        """`angles` are in radians for each sample."""
        identity = np.eye(len(self.a))
        return np.array([self.c @ np.linalg.solve(z * identity - self.a, self.b) + self.d for z in np.exp(1j * angles)])


@trees.compiled
def _slopes(model: Model, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> tuple[Array, ...]:
    equations = model.equations
    of_state = jax.jacfwd(equations.without_noise, (0, 1))(x, u)
    of_output = jax.jacfwd(lambda x, u: equations.measurement(x, u).reshape(-1), (0, 1))(x, u)
    return *of_state, *of_output
