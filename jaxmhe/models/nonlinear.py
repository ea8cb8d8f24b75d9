"""The nonlinear state-space model."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.printing import printable
from jaxmhe.engine import trees
from jaxmhe.models import domain
from jaxmhe.models.angles import GivenPeriods, Periods, checked_periods
from jaxmhe.models.functions import Function, UserFunction
from jaxmhe.models.noise_lists import AnyNoise, GivenNoises, Noises, checked_noises, each
from jaxmhe.models.nonlinear_equations import Augmented, NonlinearEquations
from jaxmhe.models.runge_kutta import RungeKutta
from jaxmhe.models.separate_noises import StateSpaceModel
from jaxmhe.models.state_space import checked_matrix

_MAX_SUBSTEPS = 10_000


class NonlinearStateSpace(StateSpaceModel):
    """The process x[k+1] = f(x[k], u[k], params) + G w[k], measured as y[k] = h(x[k], u[k], params) + v[k].

    Whatever is known and changes from sample to sample goes in u, such as the time to the next sample. The functions
    may be closures or Equinox modules. They are traced once, here, with the values that their variables have now.

    Args:
        f: A JAX function of (x, u, params) that gives the next state.
        h: The same for the outputs. It gives a vector, with an entry for each sensor.
        states: The number of states, or a list of their names.
        inputs: The number of entries of u.
        params: Any tree of constants, or a network. For `augment` it is a dictionary.
        process: The distribution of w: one noise for all entries, or a list that covers them in turn.
        sensor: The same for v.
        g: G, as a matrix or a function of (x, u, params). None is the identity.
        wrap: A period, or None, for each sensor. The error of one with a period is taken the short way round.
    """

    params: PyTree
    process: Noises
    sensor: Noises
    wrap: Periods = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)  #: of the states
    _f: UserFunction
    _h: UserFunction
    _g: Float[Array, "state noise"] | UserFunction
    _inputs: int = eqx.field(static=True)
    _augmented: Augmented = eqx.field(static=True)

    def __init__(
        self,
        f: Function,
        h: Function,
        states: int | Sequence[str],
        inputs: int = 0,
        params: PyTree = None,
        process: GivenNoises = None,
        sensor: GivenNoises = None,
        g: Numbers | Function | None = None,
        wrap: GivenPeriods = None,
    ) -> None:
        self.names = _checked_names(states)
        self._inputs = limits.count(inputs, "inputs", 0)
        self.params = _checked_params(params)
        self._augmented = ()
        order = len(self.names)
        arguments = order, self._inputs, self.params

        self._f = _of_next_state(f, "f", *arguments)
        self._h = UserFunction.of(h, "h", *arguments)
        shape = self._h.shape
        if len(shape) != 1 or not shape[0]:
            raise ValueError(
                f"h gives shape {shape}, but it must give a vector with an entry for each sensor. For one sensor, "
                "write x[:1] or jnp.array([value])."
            )

        rule = f"it needs a row for each of the {order} state(s), and a column for each process noise"
        if callable(g):
            self._g = UserFunction.of(g, "g", *arguments)
            if len(self._g.shape) != 2 or self._g.shape[0] != order:
                raise ValueError(f"g gives shape {self._g.shape}, but {rule}.")
        else:
            self._g = checked_matrix(np.eye(order) if g is None else g, "g", order, None, rule)
        noises = limits.count(self._noise_count, "The number of columns of g")

        self.process = checked_noises(process, "process", noises, "state" if g is None else "column of g")
        self.sensor = checked_noises(sensor, "sensor", self.outputs, "entry of h")
        self.wrap = checked_periods(wrap, self.outputs)

    @classmethod
    def from_continuous(
        cls,
        rhs: Function,
        h: Function,
        dt: Numbers | Function,
        substeps: int = 4,
        *,
        states: int | Sequence[str],
        inputs: int = 0,
        params: PyTree = None,
        **others: Any,
    ) -> Self:
        """Sample dx/dt = rhs(x, u, params) by the classical Runge–Kutta method, with u held between the samples.

        Args:
            rhs: A JAX function of (x, u, params) that gives the rate of change of each state.
            h: The outputs, as for `NonlinearStateSpace`.
            dt: The time to the next sample: a number, or a function of (x, u, params).
            substeps: The steps that make up a sample. Each should be shorter than the plant's fastest time constant.
            states: The number of states, or a list of their names.
            inputs: The number of entries of u.
            params: Any tree of constants.
            **others: As for `NonlinearStateSpace`. They belong to the sampled model: w is what disturbs it in one step.

        Returns:
            The sampled model.
        """
        params = _checked_params(params)
        arguments = len(_checked_names(states)), limits.count(inputs, "inputs", 0), params
        substeps = limits.count(substeps, "substeps", 1, _MAX_SUBSTEPS)
        interval = UserFunction.of(dt, "dt", *arguments) if callable(dt) else checks.positive(dt, "dt")
        if isinstance(interval, UserFunction) and math.prod(interval.shape) != 1:
            raise ValueError(f"dt gives shape {interval.shape}, but it must give one number.")
        step = RungeKutta(_of_next_state(rhs, "rhs", *arguments), interval, substeps)
        return cls(step, h, states, inputs, params, **others)

    def augment(self, **drifts: AnyNoise | None) -> Self:
        """Make parameters into states, so that every estimator estimates them online, with error bars.

        Their values in `params` are where they start, unless `x0` has entries for them. A prior covers them too.

        Args:
            **drifts: For each name in `params`, the noise by which it changes at each step, or None if it is constant.

        Returns:
            This model with those parameters as its last states, in the order in which they are named.
        """
        model = copy.copy(self)
        for name, drift in drifts.items():
            model = model._with_state(name, drift)
        limits.count(model.order, "The number of states", 1, limits.MAX_ORDER)
        return model

    def _with_state(self, name: str, drift: AnyNoise | None) -> Self:
        if not isinstance(self.params, dict):
            raise ValueError(f'augment needs params to be a dictionary, such as {{"{name}": 0.5}}.')
        if name not in self.params:
            raise ValueError(f"params has no {name!r} to make a state of. It has {', '.join(map(repr, self.params))}.")
        if name in self.names or any(name == known for known, _, _ in self._augmented):
            raise ValueError(f"{name!r} is a state already.")
        value = checks.floats(checks.finite(self.params[name], f"params[{name!r}]"), self.dtype)
        labels = [f"{name}{list(index)}" if index else name for index in np.ndindex(value.shape)]

        process = self.process
        if drift is not None:
            drifts = checked_noises(drift, f"The drift of {name}", value.size, "of its entries")
            process = (*each(process, self._noise_count), *each(drifts, value.size))

        model = copy.copy(self)
        object.__setattr__(model, "params", self.params | {name: value})
        object.__setattr__(model, "process", process)
        object.__setattr__(model, "names", (*self.names, *labels))
        object.__setattr__(model, "_augmented", (*self._augmented, (name, value.shape, drift is not None)))
        return model

    @property
    def f(self) -> Function:
        """The function that gives the next state. It knows nothing of the states that `augment` has added."""
        return self._f.original

    @property
    def h(self) -> Function:
        """The function that gives the outputs."""
        return self._h.original

    @property
    def g(self) -> Float[Array, "state noise"] | Function:
        """G, as a matrix or a function."""
        return self._g.original if isinstance(self._g, UserFunction) else self._g

    @property
    def order(self) -> int:
        """n, the length of the state."""
        return len(self.names)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self._inputs

    @property
    def outputs(self) -> int:
        """The number of sensors."""
        return self._h.shape[0]

    @property
    def y_offset(self) -> Float[Array, " outputs"]:
        return np.zeros(self.outputs, self.dtype)  # pyright: ignore[reportReturnType]

    @property
    def u_offset(self) -> Float[Array, " inputs"]:
        return np.zeros(self.inputs, self.dtype)  # pyright: ignore[reportReturnType]

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(jax.tree.leaves(self.sensor)[0])

    @property
    def equations(self) -> NonlinearEquations:
        numbers, skeleton = trees.split(self.params)
        numbers = list(map(jnp.asarray, numbers))
        return NonlinearEquations(
            f=self._f,
            h=self._h,
            g=self._g,
            mixing=self._mixing,
            numbers=numbers,
            skeleton=skeleton,
            augmented=self._augmented,
            wrap=self.wrap,
        )

    @property
    def code_digest(self) -> str:
        return "".join(function.code.digest for function in self.equations.functions)

    @property
    def _noise_count(self) -> int:
        return NonlinearEquations.noise_count(self._g, self._augmented)

    def completed_start(self, x0: Float[Array, " given"]) -> Float[Array, " state"]:
        start = [jnp.zeros(self._f.shape, x0.dtype)]
        start += [jnp.ravel(self.params[name]).astype(x0.dtype) for name, _, _ in self._augmented]
        return jnp.concatenate([x0, jnp.concatenate(start)[len(x0) :]])

    @property
    def start_lengths(self) -> tuple[int, ...]:
        return self.order, self._f.shape[0]

    def check_start(self, x0: Float[Array, " state"], u: Float[Array, "time inputs"] | None, slopes: bool) -> None:
        domain.require_finite_start(self.equations, x0, u, self.inputs, slopes)

    def has_feedthrough(self) -> bool:
        return self._h.code.traits.reads_inputs

    def __repr__(self) -> str:
        if checks.is_traced(self) or getattr(each(self.sensor, 1)[0].nu, "ndim", None) != 0:
            return eqx.tree_pformat(self)
        sizes = f"states {', '.join(self.names)}; {self.inputs} input(s), {self.outputs} output(s)"
        return printable(f"NonlinearStateSpace of {sizes}\n{self._noise_lines}")


def _of_next_state(function: Function, name: str, order: int, inputs: int, params: PyTree) -> UserFunction:
    traced = UserFunction.of(function, name, order, inputs, params)
    if traced.shape != (order,):
        raise ValueError(
            f"{name} gives shape {traced.shape}, but it must give a vector with an entry for each of the {order} "
            "state(s)."
        )
    return traced


def _checked_names(states: int | Sequence[str]) -> tuple[str, ...]:
    if not isinstance(states, list | tuple):
        return tuple(f"x{number + 1}" for number in range(limits.count(states, "states", 1, limits.MAX_ORDER)))
    limits.count(len(states), "The number of states", 1, limits.MAX_ORDER)
    if not all(isinstance(name, str) for name in states) or len(set(states)) < len(states):
        raise ValueError(f"states must be a number, or a list of different names; not {states!r}.")
    return tuple(states)


def _checked_params(params: PyTree) -> PyTree:
    """Floats become arrays, which can be traced and learned. Whole numbers stay, since they may be counts."""
    for path, leaf in jax.tree.leaves_with_path(params):
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        if is_float and not checks.is_traced(leaf) and np.isnan(leaf).any():
            raise ValueError(f"params{jax.tree_util.keystr(path)} is NaN.")

    def converted(node: PyTree) -> PyTree:
        if isinstance(node, eqx.Module):  # whose plain floats are settings, and not to be learned
            arrays, rest = eqx.partition(node, eqx.is_array)
            return eqx.combine(checks.in_precision(arrays, float), rest)
        return checks.in_precision(node, float)

    return jax.tree.map(converted, params, is_leaf=lambda node: isinstance(node, eqx.Module))
