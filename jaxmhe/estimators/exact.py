"""The exact moving-horizon maximum-likelihood estimator."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe import checks
from jaxmhe.blocks import block_width, map_blocks, on_cpu
from jaxmhe.checks import Numbers
from jaxmhe.estimators.base import Correction, Corrections, checked_prior
from jaxmhe.estimators.estimate import ExactEstimate
from jaxmhe.estimators.horizon import HorizonEstimator, checked_horizon
from jaxmhe.estimators.state import Memory
from jaxmhe.model import ARMAX
from jaxmhe.observer import carry_forward
from jaxmhe.window import linalg, sliding
from jaxmhe.window.cost import misfit
from jaxmhe.window.design import regressors, whiten
from jaxmhe.window.minimise import minimise
from jaxmhe.window.newton import Problem

MAX_MEMORY = 1024
_FORGOTTEN = 1e-8  # Φᵏ below this no longer matters to the estimate


class ExactMHE(HorizonEstimator[ExactEstimate]):
    """The minimiser of `window_cost` in every window, by safeguarded Newton steps.

    The first step is the `InfluenceMHE` estimate, and `max_steps` limits each descent. The cost is not convex:
    `restarts` searches for its global minimum. `horizon` and `prior` are as in `InfluenceMHE`.

    With growing memory, d is the first state's deviation, and later samples say ever less about it. Only the samples
    before Φᵏ dies out are kept, at most 1,024; `converged` is false where that was too few.
    """

    model: ARMAX
    horizon: int | None = eqx.field(static=True)
    prior: Float[Array, "..."] | None
    restarts: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _kept: int = eqx.field(static=True, repr=False)

    _estimate: ClassVar[type] = ExactEstimate

    def __init__(
        self,
        model: ARMAX,
        horizon: int | None,
        prior: Numbers | None = None,
        restarts: bool = True,
        max_steps: int = 200,
    ) -> None:
        self.model = model
        self.prior = checked_prior(prior, model)
        self.horizon = checked_horizon(horizon, model, prior)
        self.restarts = bool(restarts)
        self.max_steps = checks.count(max_steps, "max_steps", 1, 10**9)
        self._kept = self.horizon or _memory_length(model)

    def _fit(self, rows: Array, residuals: Array, observed: Array) -> tuple[Array, dict[str, Array]]:
        """d for each window, and the report on it."""
        noise = self.model.noise
        design = whiten(rows, noise, self.prior)
        stiffness = design.penalty * noise.information * noise.sigma**2
        problem = Problem(design.basis, None if self.prior is None else stiffness, stiffness, noise.tail)
        z, steps, converged = minimise(problem, residuals / noise.sigma, self.restarts, self.max_steps)
        cost = misfit(noise, residuals - noise.sigma * linalg.times(design.basis, z), observed) + problem.prior_cost(z)
        return linalg.times(noise.sigma * design.deviation, z), {"converged": converged, "steps": steps, "cost": cost}

    def _solve_windows(self, residuals: Array, observed: Array, designs: int | None = None) -> tuple[Array, Memory]:
        """Windows after the first `designs` have the same gaps as the last of those."""
        rows, power = regressors(self.model, observed[:, :designs])
        deviation, report = self._fit(rows, residuals, observed)
        return linalg.times(power, deviation), report

    def _corrections(self, residuals: Float[Array, " time"], observed: Bool[Array, " time"] | None) -> Corrections:
        if self.horizon is None:
            return self._growing_corrections(residuals, observed)
        return self._moving_corrections(residuals, observed, self.horizon)

    def _slide_over(self, residuals: Array, present: Array, horizon: int, gaps: bool) -> Corrections:
        if gaps:
            solve, width = self._solve_windows, 64 if on_cpu() else 1024
        else:
            solve, width = partial(self._solve_windows, designs=horizon), max(block_width(horizon, 2**19), 8 * horizon)
        return self._from_lanes(
            sliding.map_windows(solve, (residuals, present), horizon, width), present[horizon - 1 :]
        )

    def _growing_corrections(self, residuals: Array, observed: Array | None) -> Corrections:
        """Solve for d after each of the kept samples, then carry the latest d to each sample's own time."""
        observed = jnp.ones(len(residuals), bool) if observed is None else observed
        kept = min(self._kept, len(residuals))
        (places,) = jnp.nonzero(observed, size=kept, fill_value=len(residuals) - 1)
        rows, seen = regressors(self.model, observed[:, None])[0][places], jnp.cumsum(observed)

        def solve(counts: Array) -> tuple[Array, dict[str, Array]]:
            used = jnp.arange(kept)[:, None] < jnp.minimum(counts, seen[-1])
            return self._fit(rows * used[:, None], residuals[places, None] * used, used)

        found = map_blocks(solve, jnp.arange(kept + 1), block_width(kept * self.model.order, 2**18))
        deviations, report = jax.tree.map(lambda part: part[..., jnp.minimum(seen, kept)], found)

        def step(power: Array, sample: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            deviation, observed, seen = sample
            after, unheard = self._move(power, observed, seen)
            return after, ((power * deviation).sum(1), unheard)

        start = jnp.eye(self.model.order, dtype=residuals.dtype)
        states, unheard = jax.lax.scan(step, start, (deviations.T, observed, seen))[1]
        late = misfit(self.model.noise, (residuals - states[:, 0])[None], (observed & (seen > kept))[None])
        report |= {"converged": report["converged"] & ~unheard, "cost": report["cost"] + jnp.cumsum(late)}
        return self._from_lanes((states.T, report), observed)

    def _move(self, power: Array, observed: Array, seen: Array) -> tuple[Array, Array]:
        """The next Φᵏ, and whether a sample beyond those kept would still have had a say."""
        unheard = (seen > self._kept) & (jnp.abs(power).max() > 100 * _FORGOTTEN)
        return jnp.where(seen > 0, carry_forward(self.model, power, observed), power), unheard

    def _start(self) -> Memory:
        if self.horizon is not None:
            return self._empty_window()
        zeros, size = partial(jnp.zeros, dtype=self.model.a.dtype), self.model.order
        power = jnp.eye(size, dtype=self.model.a.dtype)
        return {"rows": zeros((self._kept, size)), "residuals": zeros(self._kept), "power": power} | {
            "seen": zeros(()),
            "late_cost": zeros(()),
        }

    def _correct(self, constants: Any, memory: Memory, residual: Array, observed: Array) -> tuple[Memory, Correction]:
        if self.horizon is None:
            memory, now, report = self._grow(memory, residual, observed)
        else:
            memory, residuals, present = self._slide(memory, residual, observed)
            now, report = _only_lane(self._solve_windows(residuals, present))
        return memory, Correction(now, carry_forward(self.model, now, observed), report)

    def _grow(self, memory: Memory, residual: Array, observed: Array) -> tuple[Memory, Array, dict[str, Array]]:
        power, seen = memory["power"], jnp.minimum(memory["seen"] + observed, self._kept + 1)
        place = observed & (jnp.arange(1, self._kept + 1) == seen)
        rows = jnp.where(place[:, None], power[0], memory["rows"])
        residuals = jnp.where(place, residual, memory["residuals"])
        used = jnp.arange(self._kept) < seen
        deviation, report = _only_lane(self._fit(rows[..., None], residuals[:, None], used[:, None]))
        now = (power * deviation).sum(1)
        power, unheard = self._move(power, observed, seen)
        late = memory["late_cost"] + misfit(
            self.model.noise, (residual - now[0])[None], (observed & (seen > self._kept))[None]
        )
        report |= {"converged": report["converged"] & ~unheard, "cost": report["cost"] + late}
        return {"rows": rows, "residuals": residuals, "power": power, "seen": seen, "late_cost": late}, now, report

    def _draw_errors(self, memory: Memory, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        if self.horizon is not None:
            return self._draw_window_errors(memory, key, count)
        used = (jnp.arange(self._kept) < memory["seen"])[:, None]
        noise = self.model.noise.sample(key, (self._kept, count)) * used
        return -memory["power"] @ self._fit(memory["rows"][..., None], noise, used)[0]


def _only_lane(tree: Any) -> Any:
    return jax.tree.map(lambda part: part[..., 0], tree)


def _memory_length(model: ARMAX) -> int:
    """The power of two at which Φᵏ has died out."""
    if checks.is_traced(model.c):
        return MAX_MEMORY
    power = np.eye(model.order, k=1)
    power[: len(model.c) - 1, 0] = -np.asarray(model.c)[1:]
    length, power = 32, np.linalg.matrix_power(power, 32)
    while length < MAX_MEMORY and np.abs(power).max() > _FORGOTTEN:
        length, power = 2 * length, power @ power
    return length
