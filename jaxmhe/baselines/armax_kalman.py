"""The Kalman filter and smoother of an ARMAX model, whose one noise makes them cheaper than the general ones."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.armax.correction import ObserverMemory
from jaxmhe.armax.recursive import RecursiveFilter
from jaxmhe.engine import factors, recursion
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.estimate import Estimate, EstimateWithCovariance
from jaxmhe.estimators.sample import AnySample, Record, Sample
from jaxmhe.kalman import smoother
from jaxmhe.kalman.kernel import Belief
from jaxmhe.models.noise import Gaussian
from jaxmhe.models.state_space import as_state_space
from jaxmhe.trajectory.general import no_errors, real_samples
from jaxmhe.trajectory.problem import problem_of


class ArmaxKalman(RecursiveFilter):
    """The recursive filter for Gaussian noise. One covariance serves for its start and for the noise of the gaps."""

    adds_unseen_noise: ClassVar[bool] = True

    def start(self, x0: Float[Array, " state"]) -> ObserverMemory:
        return super().start(x0)._replace(covariance=None)

    def correct(self, memory: ObserverMemory, sample: AnySample) -> tuple[ObserverMemory, Estimate]:
        """The observer here makes no allowance for gaps and could run away, so it is handed the correction."""
        memory, estimate = super().correct(memory, sample)
        zero = jnp.zeros_like(memory.next)
        return ObserverMemory(memory.observer + memory.next, zero, None, memory.own._replace(mean=zero)), estimate

    def smooth(self, record: Record, x0: Float[Array, " state"], length: Length) -> EstimateWithCovariance:
        _, filtered = recursion.scan_first(self.take, self.start(x0), record, length)
        x, covariance = self._smoothed_states(record, x0, length)
        y = x[:, 0] + self.model.equations.output_offset(record.u)
        std = self.standard_error(covariance[:, 0, 0])
        return EstimateWithCovariance(
            x, y, filtered.prediction, filtered.residual, jnp.isfinite(y), covariance, std=std
        )

    def _smoothed_states(self, record: Record, x0: Float[Array, " state"], length: Length) -> Belief:
        """Use the general smoother, on the form in which the noise e is one more state and the sensor adds none."""
        time = len(record.y)
        order = len(x0)
        sigma = self.noise.sigma
        model = checks.in_precision(as_state_space(self.model, Gaussian(jnp.finfo(x0.dtype).eps * sigma)), x0.dtype)
        variances = (sigma * record.scale) ** 2 * jnp.ones_like(record.y)
        prior = factors.covariance_matrix(jnp.zeros_like(sigma) if self.prior is None else self.prior, order)
        prior = jnp.pad(prior, (0, 1)).at[-1, -1].set(variances[0])

        def first_belief(x0: Array) -> Belief:
            return Belief(jnp.pad(x0, (0, 1)), prior)

        samples = real_samples(Sample(record.y[:, None], record.u), length)
        problem = problem_of(model, first_belief(x0), samples, guess=jnp.zeros((time, order + 1), x0.dtype))
        errors = no_errors(model, time)
        readings, motions = problem.reweighted(problem.linearised(problem.guess, errors), errors)
        motions = motions._replace(noise_variance=jnp.roll(variances, -1)[:, None])

        def from_start(x0: Array) -> tuple[Array, Array]:
            smoothed = smoother.smooth(first_belief(x0), readings, motions)
            return smoothed.states[:, :order], smoothed.costate[:order]

        x, costate = from_start(x0)
        covariance = smoother.smoothed_covariances(problem.arrival, readings, motions)[:, :order, :order]
        if self.prior is not None:
            return Belief(x, covariance)
        # All is linear in the unknown start, so least squares finds it.
        response, costate_response = jax.jacfwd(from_start)(x0)
        start_covariance = jnp.linalg.pinv(-costate_response, hermitian=True)
        from_unknown_start = jnp.einsum("tij,jk,tlk->til", response, start_covariance, response)
        return Belief(x + response @ (start_covariance @ costate), covariance + from_unknown_start)
