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
from jaxmhe.models.protocol import Linearisation, Model
from jaxmhe.trajectory import density, starts
from jaxmhe.trajectory.density import Prediction
from jaxmhe.trajectory.error_bars import Floors, Variances, with_excess
from jaxmhe.trajectory.general import BeliefMemory, GeneralAlgorithm, Solution, real_samples
from jaxmhe.trajectory.minimum import minimise
from jaxmhe.trajectory.own_models import OwnModels
from jaxmhe.trajectory.problem import Errors, TrajectoryProblem, weights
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


class MovingTrajectory(GeneralAlgorithm):
    model: Model
    prior: Float[Array, "..."]
    bounds: Bounds | None
    horizon: int = eqx.field(static=True)
    restarts: bool = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def first_memory(self, first: Belief) -> TrajectoryWindow | Model:
        if asking_for_models.get():
            return self.model
        return TrajectoryWindow(
            arrival=first,
            samples=Samples.none(self.model, self.horizon),
            states=jnp.broadcast_to(first.mean, (self.horizon, self.model.order)),
            errors=self.no_errors(self.horizon),
            arrival_excess=jnp.zeros_like(first.covariance),
            watch=Watch.first(self.model, self.horizon),
            revision=jax.tree.map(jnp.zeros_like, first),
            models=OwnModels.of(self.model).repeated(self.horizon),
        )

    def _start_of_record(self, x0: Float[Array, " state"]) -> BeliefMemory:
        memory = self.start(x0)
        return memory._replace(own=memory.own._replace(models=None))

    def scan(self, record: Record, x0: Float[Array, " state"], length: Length) -> tuple[BeliefMemory, Estimate]:
        memory, estimates = recursion.scan(type(self)._start_of_record, type(self).take, self, x0, record, length)
        models = OwnModels.of(self.model).repeated(self.horizon)
        return memory._replace(own=memory.own._replace(models=models)), estimates

    def solve(self, memory: BeliefMemory, newest: Samples) -> tuple[BeliefMemory, Solution, Float[Array, ""]]:
        equations = self.model.equations
        local = equations.linearise(memory.next.mean[None], newest.u[None])
        window = self._widen_if_lost(self._slide(memory, newest), local.c[0], memory.ceiling)
        problem = self._problem_of(window)
        start_errors, wanted = starts.of_window(problem, equations, window.errors, self.restarts)
        path, converged, _ = minimise(problem, self.bounds, start_errors, wanted, self.max_steps)
        states = self._within_bounds(path.states)

        errors = Errors(path.errors.sensor[-1], path.errors.process[-min(2, self.horizon)])
        misses = errors.sensor * self.sensor_noise.sigma * newest.scale
        watch = window.watch.after(newest.observed, weights(self.sensor_noise.standard, errors.sensor), misses)
        doubt = jnp.where(watch.is_in_doubt(self.horizon), watch.doubt(local.c[0], memory.ceiling), 0)

        # The covariances are those of a Kalman filter with the solution's weights.
        linear = problem.quadratic_model(path.states, path.errors)
        floors = self.floors(problem)
        filtered, excess = with_excess(kernel.run_filter, window.arrival, window.arrival_excess, *linear, floors)
        belief = Belief(states[-1], filtered.beliefs.covariance[-1])
        log_density, revision = self._judge(memory, newest, local, belief)

        window = window._replace(states=states, errors=path.errors, watch=watch, revision=revision)
        memory = BeliefMemory(filtered.prediction, excess.prediction.covariance + doubt, memory.ceiling, window)
        reported = belief._replace(covariance=belief.covariance + excess.beliefs.covariance[-1] + doubt)
        return self.predict(memory, newest.applied_u), Solution(reported, errors, converged), log_density

    def predict(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        window = memory.own
        samples = window.samples._replace(applied_u=window.samples.applied_u.at[-1].set(u))
        mean = self.model.equations.transition(window.states[-1], u, self.no_errors().process)
        return memory._replace(next=memory.next._replace(mean=mean), own=window._replace(samples=samples))

    def floors(self, problem: TrajectoryProblem) -> Floors:
        """A lone reading has to be believed, and one among many still tells no more than its information."""
        sensor = problem.sensor_noise.with_rank(2)
        process = problem.process_noise.with_rank(2)
        variance = 1 / jnp.where(problem.samples.observed, problem.inverse_scale, 1) ** 2
        return Floors(
            if_few=Variances(variance * sensor.interval_variance, process.interval_variance),
            if_many=Variances(variance / sensor.information, process.summed_variance),
        )

    def _judge(
        self, before: BeliefMemory, newest: Samples, local: Linearisation, solved: Belief
    ) -> tuple[Float[Array, ""], Belief]:
        """Take a step of the density's own filter. Give the sample's log-density, and the next `revision`."""
        noise = self.process_noise
        g = local.g[0]
        is_pending = (noise.inverse_nu > 0) & before.own.samples.is_real[-1]
        shift, widening = before.own.revision
        counted = jnp.where(is_pending, density.usual_variance(noise), 0)  # in `before.next`
        covariance = before.next.covariance + widening - linalg.dot(g, g.T * counted[:, None])
        prediction = Prediction(Belief(before.next.mean + shift, covariance), jnp.where(is_pending, noise.sigma**2, 0))
        log_density, posterior = density.log_density(self.model.equations, noise, self.sensor_noise, prediction, newest)

        fallback = kernel.transformed(local.a[0], solved.covariance)
        own = density.carried(posterior, local, noise, self.sensor_noise, solved.mean)
        own = density.steered(own, fallback, kernel.restart_variance(before.ceiling))
        return log_density, own._replace(covariance=own.covariance - fallback)

    def _slide(self, memory: BeliefMemory, newest: Samples) -> TrajectoryWindow:
        """The oldest sample leaves by one Kalman step, at its last estimate and with the weights that it last had."""
        window = memory.own
        sample, state, errors, model = trees.at((window.samples, window.states, window.errors, window.models), slice(1))
        oldest = self._problem_of(window._replace(samples=sample, states=state, models=model))

        def step(belief: Belief, readings: Readings, motions: Motion) -> Belief:
            updated, _ = kernel.update_all(belief, trees.at(readings, 0))
            return kernel.predict(updated, trees.at(motions, 0), memory.ceiling)

        linear = oldest.quadratic_model(state, errors)
        arrival, excess = with_excess(step, window.arrival, window.arrival_excess, *linear, self.floors(oldest))
        return window._replace(
            arrival=arrival,
            samples=trees.slide(window.samples, newest),
            states=trees.slide(window.states, memory.next.mean),
            errors=trees.slide(window.errors, self.no_errors()),
            arrival_excess=excess.covariance,
            models=None if window.models is None else trees.slide(window.models, OwnModels.of(self.model)),
        )

    def _widen_if_lost(
        self, window: TrajectoryWindow, c: Float[Array, "sensor state"], ceiling: Float[Array, " state"]
    ) -> TrajectoryWindow:
        """Start again from a wide belief, and from the view that all of the window's readings are sound."""
        widening, is_within_reach = window.watch.widening(c, ceiling)
        is_lost = window.watch.is_lost(self.horizon) & is_within_reach
        widening = jnp.where(is_lost, widening, 0)
        return window._replace(
            arrival=window.arrival._replace(covariance=window.arrival.covariance + widening),
            errors=trees.select(is_lost, self.no_errors(self.horizon), window.errors),
        )

    def _problem_of(self, window: TrajectoryWindow) -> TrajectoryProblem:
        problem = self.problem(window.arrival, window.samples, guess=window.states)
        return problem if window.models is None else window.models.applied_to(problem)

    def smooth(self, record: Record, x0: Float[Array, " state"], length: Length) -> StateSpaceEstimate:
        """Solve the record as one window, starting from the errors that each sample had as it left the filter."""
        time = len(record.y)
        samples = real_samples(record, length)
        filtered, guess, start = self._filter_until_all_have_left(samples, x0, length)

        problem = self.problem(self.first_belief(x0), samples, guess)._replace(ceiling=self.ceiling)
        path, converged, _ = minimise(problem, self.bounds, trees.at(start, None), jnp.ones(1, bool), self.max_steps)
        covariances = self.smoothed_covariances(problem, *problem.quadratic_model(path.states, path.errors))

        leading_in = jnp.pad(path.errors.process[:-1], ((1, 0), (0, 0)))
        beliefs = Belief(self._within_bounds(path.states), covariances)
        solutions = Solution(beliefs, Errors(path.errors.sensor, leading_in), jnp.broadcast_to(converged, time))
        return self.smoothed(filtered, solutions, samples)

    def _filter_until_all_have_left(
        self, samples: Samples, x0: Float[Array, " state"], length: Length
    ) -> tuple[StateSpaceEstimate, Float[Array, "time state"], Errors]:
        """Give the filter's estimates, and each sample's state and errors at the time when it was the oldest."""

        def take(memory: BeliefMemory, sample: Samples) -> tuple[BeliefMemory, tuple[StateSpaceEstimate, tuple]]:
            memory, estimate = self.correct_by(memory, sample)
            oldest = trees.at((memory.own.states, memory.own.errors), 0)
            return self.predict(memory, sample.applied_u), (estimate, oldest)

        more = self.horizon - 1
        longer = jax.tree.map(lambda *both: jnp.concatenate(both), samples, Samples.none(self.model, more))
        _, (estimates, oldest) = recursion.scan_first(
            take, self._start_of_record(x0), longer, None if length is None else length + more
        )
        states, errors = trees.at(oldest, slice(more, None))
        return trees.at(estimates, slice(len(samples.y))), states, errors

    def _within_bounds(self, states: Float[Array, "time state"]) -> Float[Array, "time state"]:
        return jax.vmap(clipped, (0, None))(states, self.bounds)
