"""A moving horizon: the correction is a function of the last N residuals."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe import limits
from jaxmhe.engine import platform
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.base import Result
from jaxmhe.estimators.correcting import CorrectingEstimator, Correction, Memory, Report
from jaxmhe.estimators.windows import filter_all_windows
from jaxmhe.models import delay
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.observer import absorb, carry_forward
from jaxmhe.window.design import design_work


def checked_horizon(horizon: int | None, model: ARMAX, prior: object) -> int | None:
    if horizon is None:
        return None
    horizon = limits.count(horizon, "horizon", 1, limits.MAX_HORIZON)
    if horizon < model.order and prior is None:
        raise ValueError(
            f"A horizon of {horizon} cannot determine the {model.order} states of this model. "
            f"Use a horizon of at least {model.order}, or give a prior."
        )
    return horizon


class HorizonEstimator(CorrectingEstimator[Result]):
    """Its own memory is the window, with NaN for a missing sample. A `horizon` of None hands over to `_growing`."""

    horizon: eqx.AbstractVar[int | None]
    _linear: ClassVar[bool] = False  #: whether a design is a gain on `_noise.influence` of the residuals

    @abc.abstractmethod
    def _design(self, observed: Bool[Array, "sample lane"]) -> Any:
        """All of each window's problem that does not depend on the measured values."""

    @abc.abstractmethod
    def _solve(self, design: Any, residuals: Float[Array, "sample lane"], wanted: Array) -> tuple[Array, Report]:
        """The correction of each window's last state, and a report on each. Only the `wanted` ones are read."""

    @abc.abstractmethod
    def _growing(self) -> CorrectingEstimator[Result]:
        """The same method with growing memory."""

    def _start(self) -> Any:
        return jnp.full(self.horizon, jnp.nan, self.model.a.dtype) if self.horizon else self._growing()._start()

    def _correct(self, own: Any, residual: Array, observed: Array) -> tuple[Any, Correction]:
        if self.horizon is None:
            return self._growing()._correct(own, residual, observed)
        window = jnp.append(own[1:], jnp.where(observed, residual, jnp.nan))
        now, report = jax.tree.map(lambda part: part[..., 0], self._solve_alone(window[:, None]))
        return window, Correction(now, carry_forward(self.model, now, observed), report)

    def _solve_alone(self, windows: Float[Array, "sample lane"]) -> tuple[Array, Report]:
        """For windows that each have a design of their own."""
        observed = ~jnp.isnan(windows)
        if not self._spare:
            return self._solve(self._design(observed), jnp.where(observed, windows, 0), jnp.ones_like(observed[0]))
        rest = delay.core_windows(self.model, windows)
        now, report = self._core()._solve_alone(rest)
        if "cost" in report:  # the samples that were left out are fitted exactly
            report["cost"] -= (observed.sum(0) - (~jnp.isnan(rest)).sum(0)) * self.model.noise.log_prob(0.0)
        return delay.whole_state(self.model, now), report

    @property
    def _spare(self) -> int:
        return delay.spare_states(self.model, self.prior)

    def _core(self) -> "HorizonEstimator[Result]":
        return eqx.tree_at(lambda estimator: estimator.model, self, delay.core(self.model))

    def _filter(self, y: Array, u: Array, x0: Array, gaps: bool | None, length: Length = None) -> Result:
        self._require_patience(len(y) if length is None else int(length))
        if self.horizon is None:
            return self._growing()._filter(y, u, x0, gaps, length)
        return filter_all_windows(self, y, u, x0, gaps, length)

    def _require_patience(self, samples: int) -> None:
        order, spare = self.model.order, self._spare if self.horizon else 0
        window = max(min(self.horizon or getattr(self._growing(), "kept", 0), samples) - spare, 0)
        what = f"A horizon of {self.horizon:,}" if self.horizon else "Growing memory"
        remedy = "Lower horizon, or use the Kalman filter."
        if delay.spare_states(self.model, None) > spare:
            remedy = "A long delay costs little only with a horizon and no prior."
        work = design_work(window, order - spare, solved=not self._linear)
        platform.require_patience(work, f"{what} with {order} states", remedy)

    def _errors(self, memory: Memory, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        """Run the estimator on fresh noise, through the same gaps, from an observer that is right at the start."""
        if self.horizon is None:
            return self._growing()._errors(memory, key, count)
        if self._spare:
            rest = memory._replace(own=delay.core_windows(self.model, memory.own[:, None])[:, 0])
            return delay.whole_state(self.model, self._core()._errors(rest, key, count))
        model, observed = self.model, ~jnp.isnan(memory.own)

        def step(error: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
            noise, observed = sample
            residual = jnp.where(observed, error[0] + noise, 0)
            return jax.vmap(absorb, (None, 1, 0), 1)(model, error, noise - residual), residual

        noise = model.noise.sample(key, (len(observed), count)) * ((observed.cumsum() > 0) | ~observed.any())[:, None]
        error, residuals = jax.lax.scan(step, jnp.zeros((model.order, count), noise.dtype), (noise, observed))
        now, _ = self._solve(self._design(observed[:, None]), residuals, jnp.ones(count, bool))
        return error - carry_forward(model, now, observed[-1:])
