"""The linear state-space model, with a noise of its own for each sensor and each disturbance."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.printing import printable
from jaxmhe.engine import host, linalg
from jaxmhe.engine.platform import precise
from jaxmhe.models import noise_lists
from jaxmhe.models.angles import GivenPeriods, Periods, checked_periods
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian, StudentT
from jaxmhe.models.noise_lists import GivenNoises, Noises, checked_noises, each
from jaxmhe.models.protocol import Equations, LinearOutput, LinearTransition
from jaxmhe.models.separate_noises import StateSpaceModel
from jaxmhe.models.units import natural_variances


class LinearEquations(Equations):
    a: Float[Array, "state state"]
    b: Float[Array, "state inputs"]
    c: Float[Array, "sensor state"]
    d: Float[Array, "sensor inputs"]
    g: Float[Array, "state noise"]
    y_offset: Float[Array, " sensor"]
    u_offset: Float[Array, " inputs"]
    wrap: Periods = eqx.field(static=True)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.g.shape[-1:]

    def transition(self, x: Float[Array, " state"], u: Float[Array, " inputs"], w: Float[Array, " noise"]) -> Array:
        return linalg.dot(self.a, x) + self.input_effect(u) + linalg.dot(self.g, w)

    def measurement(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, " sensor"]:
        return linalg.dot(self.c, x) + self.output_offset(u)

    def jumped(self, x: Float[Array, " state"], jump: Float[Array, " noise"]) -> Float[Array, " state"]:
        return x + linalg.dot(self.g, jump)

    def g_at(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, "state noise"]:
        return self.g

    def linear_transition(
        self, states: Float[Array, "time state"], u: Float[Array, "time inputs"], w: Float[Array, "time noise"]
    ) -> LinearTransition:
        return LinearTransition(self.a[None], jax.vmap(self.input_effect)(u), self.g[None])

    def linear_output(self, states: Float[Array, "time state"], u: Float[Array, "time inputs"]) -> LinearOutput:
        return LinearOutput(self.c[None], jax.vmap(self.output_offset)(u))

    def input_effect(self, u: Float[Array, " inputs"]) -> Float[Array, " state"]:
        return linalg.dot(self.b, u - self.u_offset)

    def output_offset(self, u: Float[Array, " inputs"]) -> Float[Array, " sensor"]:
        return linalg.dot(self.d, u - self.u_offset) + self.y_offset


class StateSpace(StateSpaceModel):
    """The process x[k+1] = A x[k] + B u[k] + G w[k], measured as y[k] = C x[k] + D u[k] + v[k].

    The entries of w and v are independent, unless a `MultivariateT` joins them. For a plant that is linearised about an
    operating point, y and u are counted from their offsets.

    Args:
        a: The matrix A.
        b: B, or None without inputs.
        c: C, with a row for each sensor.
        d: D. None is 0.
        process: The distribution of w: one noise for all entries, or a list that covers them in turn.
        sensor: The same for v.
        g: G. None is the identity.
        y_offset: The outputs at the operating point: one for all, or one for each.
        u_offset: The same for the inputs.
        dt: The time between samples. The command warns of a log at another rate, and converted systems keep it.
        wrap: A period, or None, for each sensor. The error of one with a period is taken the short way round.
    """

    a: Float[Array, "state state"]
    b: Float[Array, "state inputs"]
    c: Float[Array, "outputs state"]
    d: Float[Array, "outputs inputs"]
    process: Noises
    sensor: Noises
    g: Float[Array, "state noises"]
    y_offset: Float[Array, " outputs"]
    u_offset: Float[Array, " inputs"]
    dt: Float[Array, ""] | None
    wrap: Periods = eqx.field(static=True, default=None, kw_only=True)

    def __init__(
        self,
        a: Numbers,
        b: Numbers | None,
        c: Numbers,
        d: Numbers | None = None,
        process: GivenNoises = None,
        sensor: GivenNoises = None,
        g: Numbers | None = None,
        y_offset: Numbers = 0.0,
        u_offset: Numbers = 0.0,
        dt: Numbers | None = None,
        wrap: GivenPeriods = None,
    ) -> None:
        a = checks.finite(a, "a")
        order = limits.count(len(a) if a.ndim else 1, "The number of states", 1, limits.MAX_ORDER)
        self.a = checked_matrix(a, "a", order, order, "it must be square, with a row and a column for each state")
        self.c = checked_matrix(c, "c", None, order, f"it needs a row for each sensor, and {order} column(s) as a has")
        outputs = limits.count(len(self.c), "The number of rows of c")

        rows_as_a = f"it needs {order} row(s) as a has, and a column for each"
        if b is None:
            b = np.zeros((order, 0 if d is None else checks.numbers(d, "d").size // outputs))
        self.b = checked_matrix(b, "b", order, None, f"{rows_as_a} input")
        inputs = self.b.shape[1]
        if d is None or (isinstance(d, int | float) and d == 0):
            d = np.zeros((outputs, inputs))
        rule = f"it needs {outputs} row(s) as c has, and {inputs} column(s) as b has"
        self.d = checked_matrix(d, "d", outputs, inputs, rule)

        self.g = checked_matrix(np.eye(order) if g is None else g, "g", order, None, f"{rows_as_a} process noise")
        noises = limits.count(self.g.shape[1], "The number of columns of g")
        self.process = checked_noises(process, "process", noises, "state" if g is None else "column of g")
        self.sensor = checked_noises(sensor, "sensor", outputs, "row of c")

        self.y_offset = checks.one_or_each(checks.finite(y_offset, "y_offset"), "y_offset", outputs, "output")
        self.u_offset = checks.one_or_each(checks.finite(u_offset, "u_offset"), "u_offset", inputs, "input")
        self.dt = None if dt is None else checks.positive(dt, "dt")
        self.wrap = checked_periods(wrap, outputs)

    @classmethod
    def from_continuous(
        cls, a: Numbers, b: Numbers | None, c: Numbers, d: Numbers | None = None, *, dt: Numbers, **others: Any
    ) -> Self:
        """Sample dx/dt = A x + B u, with u held between the samples. The result has gradients in the matrices.

        Args:
            a: The matrix A of the continuous model.
            b: Its B, or None without inputs.
            c: C.
            d: D. None is 0.
            dt: The time between samples.
            **others: As for `StateSpace`. They belong to the sampled model: w is what disturbs it in one step.

        Returns:
            The sampled model.
        """
        continuous = cls(a, b, c, d, **others)
        dt = checks.positive(dt, "dt")
        a, b = _zero_order_hold(continuous.a * dt, continuous.b * dt)
        return cls(a, b, continuous.c, continuous.d, dt=dt, **others)

    @property
    def order(self) -> int:
        """n, the length of the state."""
        return self.a.shape[-1]

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.b.shape[-1]

    @property
    def outputs(self) -> int:
        """The number of sensors."""
        return self.c.shape[-2]

    def settled_state(self, y: Numbers, u: Numbers | None = None) -> Float[Array, " state"]:
        """Find the state that gives some outputs, and is most nearly at rest.

        Args:
            y: The outputs. A sensor whose value is NaN is left out.
            u: The inputs. None is the operating point.

        Returns:
            An `x0` for a log that starts there.
        """
        u = self.u_offset if u is None else checks.as_inexact(u, self.dtype).reshape(-1)
        return _settled(self, checks.as_inexact(y, self.dtype).reshape(-1), u)

    def with_offset(
        self,
        *,
        sensor: int | None = None,
        input: int | None = None,
        state: int | None = None,
        drift: StudentT | Gaussian | None = None,
    ) -> "StateSpace":
        """Add an unknown constant to the model. Name one place for it, by its index from 0.

        Args:
            sensor: The sensor whose readings gain the constant.
            input: The input that gains it.
            state: The state that gains it at each step.
            drift: The noise by which the constant changes at each step. A Student-t drift allows for sudden changes.

        Returns:
            This model with the constant as one more state, the last.
        """
        places = {"sensor": (sensor, self.outputs), "input": (input, self.inputs), "state": (state, self.order)}
        named = [(name, index, size) for name, (index, size) in places.items() if index is not None]
        if len(named) != 1:
            raise ValueError("Name one place for the offset, such as sensor=0 or input=1. For more, call it again.")
        name, index, size = named[0]
        if limits.count(index, name, 0) >= size:
            raise ValueError(f"There is no {name} {index}: the model has {size}, counted from 0.")

        on_states = np.zeros(self.order, self.dtype)
        on_outputs = np.zeros(self.outputs, self.dtype)
        if name == "input":
            on_states = self.b[:, index]
            on_outputs = self.d[:, index]
        elif name == "state":
            on_states[index] = 1
        else:
            on_outputs[index] = 1

        a = _with_zero_row(jnp.column_stack([self.a, on_states])).at[-1, -1].set(1)
        c = jnp.column_stack([self.c, on_outputs])
        g = _with_zero_row(self.g)
        process = self.process
        if drift is not None:
            process = [*each(process, g.shape[1]), drift]
            g = jnp.pad(g, ((0, 0), (0, 1))).at[-1, -1].set(1)
        b = _with_zero_row(self.b)
        return StateSpace(a, b, c, self.d, process, self.sensor, g, self.y_offset, self.u_offset, self.dt, self.wrap)

    @property
    def dtype(self) -> np.dtype:
        return self.a.dtype

    @property
    def equations(self) -> LinearEquations:
        g = noise_lists.mixed(self.g, self._mixing)
        return LinearEquations(
            a=self.a, b=self.b, c=self.c, d=self.d, g=g, y_offset=self.y_offset, u_offset=self.u_offset, wrap=self.wrap
        )

    @property
    def _noise_count(self) -> int:
        return self.g.shape[-1]

    def has_feedthrough(self) -> bool:
        return bool(np.asarray(self.d).any())

    def __repr__(self) -> str:
        if checks.is_traced(self) or getattr(self.a, "ndim", 0) != 2:
            return eqx.tree_pformat(self)
        sizes = f"{self.order} state(s), {self.inputs} input(s), {self.outputs} output(s)"
        return printable(f"StateSpace of {sizes}\n{self._noise_lines}")


def as_state_space(model: ARMAX, sensor: GivenNoises = None) -> StateSpace:
    """Write an ARMAX process with e as a last state, which moves the others and is measured. v is for spikes."""
    first, last = np.eye(model.order + 1)[[0, -1]]
    return StateSpace(
        a=_with_zero_row(jnp.column_stack([model.transition, model.noise_gain])),
        b=_with_zero_row(model.input_gain),
        c=first + last,
        d=model.feedthrough[None],
        process=model.noise,
        sensor=Gaussian(1e-6 * model.noise.sigma) if sensor is None else sensor,
        g=last[:, None],
        y_offset=model.y_offset,
        u_offset=model.u_offset,
    )


def _with_zero_row(matrix: Array) -> Array:
    return jnp.pad(matrix, ((0, 1), (0, 0)))


@jax.jit
@precise
def _zero_order_hold(a: Array, b: Array) -> tuple[Array, Array]:
    """A held input is a state that does not move, so one exponential gives both matrices."""
    order, inputs = b.shape
    whole = jax.scipy.linalg.expm(jnp.pad(jnp.hstack([a, b]), ((0, inputs), (0, 0))), max_squarings=40)
    return whole[:order, :order], whole[:order, order:]


@jax.jit
@precise
def _settled(model: StateSpace, y: Float[Array, " sensor"], u: Float[Array, " inputs"]) -> Float[Array, " state"]:
    """Solve C x = y and (I − A) x = B u by least squares, with far more weight on the sensors."""
    eps = jnp.finfo(model.dtype).eps
    observed = ~jnp.isnan(y)
    units = jnp.sqrt(natural_variances(model, jnp.zeros(model.order, model.dtype), model.u_offset))
    from_rest = (jnp.eye(model.order, dtype=model.dtype) - model.a) / units[:, None]
    rows = jnp.vstack([model.c, from_rest]) * units[None]
    outputs = jnp.where(observed, y - model.equations.output_offset(u), 0)
    values = jnp.append(outputs, model.equations.input_effect(u) / units)

    size = jnp.abs(rows).max(1)
    is_used = jnp.append(observed & (size[: len(y)] > 0), size[len(y) :] > 10 * eps)  # an integrator rests anywhere
    priority = jnp.where(np.arange(len(rows)) < len(y), eps**-0.2, 1)
    weight = jnp.where(is_used, priority / jnp.where(is_used, size, 1), 0)
    return units * (jnp.linalg.pinv(weight[:, None] * rows) @ (weight * values))


def checked_matrix(value: Numbers, name: str, rows: int | None, columns: int | None, rule: str) -> Array:
    """A flat list is one row or one column, whichever fits."""
    value = checks.finite(value, name)
    shapes = [value.shape] if value.ndim > 1 else [(1, value.size), (value.size, 1)]
    for shape in shapes:
        if len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1]):
            return checks.floats(host.elementwise(lambda _, value, shape=shape: value.reshape(shape), value))
    raise ValueError(f"{name} has shape {value.shape}, but {rule}.")
