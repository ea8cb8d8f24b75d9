"""The Kalman filter and smoother of any model."""

from jaxtyping import Array, Float

from jaxmhe.engine import recursion, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.estimate import StateSpaceEstimate
from jaxmhe.estimators.sample import Record
from jaxmhe.kalman import kernel, smoother
from jaxmhe.kalman.kernel import Belief, Motion, Readings
from jaxmhe.models.noise import Noise, as_gaussian
from jaxmhe.models.protocol import Model
from jaxmhe.models.units import wide_prior
from jaxmhe.trajectory.density import Prediction, log_density
from jaxmhe.trajectory.error_bars import Floors, Variances, with_excess
from jaxmhe.trajectory.general import BeliefMemory, GeneralAlgorithm, Solution, real_samples
from jaxmhe.trajectory.problem import TrajectoryProblem
from jaxmhe.trajectory.samples import Samples


class GeneralKalman(GeneralAlgorithm):
    model: Model
    given_prior: Float[Array, "..."] | None

    @property
    def prior(self) -> Float[Array, "..."]:
        return wide_prior(self.model) if self.given_prior is None else self.given_prior

    @property
    def process_noise(self) -> Noise:
        return as_gaussian(self.model.process_noise)

    @property
    def sensor_noise(self) -> Noise:
        return as_gaussian(self.model.sensor_noise)

    def first_memory(self, first: Belief) -> None:
        return None

    def solve(self, memory: BeliefMemory, newest: Samples) -> tuple[BeliefMemory, Solution, Float[Array, ""]]:
        prediction = Prediction(memory.next, pending=self.no_errors().process)
        density, _ = log_density(self.model.equations, self.process_noise, self.sensor_noise, prediction, newest)
        problem = self.problem(memory.next, trees.at(newest, None), guess=memory.next.mean[None])

        def step(belief: Belief, readings: Readings, motions: Motion) -> tuple[Belief, Belief]:
            updated, _ = kernel.update_all(belief, trees.at(readings, 0))
            return updated, kernel.predict(updated, trees.at(motions, 0), memory.ceiling)

        linear = problem.quadratic_model(problem.guess, self.no_errors(1))
        (updated, predicted), excess = with_excess(step, memory.next, memory.excess, *linear, self.floors(problem))
        updated = updated._replace(covariance=updated.covariance + excess[0].covariance)
        memory = memory._replace(next=predicted, excess=excess[1].covariance)
        return memory, Solution(updated, self.no_errors(), newest.is_real), density

    def floors(self, problem: TrajectoryProblem) -> Floors:
        """This filter sets nothing aside, so it suffers the whole of each noise."""
        sensor_variance = self.model.sensor_noise.summed_variance[None] * problem.samples.scale**2
        variances = Variances(sensor_variance, self.model.process_noise.summed_variance[None])
        return Floors(variances, variances)

    def predict(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        """`solve` has predicted for inputs at the operating point, so only their effect is left to add."""
        mean = memory.next.mean
        effect = self.model.equations.linearise(mean[None], u[None]).drift[0]
        return memory._replace(next=memory.next._replace(mean=mean + effect))

    def smooth(self, record: Record, x0: Float[Array, " state"], length: Length) -> StateSpaceEstimate:
        _, filtered = recursion.scan_first(self.take, self.start(x0), record, length)
        assert isinstance(filtered, StateSpaceEstimate)
        samples = real_samples(record, length)
        errors = self.no_errors(len(record.y))
        first = self.first_belief(x0)
        problem = self.problem(first, samples, filtered.x)
        readings, motions = problem.quadratic_model(filtered.x, errors)
        states = smoother.smooth(first, readings, motions, self.ceiling).states
        covariances = self.smoothed_covariances(problem, readings, motions)
        return self.smoothed(filtered, Solution(Belief(states, covariances), errors, samples.is_real), samples)
