"""A moving horizon for any model: slide the window, carry the arrival cost, and minimise."""

from contextvars import ContextVar
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.engine import linalg, recursion, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.estimate import Estimate, StateSpaceEstimate
from jaxmhe.estimators.sample import Record
from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.models.bounds import Bounds, clipped
from jaxmhe.models.noise import Gaussian
from jaxmhe.models.protocol import Model
from jaxmhe.trajectory import density, starts, whole_record
from jaxmhe.trajectory.arriving import Arriving
from jaxmhe.trajectory.density import Prediction
from jaxmhe.trajectory.error_bars import floors_of, with_excess
from jaxmhe.trajectory.general import (
    BeliefMemory,
    GeneralAlgorithm,
    Solution,
    Updated,
    no_errors,
    predicted,
    real_samples,
)
from jaxmhe.trajectory.minimum import Search, minimise
from jaxmhe.trajectory.own_models import OwnModels
from jaxmhe.trajectory.problem import Errors, LinearModel, Path, TrajectoryProblem, problem_of, weights_of
from jaxmhe.trajectory.recovery import Watch
from jaxmhe.trajectory.samples import Samples

asking_for_models = ContextVar("asking_for_models", default=False)
"""Makes `start` put the model in the window's place. To read an old saved state of a user's estimator, storage has to
find the model of each window that it holds."""


class TrajectoryWindow(NamedTuple):
    arrival: Belief  #: about the window's first state, given the samples that have left
    samples: Samples
    states: Float[Array, "time state"]  #: of the last solution
    errors: Errors  #: of the last solution
    arrival_excess: Float[Array, "state state"]
    watch: Watch
    revision: Belief  #: by how much the density's own belief about the next state exceeds the estimator's
    models: OwnModels | None  #: None within a record, where all samples have the same one
    multipliers: Float[Array, "time state"] | None = None  #: of the last solution, if the problem is not linear


class _OwnUpdate(NamedTuple):
    density: Belief  #: the density's own belief, whose mean is counted from the estimate
    doubt: Float[Array, "state state"]  #: whether the estimator has lost track


class MovingTrajectory(GeneralAlgorithm):
    model: Model
    prior: Float[Array, "..."]
    bounds: Bounds | None
    horizon: int = eqx.field(static=True)
    restarts: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def prior_about(self, x0: Float[Array, " state"]) -> Float[Array, "..."]:
        return self.prior

    def first_memory(self, first: Belief) -> tuple[TrajectoryWindow | Model, _OwnUpdate]:
        zeros = jnp.zeros_like(first.covariance)
        update = _OwnUpdate(first._replace(mean=jnp.zeros_like(first.mean)), zeros)
        if asking_for_models.get():
            return self.model, update
        states = jnp.broadcast_to(first.mean, (self.horizon, self.model.order))
        samples = Samples.none(self.model, self.horizon)
        window = TrajectoryWindow(
            arrival=first,
            samples=samples,
            states=states,
            errors=no_errors(self.model, self.horizon),
            arrival_excess=zeros,
            watch=Watch.first(self.model, self.horizon),
            revision=jax.tree.map(jnp.zeros_like, first),
            models=OwnModels.of(self.model).repeated(self.horizon),
            multipliers=None if problem_of(self.model, first, samples, states).is_linear else jnp.zeros_like(states),
        )
        return window, update

    def start_of_record(self, x0: Float[Array, " state"]) -> BeliefMemory:
        memory = self.start(x0)
        return memory._replace(own=memory.own._replace(models=None))

    def scan(self, record: Record, x0: Float[Array, " state"], length: Length) -> tuple[BeliefMemory, Estimate]:
        memory, estimates = recursion.scan(type(self).start_of_record, type(self).take, self, x0, record, length)
        models = OwnModels.of(self.model).repeated(self.horizon)
        return memory._replace(own=memory.own._replace(models=models)), estimates

    def update(self, memory: BeliefMemory, newest: Samples) -> tuple[BeliefMemory, Solution, Float[Array, ""]]:
        model = self.model
        memory = memory._replace(own=self._with_inputs_before_start(memory.own, newest))
        g = model.equations.safe_g(memory.own.states[-1], memory.own.samples.applied_u[-1])
        arriving = Arriving.of(model, memory.next, newest, g, memory.own.states[-1])
        window = self._widen_if_lost(self._slide(memory, newest), arriving.c, memory.ceiling)
        problem = self._problem_of(window)
        path, converged, multipliers = minimise(problem, self._search(window, arriving), self.max_steps)

        weights = weights_of(problem, path.errors)
        weights = Errors(weights.sensor[-1], weights.process[-min(2, self.horizon)])
        misses = path.errors.sensor[-1] * model.sensor_noise.sigma * newest.scale
        watch = window.watch.after(newest.observed, weights.sensor, misses)
        doubt = jnp.where(watch.is_in_doubt(self.horizon), watch.doubt(arriving.c, memory.ceiling), 0)

        linear = problem.linearised(path.states, path.errors)
        updated = self._newest_belief(window, problem, linear, path)
        log_density, density_belief = self._judge(memory, newest, arriving)
        density_belief = density_belief._replace(mean=density_belief.mean - updated.belief.mean)

        window = window._replace(states=path.states, errors=path.errors, watch=watch, multipliers=multipliers)
        memory = memory._replace(own=window, updated=updated._replace(own=_OwnUpdate(density_belief, doubt)))
        reported = updated.belief._replace(covariance=updated.belief.covariance + updated.excess + doubt)
        return memory, Solution(reported, weights, converged & linear.is_defined), log_density

    def moved_on(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        window = memory.own
        updated = memory.updated
        assert updated is not None
        motion = self.motion(updated, u)._replace(active=window.samples.is_real[-1])
        belief, excess = predicted(updated, motion, None)

        # The density's own filter moves on too, without its process noise.
        fallback = kernel.transformed(motion.a, updated.belief.covariance)
        mean, covariance = updated.own.density
        own = Belief(linalg.dot(motion.a, mean), kernel.symmetric(kernel.transformed(motion.a, covariance)))
        own = density.steered(own, fallback, kernel.restart_variance(memory.ceiling))

        window = _with_applied(window, u)._replace(revision=own._replace(covariance=own.covariance - fallback))
        return memory._replace(next=belief, excess=excess + updated.own.doubt, own=window)

    def predict(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        if memory.updated is not None:
            return self.moved_on(memory, u)
        mean = self.model.equations.without_noise(memory.own.states[-1], u)
        return memory._replace(next=memory.next._replace(mean=mean), own=_with_applied(memory.own, u))

    def smooth(self, record: Record, x0: Float[Array, " state"], length: Length) -> StateSpaceEstimate:
        first = self.start_of_record(x0)
        return whole_record.smooth(self, first, real_samples(record, length), length, self.bounds, self.max_steps)

    def _search(self, window: TrajectoryWindow, arriving: Arriving) -> Search:
        """With Gaussian noise every start is the same."""
        noises = self.model.process_noise, self.model.sensor_noise
        restarts = self.restarts and not all(isinstance(noise, Gaussian) for noise in noises)
        shown = linalg.dot(arriving.c, arriving.g) if restarts else None
        errors, wanted = starts.of_window(window.samples, window.errors, arriving.surprise, shown)
        units = None if window.multipliers is None else arriving.units
        return Search(self.bounds, errors, wanted, window.multipliers, units)

    def _newest_belief(
        self, window: TrajectoryWindow, problem: TrajectoryProblem, linear: LinearModel, path: Path
    ) -> Updated:
        """The covariances are those of a Kalman filter with the solution's weights."""

        def last_variances(arrival: Belief, readings: Readings, motions: Motion) -> tuple[Array, Array]:
            return kernel.run_filter(arrival, readings, motions).beliefs.covariance[-1], motions.noise_variance[-1]

        reweighted = problem.reweighted(linear, path.errors)
        own, excess = with_excess(
            last_variances, window.arrival, window.arrival_excess, *reweighted, floors_of(problem)
        )
        return Updated(Belief(path.states[-1], own[0]), excess[0], own[1], excess[1])

    def _judge(self, before: BeliefMemory, newest: Samples, arriving: Arriving) -> tuple[Float[Array, ""], Belief]:
        """Update the density's own filter. Give the sample's log-density, and that filter's belief."""
        noise = self.model.process_noise
        sensor_noise = self.model.sensor_noise
        g = arriving.g
        is_pending = (noise.inverse_nu > 0) & before.own.samples.is_real[-1]
        shift, widening = before.own.revision
        counted = jnp.where(is_pending, density.usual_variance(noise), 0)  # in `before.next`
        covariance = before.next.covariance + widening - linalg.dot(g, g.T * counted[:, None])
        prediction = Prediction(Belief(before.next.mean + shift, covariance), jnp.where(is_pending, noise.sigma**2, 0))

        about = Arriving.of(self.model, prediction.belief, newest, g, before.own.states[-1])
        log_density, posterior = density.log_density(
            prediction, g, noise, about.readings, about.inverse_scale, sensor_noise
        )
        log_density = jnp.where(about.is_defined, log_density, jnp.nan)
        return log_density, density.settled(posterior, g, arriving.c, noise, sensor_noise)

    def _with_inputs_before_start(self, window: TrajectoryWindow, newest: Samples) -> TrajectoryWindow:
        """Samples that never happened take a real input, since a nonlinear model need not be finite at any other."""
        if self.model.equations.is_linear:
            return window
        samples = window.samples
        u, applied_u = (jnp.where(samples.is_real[:, None], u, newest.u[None]) for u in (samples.u, samples.applied_u))
        return window._replace(samples=samples._replace(u=u, applied_u=applied_u))

    def _slide(self, memory: BeliefMemory, newest: Samples) -> TrajectoryWindow:
        """The oldest sample leaves by one Kalman step, at its last estimate and with the weights that it last had."""
        window = memory.own
        sample, state, errors, model = trees.at((window.samples, window.states, window.errors, window.models), slice(1))
        oldest = self._problem_of(window._replace(samples=sample, states=state, models=model))

        def step(belief: Belief, readings: Readings, motions: Motion) -> Belief:
            updated, _ = kernel.update_all(belief, trees.at(readings, 0))
            return kernel.predict(updated, trees.at(motions, 0), memory.ceiling)

        reweighted = oldest.reweighted(oldest.linearised(state, errors), errors)
        arrival, excess = with_excess(step, window.arrival, window.arrival_excess, *reweighted, floors_of(oldest))
        no_multiplier = None if window.multipliers is None else jnp.zeros_like(memory.next.mean)
        return window._replace(
            arrival=arrival,
            samples=trees.slide(window.samples, newest),
            states=trees.slide(window.states, self._guess(memory, newest)),
            errors=trees.slide(window.errors, no_errors(self.model)),
            arrival_excess=excess.covariance,
            models=None if window.models is None else trees.slide(window.models, OwnModels.of(self.model)),
            multipliers=trees.slide(window.multipliers, no_multiplier),
        )

    def _guess(self, memory: BeliefMemory, newest: Samples) -> Float[Array, " state"]:
        """Start the newest state at its prediction, or at the last state if the model is not finite there."""
        equations = self.model.equations
        if equations.is_linear:
            return memory.next.mean
        guess = clipped(memory.next.mean, self.bounds)
        equations, x, u = jax.lax.stop_gradient((equations, guess, newest.u))
        is_defined = jnp.isfinite(equations.without_noise(x, u).sum() + equations.measurement(x, u).sum())
        return jnp.where(is_defined, guess, memory.own.states[-1])

    def _widen_if_lost(
        self, window: TrajectoryWindow, c: Float[Array, "sensor state"], ceiling: Float[Array, " state"]
    ) -> TrajectoryWindow:
        """Start again from a wide belief, and from the view that all of the window's readings are sound."""
        widening, is_within_reach = window.watch.widening(c, ceiling)
        is_lost = window.watch.is_lost(self.horizon) & is_within_reach
        widening = jnp.where(is_lost, widening, 0)
        return window._replace(
            arrival=window.arrival._replace(covariance=window.arrival.covariance + widening),
            errors=trees.select(is_lost, no_errors(self.model, self.horizon), window.errors),
            multipliers=jax.tree.map(lambda multipliers: jnp.where(is_lost, 0, multipliers), window.multipliers),
        )

    def _problem_of(self, window: TrajectoryWindow) -> TrajectoryProblem:
        problem = problem_of(self.model, window.arrival, window.samples, window.states)
        return problem if window.models is None else window.models.applied_to(problem)


def _with_applied(window: TrajectoryWindow, u: Float[Array, " inputs"]) -> TrajectoryWindow:
    return window._replace(samples=window.samples._replace(applied_u=window.samples.applied_u.at[-1].set(u)))
