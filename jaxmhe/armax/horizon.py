"""A moving horizon: the correction is a function of the last N residuals."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.arguments import limits
from jaxmhe.armax import all_windows, delay, gaps, observer, unseen
from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory
from jaxmhe.armax.design import design_size, design_work
from jaxmhe.armax.gaps import ResidualWindow
from jaxmhe.armax.observer import Observer
from jaxmhe.armax.unseen import Residual
from jaxmhe.armax.window import WindowSolver, core_window, solve_window
from jaxmhe.engine import jobs, lanes, platform, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import AnySample, Record, Window
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Noise


class HorizonMemory(NamedTuple):
    unseen: Float[Array, "sample core"]  #: P Hᵀ at each sample of the window
    mismatch_in_gap: Float[Array, ""]  #: 0 outside a gap
    age: Float[Array, ""]  #: counted up to N + 1; an integer would be slow to pack
    window: Window  #: the residuals
    is_settled: Bool[Array, ""]  #: whether all of `unseen` is 0, and the observer's P too

    @property
    def residuals(self) -> Residual:
        return Residual(*self.window, self.unseen)  # pyright: ignore[reportArgumentType]

    def holding(self, residuals: Residual) -> "HorizonMemory":
        return self._replace(unseen=residuals.unseen, window=Window(*residuals[:3]))  # pyright: ignore[reportArgumentType]


class MovingHorizon(ObserverAlgorithm):
    solver: WindowSolver
    horizon: int = eqx.field(static=True)

    @property
    def model(self) -> ARMAX:
        return self.solver.model

    @property
    def noise(self) -> Noise:
        return self.solver.noise

    def first_memory(self) -> HorizonMemory:
        dtype = self.model.dtype
        return HorizonMemory(
            unseen=jnp.zeros((self.horizon, delay.core_order(self.model)), dtype),
            age=jnp.zeros((), dtype),
            mismatch_in_gap=jnp.zeros((), dtype),
            is_settled=jnp.asarray(True),
            window=jax.tree.map(jnp.asarray, Window.empty((self.horizon,), dtype)),
        )

    def estimate_deviation(self, own: HorizonMemory, residual: Residual) -> tuple[HorizonMemory, Correction]:
        age = self.next_age(own)
        residuals = trees.slide(own.residuals, gaps.for_window(self.model, residual, age > self.horizon))
        was_in_gap = ~own.window.observed[-1] & ~residual.observed
        mismatch = jnp.where(was_in_gap, own.mismatch_in_gap, self._mismatch(residuals))
        window = ResidualWindow(residuals, age.astype(jnp.int32), mismatch)
        deviation, report = solve_window(self.solver, window, jnp.ones((), bool))

        own = own._replace(age=age, mismatch_in_gap=jnp.where(residual.observed, 0, mismatch)).holding(residuals)
        return own, self.correction(deviation, report, residual)

    def correct(self, memory: ObserverMemory, sample: AnySample) -> tuple[ObserverMemory, Estimate]:
        memory, estimate = super().correct(memory, sample)
        if memory.covariance is None:
            return memory, estimate
        is_settled = (memory.covariance == 0).all() & (memory.own.unseen == 0).all()
        return memory._replace(own=memory.own._replace(is_settled=is_settled)), estimate

    def next_age(self, own: HorizonMemory) -> Float[Array, ""]:
        return jnp.minimum(own.age + 1, self.horizon + 1)

    def _mismatch(self, residuals: Residual) -> Float[Array, ""]:
        return gaps.mismatch(self.solver.sizes(residuals), residuals.observed)

    def filter(self, record: Record, x0: Float[Array, " state"], gaps: bool | None, length: Length) -> Estimate:
        self.check_work_limit(len(record.y) if length is None else int(length))
        if platform.is_plain():
            return super().filter(record, x0, gaps, length)
        return all_windows.filter_all_windows(self, record, x0, gaps, length)

    def catch_up(self, record: Record, x0: Float[Array, " state"], length: Length) -> ObserverMemory:
        """No estimate bears on a later one, so only the last window is solved."""
        order = self.model.order - self.solver.spare_states
        scratch = Scratch(design_size(self.horizon, order) + len(record.y) * (3 * self.model.order + 8))
        return jobs.job(type(self)._after, (self, record, x0, length), (), scratch)

    def _after(self, record: Record, x0: Float[Array, " state"], length: Length) -> ObserverMemory:
        last = jnp.int32((len(record.y) if length is None else length) - 1)
        observation = observer.observe(self.model, record, Observer.at(self.model, x0), last)
        empty = self.first_memory()
        first = ResidualWindow(empty.residuals, jnp.int32(0), empty.mismatch_in_gap)
        windows = all_windows.after(self.solver, first, observation.residuals)
        before = all_windows.window_at(windows, last)
        own = empty._replace(age=before.age.astype(x0.dtype), mismatch_in_gap=before.mismatch).holding(before.residuals)
        state, covariance = observation.chosen
        memory = ObserverMemory(state, jnp.zeros_like(x0), covariance, own)
        return self.take(memory, trees.at(record, last))[0]

    def check_work_limit(self, samples: int) -> None:
        spare = self.solver.spare_states
        work = design_work(
            max(min(self.horizon, samples) - spare, 0), self.model.order - spare, not self.solver.is_linear
        )
        check_work_limit(work, f"A horizon of {self.horizon:,}", self.model, spare)

    def prediction_error(self, memory: ObserverMemory) -> "WindowError":
        own = memory.own
        residuals = own.residuals
        mismatch = jnp.where(residuals.observed[-1], self._mismatch(residuals), own.mismatch_in_gap)
        has_stand_ins = (own.age > self.horizon) & ~residuals.observed.all()
        no_values = residuals._replace(value=jnp.zeros_like(residuals.value))
        window = ResidualWindow(no_values, own.age.astype(jnp.int32), jnp.where(has_stand_ins, mismatch, 0))
        return WindowError(self.solver, window)


class WindowError(NamedTuple):
    """The error of a moving horizon. Unless the window has gaps, it does not depend on the measured values."""

    solver: WindowSolver
    window: ResidualWindow

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        """Run the estimator on fresh noise. An observer that is right has residuals that are nothing else."""
        solver = self.solver
        model = solver.model
        if solver.spare_states:
            core = WindowError(solver.for_core(), core_window(model, self.window))
            return delay.whole_state(model, core.draw(key, count))

        pattern = gaps.pattern(model, self.window, has_prior=solver.prior is not None)
        doubt = jax.lax.stop_gradient(gaps.stand_in_doubt(self.window))
        sizes = jnp.where(pattern.observed, 1, jnp.sqrt(doubt))
        residuals = sizes[:, None] * model.noise.sample(key, (len(sizes), count))
        solve = partial(solver.solve, solver.design(pattern), wanted=jnp.ones((), bool))
        deviations, _ = lanes.vmap(solve)(residuals)
        return -unseen.carry_forward(model, deviations, trees.at(self.window.residuals, -1))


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


def check_work_limit(work: int, what: str, model: ARMAX, spare_states: int) -> None:
    """Refuse windows that would take hours, and say what would help."""
    remedy = "Lower horizon, or use the Kalman filter."
    if delay.spare_states(model, None) > spare_states:
        remedy = "A long delay costs little only with a horizon and no prior."
    platform.check_work_limit(work, f"{what} with {model.order} states", remedy)
