"""The paper's frame: the observer removes the inputs and offsets, and an estimator corrects it from its residuals."""

import abc
import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmhe.arguments import checks
from jaxmhe.arguments.checks import Numbers
from jaxmhe.armax import observer, unseen
from jaxmhe.armax.unseen import Covariance, Residual
from jaxmhe.engine import factors
from jaxmhe.estimators.algorithm import Algorithm, Outlook, PredictionError
from jaxmhe.estimators.estimate import Estimate
from jaxmhe.estimators.sample import AnySample
from jaxmhe.models.armax import ARMAX, require_armax
from jaxmhe.models.noise import Gaussian, Noise
from jaxmhe.models.protocol import Model


class Details(Protocol):
    """What one kind of estimator reports besides the estimate."""

    def added_to(self, fields: dict[str, Array]) -> Estimate: ...


class Report(NamedTuple):
    variance: Float[Array, "*time"]  #: of ŷ, if the noise is that of the design
    details: Details | None = None


class Correction(NamedTuple):
    """The estimate of this state, and the prediction of the next, minus the observer's."""

    now: Float[Array, " state"]
    next: Float[Array, " state"]
    report: Report


class ObserverMemory(NamedTuple):
    observer: Float[Array, " state"]
    next: Float[Array, " state"]  #: the correction of that state
    covariance: Covariance | None  #: the observer's P; None if the subclass keeps the observer's error itself
    own: PyTree  #: the subclass's memory, such as its window


class ObserverAlgorithm(Algorithm):
    """Runs the observer. A subclass estimates the deviation d, which is the true state minus the observer's."""

    if TYPE_CHECKING:  # a subclass has a field or a property
        model: ARMAX = eqx.field(init=False)

    @property
    def noise(self) -> Noise:
        """The noise that the estimator is designed for."""
        return self.model.noise

    @abc.abstractmethod
    def first_memory(self) -> PyTree:
        """Make the estimator's own memory before the first sample."""

    @abc.abstractmethod
    def estimate_deviation(self, own: PyTree, residual: Residual) -> tuple[PyTree, Correction]:
        """Take one residual."""

    @abc.abstractmethod
    def prediction_error(self, memory: ObserverMemory) -> PredictionError:
        """Give the error of the predicted deviation."""

    def start(self, x0: Float[Array, " state"]) -> ObserverMemory:
        return ObserverMemory(x0, jnp.zeros_like(x0), unseen.no_covariance(self.model), self.first_memory())

    def correct(self, memory: ObserverMemory, sample: AnySample) -> tuple[ObserverMemory, Estimate]:
        s = memory.observer
        covariance = memory.covariance
        output = self.model.equations.measurement(s, sample.u)
        residual = Residual(jnp.where(sample.observed, sample.y - output, 0), sample.observed, sample.scale)
        if covariance is not None:
            residual = residual._replace(unseen=covariance[0])
            covariance = unseen.next_covariance(self.model, covariance, residual)

        own, correction = self.estimate_deviation(memory.own, residual)
        estimate = self.estimate(
            measured=sample.y,
            x=s + correction.now,
            output=output + correction.now[0],
            prediction=output + memory.next[0],
            report=correction.report,
        )
        s = observer.without_input(self.model, s, residual)
        return ObserverMemory(s, correction.next, covariance, own), estimate

    def correction(self, deviation: Float[Array, " state"], report: Report, residual: Residual) -> Correction:
        """Complete an estimate of the deviation that a wrong start has caused, with the effect of the unseen noise.

        That part is linear in the residual. Where both noises have heavy tails, a large residual is as likely to come
        from the unseen one, so to give it less weight would only add to the error.
        """
        predicted = unseen.carry_forward(self.model, deviation, residual)
        if residual.unseen is None:
            return Correction(deviation, predicted, report)
        corrected = deviation + unseen.update_gain(self.model, residual) * (residual.value - deviation[0])
        left = jnp.where(residual.observed, (residual.scale / residual.spread) ** 2, 1)  # of the output's error
        variance = left**2 * report.variance + left * residual.unseen_variance * self.noise.interval_variance
        return Correction(corrected, predicted, report._replace(variance=variance))

    def predict(self, memory: ObserverMemory, u: Float[Array, " inputs"]) -> ObserverMemory:
        return memory._replace(observer=memory.observer + self.model.equations.input_effect(u))

    def outlook(self, memory: ObserverMemory) -> Outlook:
        error = self.prediction_error(memory)
        if memory.covariance is not None:
            error = _WithUnseenNoise(error, memory.covariance, self.model.noise)
        return Outlook(memory.observer + memory.next, error)

    def estimate(self, measured: Array, x: Array, output: Array, prediction: Array, report: Report) -> Estimate:
        """Assemble the result for one sample, or for a record."""
        std = self.standard_error(report.variance)
        estimate = Estimate(x, output, prediction, measured - prediction, jnp.isfinite(output), std=std)
        if report.details is None:
            return estimate
        return report.details.added_to(
            {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
        )

    def standard_error(self, variance: Float[Array, "*time"]) -> Float[Array, "*time"]:
        """A design for Gaussian noise of scale σ errs by more if the noise is t, whose variance is σ²/(1 − 2/ν)."""
        share = 1 - 2 * self.model.noise.inverse_nu if isinstance(self.noise, Gaussian) else 1
        is_positive = variance > 0
        std = jnp.sqrt(jnp.where(is_positive, variance, 1) / jnp.where(share > 0, share, 1))
        std = jnp.where(share > 0, std, jnp.inf)
        return jnp.where(is_positive, std, jnp.where(jnp.isnan(variance), jnp.nan, 0))


class _WithUnseenNoise(NamedTuple):
    """A prediction's error, plus that of the observer. No residual so far depends on the latter."""

    error: PredictionError
    covariance: Covariance
    noise: Noise

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "state count"]:
        core = len(self.covariance)
        noise = self.noise.sample(jax.random.fold_in(key, 1), (core, count))
        root = jax.lax.stop_gradient(factors.square_root(self.covariance, core))
        return self.error.draw(key, count).at[:core].add(root @ noise)


def checked_prior(prior: Numbers | None, model: Model, user: object) -> Float[Array, "..."] | None:
    """Check the prior of `user`, an estimator of ARMAX models."""
    order = require_armax(model, type(user).__name__).order
    return None if prior is None else checks.covariance(prior, "prior", order)
