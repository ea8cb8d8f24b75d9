"""The paper's recursive ARMAX filter: least squares with growing memory, on the weighted residuals.

    d ← d + K (w(r) − H d),  then  d ← Φ d

Here d is the state minus the observer's, r the observer's residual and K the gain of the Riccati equation. It is
Theorem 1 for a window that holds every sample so far, solved by recursive least squares.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmhe.arguments import checks
from jaxmhe.armax.correction import Correction, ObserverAlgorithm, ObserverMemory, Report
from jaxmhe.armax.observer import Observer, observe_complete
from jaxmhe.armax.riccati import Riccati, Uncertainty
from jaxmhe.armax.unseen import Residual
from jaxmhe.engine import branches, jobs, recursion, trees
from jaxmhe.engine.lengths import Length
from jaxmhe.engine.pieces import Scratch
from jaxmhe.estimators.algorithm import GaussianError, filter_by_scan
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import Record, Sample, ScaledSample
from jaxmhe.models.armax import ARMAX, c_coefficients
from jaxmhe.models.noise import Noise, rescaled
from jaxmhe.models.polynomials import companion_times


class Deviations(NamedTuple):
    corrected: Float[Array, "*time state"]  #: given this sample too
    output: Float[Array, "*time"]  #: H of that
    predicted_output: Float[Array, "*time"]  #: H d, given the samples before


def recursive_step(
    model: ARMAX, d: Float[Array, " state"], sample: tuple[Float[Array, " state"], Float[Array, ""]]
) -> tuple[Float[Array, " state"], Deviations]:
    """Correct d by one weighted residual, and move it on."""
    gain, weighted_residual = sample
    corrected = d + gain * (weighted_residual - d[0])
    return companion_times(c_coefficients(model), corrected), Deviations(corrected, corrected[0], d[0])


def recursive_filter(
    model: ARMAX, gains: Float[Array, "time state"], weighted_residuals: Float[Array, " time"]
) -> Deviations:
    """Run the filter over a record without gaps. With gaps the gains vary, and `RecursiveFilter` takes the steps."""
    step = partial(recursive_step, model)
    no_deviation = jnp.zeros_like(gains[0])
    samples = gains, weighted_residuals
    if recursion.is_parallel_in_time():
        return recursion.in_parallel(step, no_deviation, samples)
    _, deviations = jax.lax.scan(step, no_deviation, samples)
    return deviations


class DeviationBelief(NamedTuple):
    mean: Float[Array, " state"]
    uncertainty: Uncertainty


class RecursiveFilter(ObserverAlgorithm):
    model: ARMAX
    prior: Float[Array, "..."] | None
    design_noise: Noise

    adds_unseen_noise: ClassVar[bool] = False

    @property
    def noise(self) -> Noise:
        return self.design_noise

    @property
    def riccati(self) -> Riccati:
        return Riccati(self.model, self.prior, 1 / self.noise.information, self.adds_unseen_noise)

    def first_memory(self) -> DeviationBelief:
        return DeviationBelief(jnp.zeros(self.model.order, self.model.dtype), self.riccati.start())

    def estimate_deviation(self, own: DeviationBelief, residual: Residual) -> tuple[DeviationBelief, Correction]:
        scaled = rescaled(self, residual.spread)
        uncertainty, (gain, _) = scaled.riccati.step(own.uncertainty, residual)
        _, deviations = recursive_step(self.model, own.mean, (gain, scaled.noise.influence(residual.value)))
        variance = jnp.where(residual.observed, gain[0] / scaled.noise.information, own.uncertainty.covariance[0, 0])
        correction = self.correction(deviations.corrected, Report(variance), residual)
        return DeviationBelief(correction.next, uncertainty), correction

    def filter(self, record: Record, x0: Float[Array, " state"], gaps: bool | None, length: Length) -> Estimate:
        if gaps or isinstance(record, ScaledSample):
            return filter_by_scan(self, record, x0, length)
        return _filter(self, record, x0, gaps)

    def prediction_error(self, memory: ObserverMemory) -> GaussianError:
        """On complete data the covariance dies out, and then no longer shows in an interval's digits."""
        covariance = memory.own.uncertainty.covariance
        has_faded = jnp.abs(covariance).max() < (jnp.finfo(covariance.dtype).eps * self.noise.sigma) ** 2
        return GaussianError(jnp.where(has_faded, 0, covariance))


@trees.compiled
def _filter(algorithm: RecursiveFilter, record: Sample, x0: Array, gaps: bool | None) -> Estimate:
    def with_gaps(algorithm: RecursiveFilter, y: Array, u: Array, x0: Array) -> Estimate:
        return filter_by_scan(algorithm, Sample(y, u), x0)

    def complete(*arguments: RecursiveFilter | Array) -> Estimate:
        return jobs.job(_filter_complete, arguments, (), Scratch(len(record.y) * (3 * len(x0) + 4)))

    return branches.by_gaps(gaps, with_gaps, complete, checks.in_precision(algorithm, x0.dtype), record.y, record.u, x0)


def _filter_complete(algorithm: RecursiveFilter, y: Array, u: Array, x0: Array) -> Estimate:
    """The gains are then the same for every run."""
    observation = observe_complete(algorithm.model, Sample(y, u), Observer.at(algorithm.model, x0))
    gains = algorithm.riccati.gains_without_gaps(len(y))
    deviations = recursive_filter(algorithm.model, gains, algorithm.noise.influence(observation.residuals.value))
    return algorithm.estimate(
        measured=y,
        x=observation.states + deviations.corrected,
        output=observation.output + deviations.output,
        prediction=observation.output + deviations.predicted_output,
        report=Report(gains[:, 0] / algorithm.noise.information),
    )
