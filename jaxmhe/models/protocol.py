"""What simulation, studies, forecasts and the general estimators ask of a model. They never ask for its class.

x[k+1] = transition(x[k], u[k], w[k]),    y[k] = measurement(x[k], u[k]) + v[k]
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmhe.engine import entries, linalg, trees
from jaxmhe.models import slopes
from jaxmhe.models.angles import Periods
from jaxmhe.models.noise import Noise
from jaxmhe.models.season import Season

Result = TypeVar("Result")


class LinearTransition(NamedTuple):
    """x[k+1] ≈ `a` x + `drift` + `g` w, for each sample. A matrix that is the same for all has only one entry."""

    a: Float[Array, "#time state state"]
    drift: Float[Array, "time state"]
    g: Float[Array, "#time state noise"]
    is_defined: Bool[Array, " time"] | None = None  #: None if it always is


class LinearOutput(NamedTuple):
    """y ≈ `c` x + `offset` + v, in the same way."""

    c: Float[Array, "#time sensor state"]
    offset: Float[Array, "time sensor"]
    is_defined: Bool[Array, "time sensor"] | None = None


class Equations(eqx.Module):
    """A model's equations, with all that does not change from sample to sample worked out. The entries of w are not
    correlated."""

    wrap: eqx.AbstractVar[Periods]

    @property
    def is_linear(self) -> bool:
        return True

    @property
    @abc.abstractmethod
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of w."""

    @abc.abstractmethod
    def transition(
        self, x: Float[Array, " state"], u: Float[Array, " inputs"], w: Float[Array, "*noise"]
    ) -> Float[Array, " state"]:
        """Give the next state. It is linear in w."""

    @abc.abstractmethod
    def measurement(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "*sensor"]:
        """Give the output without its noise."""

    def without_noise(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, " state"]:
        """Give the next state if w is 0."""
        return self.transition(x, u, jnp.zeros(self.noise_shape, x.dtype))

    def g_at(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "state noise"]:
        """Give G, the slope of the transition in w."""
        return jax.jacfwd(self.transition, 2)(x, u, jnp.zeros(self.noise_shape, x.dtype)).reshape(len(x), -1)

    @property
    def has_gain_of_state(self) -> bool:
        """Whether G may depend on x."""
        return False

    @property
    def noise_parameters(self) -> list[str]:
        """The names of those parameters among the states on which G depends."""
        return []

    @property
    def parameter_states(self) -> int:
        """How many of the last states are parameters of the others' equations."""
        return 0

    @property
    def has_reverse_mode(self) -> bool:
        """Whether they can be differentiated in reverse mode, as a `lax.while_loop` cannot."""
        return True

    def jumped(self, x: Float[Array, " state"], jump: Float[Array, "*noise"]) -> Float[Array, " state"]:
        """Give the state after a sudden change in the process. Only a linear model needs it."""
        raise NotImplementedError

    def safe_g(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "state noise"]:
        """Give G, with 0 for what is not finite."""
        return self.g_at(x, u)

    def safe_measurement(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "*sensor"]:
        """Give the output. If it is not finite, that stays out of all derivatives."""
        return self.measurement(x, u)

    def linear_transition(
        self, states: Float[Array, "time state"], u: Float[Array, "time inputs"], w: Float[Array, "time *noise"]
    ) -> LinearTransition:
        """Linearise the transition about each of `states`, with its noise."""
        return jax.vmap(_transition_about, (None, 0, 0, 0))(self, states, u, w)

    def linear_output(self, states: Float[Array, "time state"], u: Float[Array, "time inputs"]) -> LinearOutput:
        """Linearise the measurement about each of `states`."""
        return jax.vmap(_output_about, (None, 0, 0))(self, states, u)

    def for_each_sample(self, function: Callable[..., Result], *arguments: PyTree) -> Result:
        """Call `function(equations, *arguments)` on each sample."""
        return jax.vmap(entries.where_it_pays(partial(function, self)))(*arguments)


@trees.compiled  # so that each model's slopes are traced once
def _transition_about(equations: Equations, x: Array, u: Array, w: Array) -> LinearTransition:
    following, a = slopes.with_slope(lambda x: equations.transition(x, u, w), x)
    g = equations.g_at(x, u)
    return LinearTransition(a, following - linalg.dot(a, x) - linalg.dot(g, w.reshape(-1)), g)


@trees.compiled
def _output_about(equations: Equations, x: Array, u: Array) -> LinearOutput:
    output, c = slopes.with_slope(lambda x: equations.measurement(x, u).reshape(-1), x)
    return LinearOutput(c, output - linalg.dot(c, x))


class Model(eqx.Module):
    """A process, its sensors and their noises."""

    y_offset: eqx.AbstractVar[Float[Array, "*sensor"]]  #: the outputs at the operating point
    u_offset: eqx.AbstractVar[Float[Array, " inputs"]]  #: the inputs there

    #: Whether w is v. The state then serves the prediction alone, and has no physical meaning.
    is_innovation_form: ClassVar[bool]

    @property
    def season(self) -> Season | None:
        """What it adds to y besides its equations."""
        return None

    def _known_matrices(self) -> tuple[np.ndarray, ...] | None:
        """Give a concrete model's A, B, C and D in NumPy, if that needs nothing compiled."""
        return None

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The length of the state."""

    @property
    @abc.abstractmethod
    def inputs(self) -> int:
        """The number of inputs."""

    @property
    @abc.abstractmethod
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one sample of y."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The type of its numbers."""

    @property
    @abc.abstractmethod
    def process_noise(self) -> Noise:
        """The distribution of w."""

    @property
    @abc.abstractmethod
    def sensor_noise(self) -> Noise:
        """The distribution of v."""

    @property
    @abc.abstractmethod
    def equations(self) -> Equations:
        """The transition and the measurement."""

    @abc.abstractmethod
    def has_feedthrough(self) -> bool:
        """Tell whether u[k] reaches y[k]. The model must be concrete."""

    def rounding_gain(self) -> float:
        """Estimate how much a prediction amplifies the rounding of y. The model must be concrete."""
        return 2.0

    @property
    def code_digest(self) -> str:
        """A digest of the user's functions in the model. It is empty if there are none."""
        return ""

    @property
    def start_lengths(self) -> tuple[int, ...]:
        """The lengths that an `x0` may have."""
        return (self.order,)

    def completed_start(self, x0: Float[Array, " given"]) -> Float[Array, " state"]:
        """Give the states that `x0` leaves out their usual start."""
        return jnp.pad(x0, (0, self.order - len(x0)))

    def check_start(self, x0: Float[Array, " state"], u: Float[Array, "time inputs"] | None, slopes: bool) -> None:
        """Refuse a start at which the equations are not finite, or with `slopes` cannot be linearised."""


Kind = TypeVar("Kind", bound=Model)


def require_model(model: Kind) -> Kind:
    if isinstance(model, Model):
        return model
    library = type(model).__module__.partition(".")[0]
    if library in ("control", "scipy"):
        raise ValueError(f"This is a system of {library}. Give it its noise with jaxmhe.convert.to_state_space.")
    raise ValueError(
        f"model must be an ARMAX or a StateSpace, or a NonlinearStateSpace; not a {type(model).__name__}. The result "
        "of a fit has it as .model."
    )
