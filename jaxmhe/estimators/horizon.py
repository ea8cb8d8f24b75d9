"""What the moving-horizon estimators share: the window of residuals, and the limits on its length."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe import checks
from jaxmhe.estimators.base import Corrections, Estimator, Result
from jaxmhe.estimators.state import Memory
from jaxmhe.estimators.stretches import filter_in_stretches
from jaxmhe.model import ARMAX
from jaxmhe.observer import absorb, carry_forward
from jaxmhe.window.sliding import with_history

MAX_HORIZON = 2000


def checked_horizon(horizon: int | None, model: ARMAX, prior: object) -> int | None:
    if horizon is None:
        return None
    horizon = checks.count(horizon, "horizon", 1, MAX_HORIZON)
    if horizon < model.order and prior is None:
        raise ValueError(
            f"A horizon of {horizon} cannot determine the {model.order} states of this model. "
            f"Use a horizon of at least {model.order}, or give a prior."
        )
    return horizon


class HorizonEstimator(Estimator[Result]):
    """An estimator whose correction is a function of the last `horizon` residuals, or of all if that is None."""

    horizon: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _solve_windows(
        self, residuals: Float[Array, "sample lane"], observed: Bool[Array, "sample #lane"]
    ) -> tuple[Float[Array, "state lane"], dict[str, Array]]:
        """The correction of each window's last state, and a report on each."""

    @abc.abstractmethod
    def _slide_over(self, residuals: Array, present: Bool[Array, " time"], horizon: int, gaps: bool) -> Corrections:
        """Solve every full window. Without `gaps`, only the first samples, from before the record, may be missing."""

    def _filter(self, y: Array, u: Array, x0: Array, gaps: bool | None) -> Result:
        if self.horizon is None or (self._linear and not gaps):
            return super()._filter(y, u, x0, gaps)
        return filter_in_stretches(self, self.horizon, y, u, x0, gaps)

    def _moving_corrections(self, residuals: Array, observed: Array | None, horizon: int) -> Corrections:
        horizon = min(horizon, len(residuals))
        present = jnp.ones(len(residuals), bool) if observed is None else observed
        return self._slide_over(
            with_history(residuals, horizon), with_history(present, horizon), horizon, observed is not None
        )

    def _span(self) -> int | None:
        return self.horizon

    def _empty_window(self) -> Memory:
        return {"window": jnp.full(self.horizon, jnp.nan, self.model.a.dtype)}

    def _slide(self, memory: Memory, residual: Array, observed: Array) -> tuple[Memory, Array, Array]:
        """The memory with one more sample, and its window as one lane of residuals and one of flags."""
        window = jnp.append(memory["window"][1:], jnp.where(observed, residual, jnp.nan))
        present = ~jnp.isnan(window)
        return {"window": window}, jnp.where(present, window, 0)[:, None], present[:, None]

    def _from_lanes(self, found: tuple[Float[Array, "state time"], Memory], observed: Array) -> Corrections:
        states, report = found
        return Corrections(states.T, states[0], carry_forward(self.model, states, observed)[0], report)

    def _draw_window_errors(self, memory: Memory, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        """Run the estimator on fresh noise, through the same gaps, from an observer that is right at the start."""
        model, observed = self.model, ~jnp.isnan(memory["window"])
        active = jnp.cumsum(observed) > 0

        def step(error: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
            noise, observed = sample
            residual = jnp.where(observed, error[0] + noise, 0)
            return jax.vmap(absorb, (None, 1, 0), 1)(model, error, noise - residual), residual

        noise = model.noise.sample(key, (len(observed), count)) * (active | ~observed.any())[:, None]
        error, residuals = jax.lax.scan(step, jnp.zeros((model.order, count), noise.dtype), (noise, observed))
        return error - carry_forward(model, self._solve_windows(residuals, observed[:, None])[0], observed[-1:])
