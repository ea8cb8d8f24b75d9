"""The interface that all estimators share, and what each must supply.

The drivers, `record` and `live`, remove offsets and inputs by running the observer. An estimator only has to turn the
observer's residuals into a correction: its estimate of the state minus the observer's.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe import checks, observer, series
from jaxmhe.checks import Numbers
from jaxmhe.estimators import live
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.record import filter_record
from jaxmhe.estimators.state import Memory, State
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
    _linear: ClassVar[bool] = False  #: so cheap that memory traffic sets its speed

    if not TYPE_CHECKING:
        # Ordinary bound methods: Equinox's own are slow to make, and `jax.jit(estimator.filter)` cannot hash them.
        __getattribute__ = object.__getattribute__

    def filter(self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None) -> Result:
        """Estimate every sample of a record from the samples up to it. NaN in `y` is a gap.

        The observer starts at `x0`, by default 0, which is the operating point.
        """
        y, u, gaps = series.record(self.model, y, u)
        gaps = gaps if self._faster_without_gaps else True
        return self._filter(y, u, series.initial_state(x0, self.model, y.dtype), gaps)

    def init(self, x0: Numbers | None = None) -> State:
        """The state before the first sample."""
        return live.first_state(self, series.initial_state(x0, self.model, self.model.a.dtype))

    def step(self, state: State, y: Numbers, u: Numbers | None = None) -> tuple[State, Result]:
        """Take one sample. A `ValueError` for a bad one leaves `state` as it was.

        Called from plain Python, it returns NumPy values, ready to use; under a JAX transformation, JAX ones.
        """
        return live.call(self, state, y, u, "step")

    def update(self, state: State, y: Numbers, u: Numbers | None = None) -> tuple[State, Result]:
        """The first half of `step`, for a controller that needs the estimate to choose u. Follow it with `advance`.

        Only a model with feedthrough needs `u` here.
        """
        if u is None and self.model.inputs:
            if not checks.is_traced(self.model) and np.asarray(self.model.b)[..., 0].any():
                raise ValueError("This model has feedthrough (b[0] is not 0), so update needs u as well as y.")
            u = self.model.u_offset
        return live.call(self, state, y, u, "update")

    def advance(self, state: State, u: Numbers | None = None) -> State:
        """The second half of `step`: apply the input that was chosen."""
        return live.call(self, state, 0.0, u, "advance")[0]

    def catch_up(self, y: Numbers, u: Numbers | None = None, x0: Numbers | None = None) -> State:
        """The state after a whole record, from which to carry on live or to forecast."""
        y, u, _ = series.record(self.model, y, u)
        return live.catch_up(self, y, u, series.initial_state(x0, self.model, y.dtype))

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

    def _filter(self, y: Array, u: Array, x0: Array, gaps: bool | None) -> Result:
        return filter_record(self, y, u, x0, gaps)

    def _constants(self) -> Any:
        """Whatever `_correct` needs that is worth computing only once."""
        return None

    def _correct_complete(
        self, constants: Any, memory: Memory, residual: Array, observed: Array
    ) -> tuple[Memory, Correction]:
        """`_correct`, where no sample in the window is missing."""
        return self._correct(constants, memory, residual, observed)

    def _corrections(self, residuals: Float[Array, " time"], observed: Bool[Array, " time"] | None) -> Corrections:
        """Take a whole record; `observed` is None if it has no gaps. Estimators override this with faster forms."""
        constants = self._constants()
        observed = jnp.ones(len(residuals), bool) if observed is None else observed

        def step(memory: Memory, sample: tuple[Array, Array]) -> tuple[Memory, Corrections]:
            memory, (now, next_, report) = self._correct(constants, memory, *sample)
            return memory, Corrections(now, now[0], next_[0], report)

        return jax.lax.scan(step, self._start(), (residuals, observed))[1]

    def _fixed_gains(self, length: int) -> Array | None:
        """Where a record without gaps needs only fixed gains, those gains; `_apply_gains` then does the work."""
        return None

    def _apply_gains(self, gains: Array, residuals: Float[Array, " time"]) -> Corrections:
        raise NotImplementedError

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
    u, level = observer.known_part(model, u)
    observed = jnp.isfinite(y)
    return jnp.where(observed, observer.observe(model, y - level, u, x0, observed)[1], jnp.nan)
