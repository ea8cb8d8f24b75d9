"""The Kalman filter and smoother of any model. A nonlinear one is linearised at the latest estimate."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.engine import branches, linalg, recursion, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.estimators.algorithm import filter_by_scan
from jaxmhe.estimators.estimate import Estimate, StateSpaceEstimate
from jaxmhe.estimators.sample import Record, Sample
from jaxmhe.kalman import kernel, smoother
from jaxmhe.kalman.kernel import Belief, Readings
from jaxmhe.models import angles
from jaxmhe.models.protocol import LinearOutput, Model
from jaxmhe.models.units import wide_prior
from jaxmhe.trajectory.error_bars import Floors, Variances
from jaxmhe.trajectory.general import (
    BeliefMemory,
    GeneralAlgorithm,
    Solution,
    Updated,
    no_errors,
    predicted,
    real_samples,
    smoothed_covariances,
)
from jaxmhe.trajectory.problem import Errors
from jaxmhe.trajectory.samples import Samples
from jaxmhe.trajectory.sensors import Sensors, covers

Spread = Float[Array, "1 sensor sensor"] | None  #: the covariance of what a linearisation leaves out


class GeneralKalman(GeneralAlgorithm):
    """It takes each noise to be Gaussian. It sets no error aside, so its error bars allow for the whole of each."""

    model: Model
    given_prior: Float[Array, "..."] | None
    gate: Float[Array, ""] | None

    def prior_about(self, x0: Float[Array, " state"]) -> Float[Array, "..."]:
        return wide_prior(self.model, x0) if self.given_prior is None else self.given_prior

    def first_memory(self, first: Belief) -> tuple[None, None]:
        return None, None

    def scan(
        self, record: Record, x0: Float[Array, " state"], length: Length
    ) -> tuple[BeliefMemory, StateSpaceEstimate]:
        return recursion.scan(type(self).start, type(self).take, self, x0, record, length, in_lanes=True)

    def filter(self, record: Record, x0: Float[Array, " state"], gaps: bool | None, length: Length) -> Estimate:
        """Where only the gaps decide the covariances, all complete runs of a batch share them."""
        may_share = self.model.equations.is_linear and self.gate is None and isinstance(record, Sample)
        if may_share and gaps is None:
            return _filter_traced(self, record, x0)
        return filter_by_scan(self, record, x0, length)

    def linear_output(self, belief: Belief, u: Float[Array, " inputs"]) -> tuple[LinearOutput, Spread]:
        return self.model.equations.linear_output(belief.mean[None], u[None]), None

    def update(self, memory: BeliefMemory, newest: Samples) -> tuple[BeliefMemory, Solution, Float[Array, ""]]:
        belief = memory.next
        output, spread = self.linear_output(belief, newest.u)
        used = self._within_gate(belief, newest, output, spread)
        readings, sensor_excess = self._readings(belief, used, output, spread)

        def of_variances(covariance: Array, precision: Array) -> Belief:
            return kernel.update_all(belief._replace(covariance=covariance), readings._replace(precision=precision))[0]

        precision_change = -readings.precision * (readings.precision * sensor_excess)
        updated, excess = jax.jvp(
            of_variances, (belief.covariance, readings.precision), (memory.excess, precision_change)
        )
        is_taken = self._has_output(updated, newest.u)
        updated, excess = trees.select(is_taken, (updated, excess), (belief, excess._replace(covariance=memory.excess)))
        noise = self.model.process_noise
        kept = Updated(updated, excess.covariance, noise.sigma**2, noise.summed_variance - noise.sigma**2)

        reported = updated._replace(covariance=updated.covariance + excess.covariance)
        weights = _weights(self.model, used.observed | ~newest.observed)
        solution = Solution(
            reported, weights, newest.is_real & is_taken & self._is_defined(output, updated, newest.applied_u)
        )
        density = _log_density(belief, self._readings(belief, newest, output, spread)[0])
        return memory._replace(updated=kept), solution, jnp.where(covers(output, newest), density, jnp.nan)

    def moved_on(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        assert memory.updated is not None
        belief, excess = predicted(memory.updated, self.motion(memory.updated, u), memory.ceiling)
        return memory._replace(next=belief, excess=excess)

    def predict(self, memory: BeliefMemory, u: Float[Array, " inputs"]) -> BeliefMemory:
        """For a linear model `correct` has predicted at the operating point, so only the input's effect is left."""
        if memory.updated is not None:
            return self.moved_on(memory, u)
        mean = memory.next.mean
        effect = self.model.equations.linear_transition(mean[None], u[None], no_errors(self.model, 1).process).drift[0]
        return memory._replace(next=memory.next._replace(mean=mean + effect))

    def smooth(self, record: Record, x0: Float[Array, " state"], length: Length) -> StateSpaceEstimate:
        """Run the smoother on the filter's own linearisations."""
        samples = real_samples(record, length)
        first = self.start(x0)

        def take(memory: BeliefMemory, sample: Samples) -> tuple[BeliefMemory, tuple]:
            output, spread = self.linear_output(memory.next, sample.u)
            used = self._within_gate(memory.next, sample, output, spread)
            readings, sensor_excess = self._readings(memory.next, used, output, spread)
            updated = self.update(memory, sample)[0].updated
            assert updated is not None
            memory, estimate = self.take_sample(memory, sample)
            return memory, (estimate, readings, sensor_excess, self.motion(updated, sample.u))

        last, (filtered, readings, sensor_excess, motions) = recursion.scan_first(take, first, samples, length)
        states = smoother.smooth(first.next, readings, motions, first.ceiling).states

        process = self.model.process_noise.summed_variance
        process = jnp.pad(process, (0, motions.noise_variance.shape[1] - len(process)))
        sensor = 1 / jnp.where(readings.precision > 0, readings.precision, 1) + sensor_excess
        variances = Variances(sensor, process[None])
        covariances = smoothed_covariances(first.next, readings, motions, Floors(variances, variances), first.ceiling)
        if last.witnesses is not None:
            covariances = jax.vmap(last.witnesses.widened)(covariances)

        weights = Errors(jnp.nan_to_num(filtered.sensor_weight), filtered.process_weight)
        converged = (filtered.converged | ~samples.is_real).all() & samples.is_real
        return self.smoothed(
            filtered, Solution(Belief(states, covariances), weights, converged), samples, first.ceiling
        )

    def _within_gate(self, belief: Belief, sample: Samples, output: LinearOutput, spread: Spread) -> Samples:
        """Make a gap of each reading that is too many standard deviations from its prediction."""
        if self.gate is None:
            return sample
        c = output.c[0]
        variance = (linalg.dot(c, belief.covariance) * c).sum(1) + (self.model.sensor_noise.sigma * sample.scale) ** 2
        if spread is not None:
            variance = variance + jnp.diagonal(spread[0])
        miss = angles.shortest(sample.y - output.offset[0] - linalg.dot(c, belief.mean), self.model.equations.wrap)
        return sample._replace(observed=sample.observed & (jnp.abs(miss) <= self.gate * jnp.sqrt(variance)))

    def _readings(
        self, belief: Belief, sample: Samples, output: LinearOutput, spread: Spread
    ) -> tuple[Readings, Float[Array, " sensor"]]:
        """Also give how much more variance each one's noise has than the filter counts."""
        noise = self.model.sensor_noise
        samples = trees.at(sample, None)
        sensors = Sensors.of(noise, samples, spread)
        rows, values = trees.at(sensors.readings(samples, output, belief.mean[None], self.model.equations.wrap), 0)
        readings = Readings(rows, values, sensors.inverse_scale[0] ** 2, jnp.zeros_like(values))
        inverse_scale = jnp.where(sample.observed, Sensors.of(noise, samples).inverse_scale[0], 1)
        return readings, (noise.standard.summed_variance - 1) / inverse_scale**2

    def _has_output(self, updated: Belief, u: Float[Array, " inputs"]) -> Bool[Array, ""]:
        """An update to where h is not finite is not taken, since no later reading could bring the filter back."""
        if self.model.equations.is_linear:
            return jnp.asarray(True)
        equations, x, u = jax.lax.stop_gradient((self.model.equations, updated.mean, u))
        return jnp.isfinite(equations.measurement(x, u)).all()

    def _is_defined(self, output: LinearOutput, updated: Belief, u: Float[Array, " inputs"]) -> Bool[Array, ""] | bool:
        """Tell whether the filter is still where the model is finite."""
        if output.is_defined is None or self.model.equations.is_linear:
            return True
        equations, x, u = jax.lax.stop_gradient((self.model.equations, updated.mean, u))
        return output.is_defined.all() & jnp.isfinite(equations.without_noise(x, u)).all()


@trees.compiled
def _filter_traced(kalman: GeneralKalman, record: Sample, x0: Float[Array, " state"]) -> Estimate:
    def with_gaps(kalman: GeneralKalman, y: Array, u: Array, x0: Array) -> Estimate:
        return filter_by_scan(kalman, Sample(y, u), x0)

    def complete(kalman: GeneralKalman, y: Array, u: Array, x0: Array) -> Estimate:
        kind = type(kalman)
        return recursion.scan(kind.start, kind.take_sample, kalman, x0, Samples.complete(y, u), in_lanes=True)[1]

    return branches.by_gaps(None, with_gaps, complete, checks.in_precision(kalman, x0.dtype), *record, x0)


def _weights(model: Model, is_believed: Bool[Array, " sensor"]) -> Errors:
    return Errors(is_believed.astype(model.dtype), jnp.ones(model.equations.noise_shape, model.dtype))


def _log_density(belief: Belief, readings: Readings) -> Float[Array, ""]:
    """Sum those of the innovations, which are independent Gaussians."""
    _, innovations = kernel.update_all(belief, readings)
    observed = readings.precision > 0
    precision = jnp.where(observed, readings.precision * innovations.sensor_share, 1)
    densities = (jnp.log(precision / (2 * math.pi)) - innovations.scaled**2 / precision) / 2
    return jnp.where(observed, densities, 0).sum()
