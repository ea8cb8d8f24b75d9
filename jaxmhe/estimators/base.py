"""The interface that all estimators share, and the driver behind it.

The driver removes offsets and inputs by running the observer. An estimator only has to turn the observer's residuals
into a correction: its estimate of the state minus the observer's.
"""

import abc
import contextlib
import dataclasses
import math
import weakref
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe import checks, observer, series
from jaxmhe.checks import Numbers
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.state import Memory, State, pack, unpack
from jaxmhe.model import ARMAX, require_model

Result = TypeVar("Result", bound=Estimate)


class Correction(NamedTuple):
    """An estimator's answer for one sample, as deviations from the observer."""

    now: Float[Array, " state"]
    next: Float[Array, " state"]
    report: dict[str, Array]  #: `converged`, and the further fields of the estimator's kind of `Estimate`


class Corrections(NamedTuple):
    """The same for a whole record. The outputs stand apart so that the compiler can drop the states if unused."""

    states: Float[Array, "time state"]
    output: Float[Array, " time"]
    next_output: Float[Array, " time"]
    report: dict[str, Array]


class Estimator(eqx.Module, Generic[Result]):
    """The common interface: `filter` for a record; `init` and `step` for live data."""

    model: eqx.AbstractVar[ARMAX]
    prior: eqx.AbstractVar[Float[Array, "..."] | None]

    _estimate: ClassVar[type] = Estimate
    _faster_without_gaps: ClassVar[bool] = True

    if not TYPE_CHECKING:
        # Ordinary bound methods: Equinox's own are slow to make, and `jax.jit(estimator.filter)` cannot hash them.
        __getattribute__ = object.__getattribute__

    def filter(self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None) -> Result:
        """Estimate every sample of a record from the samples up to it. NaN in `y` is a gap.

        The observer starts at `x0`, by default 0, which is the operating point.
        """
        y, u, gaps = series.record(self.model, y, u)
        gaps = gaps if self._faster_without_gaps else True
        return _filter(self, y, u, series.initial_state(x0, self.model, y.dtype), gaps)

    def init(self, x0: Numbers | None = None) -> State:
        """The state before the first sample."""
        return _init(self, series.initial_state(x0, self.model, self.model.a.dtype))

    def step(self, state: State, y: Numbers, u: Numbers | None = None) -> tuple[State, Result]:
        """Take one sample. A `ValueError` for a bad one leaves `state` as it was."""
        return _live(self, state, series.sample(self.model, y, u), "step")

    def update(self, state: State, y: Numbers, u: Numbers | None = None) -> tuple[State, Result]:
        """The first half of `step`, for a controller that needs the estimate to choose u. Follow it with `advance`.

        Only a model with feedthrough needs `u` here.
        """
        if u is None and self.model.inputs:
            if not checks.is_traced(self.model) and np.asarray(self.model.b)[..., 0].any():
                raise ValueError("This model has feedthrough (b[0] is not 0), so update needs u as well as y.")
            u = self.model.u_offset
        return _live(self, state, series.sample(self.model, y, u), "update")

    def advance(self, state: State, u: Numbers | None = None) -> State:
        """The second half of `step`: apply the input that was chosen."""
        return _live(self, state, series.sample(self.model, 0.0, u), "advance")[0]

    def catch_up(self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None) -> State:
        """The state after a whole record, from which to carry on live or to forecast."""
        y, u, _ = series.record(self.model, y, u)
        return _catch_up(self, y, u, series.initial_state(x0, self.model, y.dtype))

    @abc.abstractmethod
    def _start(self) -> Memory:
        """What the estimator remembers before the first sample."""

    @abc.abstractmethod
    def _correct(
        self, constants: Any, memory: Memory, residual: Float[Array, ""], observed: Bool[Array, ""]
    ) -> tuple[Memory, Correction]:
        """Take one residual, which is 0 in a gap."""

    @abc.abstractmethod
    def _draw_errors(self, memory: Memory, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        """Draws of the next state minus its prediction."""

    def _constants(self) -> Any:
        """Whatever `_correct` needs that is worth computing only once."""
        return None

    def _corrections(self, residuals: Float[Array, " time"], observed: Bool[Array, " time"] | None) -> Corrections:
        """Take a whole record; `observed` is None if it has no gaps. Estimators override this with faster forms."""
        constants = self._constants()
        observed = jnp.ones(len(residuals), bool) if observed is None else observed

        def step(memory: Memory, sample: tuple[Array, Array]) -> tuple[Memory, Corrections]:
            memory, (now, next_, report) = self._correct(constants, memory, *sample)
            return memory, Corrections(now, now[0], next_[0], report)

        return jax.lax.scan(step, self._start(), (residuals, observed))[1]

    def _span(self) -> int | None:
        """How many of the latest residuals a correction depends on; None for all."""
        return None

    def _for_run(self, key: PRNGKeyArray) -> Self:
        """A copy for one run of a study. Only an estimator that draws random numbers differs."""
        return self


def checked_prior(prior: Numbers | None, model: ARMAX) -> Float[Array, "..."] | None:
    order = require_model(model).order
    return None if prior is None else checks.covariance(prior, "prior", order)


def require_estimator(estimator: object) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise ValueError(f"Expected an estimator such as InfluenceMHE(model, 10), not a {type(estimator).__name__}.")
    return estimator


def observer_residuals(
    model: ARMAX, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None
) -> Float[Array, " time"]:
    """The paper's y − Hs, which the windows are cut from; NaN in a gap."""
    y, u, _ = series.record(require_model(model), y, u)
    model, x0 = checks.in_precision(model, y.dtype), series.initial_state(x0, model, y.dtype)
    u, level = _known_part(model, u)
    observed = jnp.isfinite(y)
    return jnp.where(observed, observer.observe(model, y - level, u, x0, observed)[1], jnp.nan)


def _known_part(model: ARMAX, u: Float[Array, "*time inputs"]) -> tuple[Array, Array]:
    """The inputs about their operating point, and the part of y that is not the state's or the noise's."""
    u = u - model.u_offset
    return u, model.y_offset + (model.feedthrough * u).sum(-1)


@partial(jax.jit, static_argnames="gaps")
def _filter(estimator: Estimator, y: Array, u: Array, x0: Array, gaps: bool | None) -> Any:
    estimator = checks.in_precision(estimator, y.dtype)
    model = estimator.model

    def run(u: Array, observed: Array | None = None) -> Estimate:
        u, level = _known_part(model, u)
        states, residuals = observer.observe(model, y - level, u, x0, observed)
        found = estimator._corrections(residuals, observed)
        base = states[:, 0] + level if observed is not None else y - residuals
        output, prediction = base + found.output, base + jnp.pad(found.next_output[:-1], (1, 0))
        report = found.report | {"converged": found.report.get("converged", True) & jnp.isfinite(output)}
        return estimator._estimate(states + found.states, output, prediction, y - prediction, **report)

    def with_gaps() -> Estimate:
        # A traced input that is not finite spoils the rest of its run. It is kept out of the arithmetic, so that the
        # gradients of other runs stay finite.
        estimate = run(jnp.where(jnp.isfinite(u), u, model.u_offset), jnp.isfinite(y))
        bad = ~jnp.isfinite(u).all(1)
        spoilt = bad.any() & (jnp.arange(len(y)) >= bad.argmax())
        return dataclasses.replace(
            estimate,
            x=jnp.where(spoilt[:, None], jnp.nan, estimate.x),
            **{name: jnp.where(spoilt, jnp.nan, getattr(estimate, name)) for name in ("y", "prediction", "residual")},
            converged=estimate.converged & ~spoilt & ~jnp.isinf(y),
        )

    return series.by_gaps(gaps, y, u, with_gaps, lambda: run(u))


def layout(estimator: Estimator) -> Memory:
    """A state's named arrays, as shapes."""
    return jax.eval_shape(_first_memory, estimator, estimator.model.noise_gain)


def _first_memory(estimator: Estimator, x0: Array) -> Memory:
    return estimator._start() | {"observer": x0, "next": jnp.zeros_like(x0)}


@jax.jit
def _init(estimator: Estimator, x0: Array) -> State:
    return pack(_first_memory(checks.in_precision(estimator, x0.dtype), x0))


def _step(estimator: Estimator, constants: Any, memory: Memory, y: Array, u: Array, part: str) -> tuple[Memory, Any]:
    model, memory, estimate = estimator.model, dict(memory), None
    usable = jnp.isfinite(u)
    u, level = _known_part(model, jnp.where(usable, u, model.u_offset))
    if part != "advance":
        s, observed = memory.pop("observer"), jnp.isfinite(y)
        prediction = s[0] + level + memory.pop("next")[0]
        residual = jnp.where(observed, y - level - s[0], 0)
        memory, (now, next_, report) = estimator._correct(constants, memory, residual, observed)
        memory |= {"observer": observer.absorb(model, s, residual), "next": next_}
        output = s[0] + level + now[0]
        sound = report.get("converged", True) & jnp.isfinite(output) & usable.all() & ~jnp.isinf(y)
        estimate = estimator._estimate(s + now, output, prediction, y - prediction, **report | {"converged": sound})
    if part != "update":
        memory["observer"] += (model.input_gain * u).sum(1)
    return memory, estimate


@jax.jit
def _catch_up(estimator: Estimator, y: Array, u: Array, x0: Array) -> State:
    estimator = checks.in_precision(estimator, y.dtype)
    model, span, constants = estimator.model, estimator._span(), estimator._constants()
    if span is not None and len(y) > span:  # older samples matter to the observer alone
        centred, level = _known_part(model, u)
        x0 = observer.observe(model, y - level, centred, x0, jnp.isfinite(y))[0][-span]
        y, u = y[-span:], u[-span:]

    def step(memory: Memory, sample: tuple[Array, Array]) -> tuple[Memory, None]:
        return _step(estimator, constants, memory, *sample, "step")[0], None

    return pack(jax.lax.scan(step, _first_memory(estimator, x0), (y, u))[0])


_prepared: dict[int, tuple[Any, Callable[..., Any]]] = {}


def _live(estimator: Estimator, state: State, sample: Numbers, part: str) -> tuple[State, Any]:
    """One compiled call. A concrete estimator is flattened, and its constants computed, at its first step only."""
    prepared = _prepared.get(id(estimator))
    if prepared is None:
        traced = checks.is_traced(estimator)
        with jax.ensure_compile_time_eval() if not traced else contextlib.nullcontext():
            leaves, structure = jax.tree.flatten((estimator, _constants(estimator)))
            kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            prepared = _bundle(leaves), _compiled_step(structure, kinds)
        if not traced:
            _prepared[id(estimator)] = prepared
            weakref.finalize(estimator, _prepared.pop, id(estimator))
    return prepared[1](prepared[0], state, sample, part)


@jax.jit
def _constants(estimator: Estimator) -> Any:
    return estimator._constants()


@jax.jit
def _bundle(leaves: list[Array]) -> tuple[Array, list[Array]]:
    """The floating-point leaves as one vector, and the others."""
    floating = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves]
    vector = jnp.concatenate([leaf.ravel() for leaf, is_float in zip(leaves, floating, strict=True) if is_float])
    return vector, [leaf for leaf, is_float in zip(leaves, floating, strict=True) if not is_float]


@cache
def _compiled_step(structure: Any, kinds: tuple[tuple[tuple[int, ...], Any], ...]) -> Callable[..., Any]:
    def step(bundle: tuple[Array, list[Array]], state: State, sample: Array, part: str) -> tuple[State, Any]:
        dtype = getattr(state, "packed", sample).dtype
        vector, others, leaves = bundle[0].astype(dtype), iter(bundle[1]), []
        for shape, kind in kinds:
            if jnp.issubdtype(kind, jnp.floating):
                leaf, vector = jnp.split(vector, [math.prod(shape)])
                leaves.append(leaf.reshape(shape))
            else:
                leaves.append(next(others))
        estimator, constants = jax.tree.unflatten(structure, leaves)
        sample = sample.astype(dtype)
        memory, estimate = _step(estimator, constants, unpack(state, layout(estimator)), sample[0], sample[1:], part)
        return pack(memory), estimate

    return jax.jit(step, static_argnums=3)
