"""The best value at each gap given all measurements: a Kalman filter forward, and de Jong's recursion backward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.arguments.checks import Numbers
from jaxmhe.cleaning import process
from jaxmhe.cleaning.process import MAX_VARIANCE, LogSamples, ShockModel
from jaxmhe.engine import trees
from jaxmhe.engine.lengths import padded_length
from jaxmhe.kalman.kernel import Belief
from jaxmhe.screening.marks import Marks

_SHORT = 1024  # samples; a log is smoothed dozens of times, so a short one is worth a program of its own
_PADDING = LogSamples(y=0.0, forcing=0.0, forcing_variance=0.0, noise_variance=1.0)


class JumpVariances(NamedTuple):
    push: Float[np.ndarray, " time"]
    step: Float[np.ndarray, " time"]

    def spread_over(self, missing: Marks) -> "JumpVariances":
        """A jump in a gap, or one that shows just after it, may have come at any time in it."""
        index = np.arange(len(missing))
        next_measurement = np.minimum.accumulate(np.where(missing, index[-1], index)[::-1])[::-1]
        span = np.bincount(next_measurement)[next_measurement]
        return JumpVariances(*(np.bincount(next_measurement, field)[next_measurement] / span for field in self))


class SmoothedOutput(NamedTuple):
    mean: Float[Numbers, " time"]  #: the measurement itself where there is one
    variance: Float[Numbers, " time"]
    smoothing_error: Float[Numbers, " time"]  #: Σ⁻¹(y − E y), for the covariance Σ of all measurements
    prediction: Float[Numbers, " time"]  #: from earlier samples
    prediction_variance: Float[Numbers, " time"]  #: without this sample's own shocks


class _ForwardPass(NamedTuple):
    prediction: Float[Array, "*time"]
    prediction_variance: Float[Array, "*time"]
    innovation: Float[Array, "*time"]
    cross_covariance: Float[Array, "*time state"]  #: of the state with the output, before the update


class _Adjoint(NamedTuple):
    """What the later samples say of the state: de Jong's r and N."""

    gradient: Float[Array, " state"]  #: of their log-likelihood
    curvature: Float[Array, "state state"]


def smooth(model: ShockModel, samples: LogSamples, jumps: JumpVariances) -> SmoothedOutput:
    """Smooth a log of any length, in NumPy arrays."""
    length = len(samples.y)
    rows = np.stack([*samples, *np.minimum(jumps, MAX_VARIANCE)], 1)  # one array is quicker to scan than six
    room = _SHORT if length <= _SHORT else padded_length(length)
    padding = np.tile([*_PADDING, 0, 0], (room - length, 1))
    smoothed = _smooth(model, np.concatenate([rows, padding]), np.int32(length))
    return SmoothedOutput(*np.asarray(smoothed)[:, :length])


@trees.compiled
def _smooth(model: ShockModel, rows: Float[Array, "time 6"], length: Int[Array, ""]) -> Float[Array, "5 time"]:
    """The fields of a `SmoothedOutput` in one array, since a thread queues for the interpreter after each fetch."""
    y = rows[:, 0]
    observed = ~jnp.isnan(y) & (jnp.arange(len(y), dtype=length.dtype) < length)
    forward = _filter(model, rows)
    correction, variance, smoothing_error = _backward_pass(model, forward, observed)
    smoothed = SmoothedOutput(
        mean=jnp.where(observed, y, forward.prediction + correction),
        variance=jnp.where(observed, 0, jnp.maximum(variance, 0)),
        smoothing_error=smoothing_error,
        prediction=forward.prediction,
        prediction_variance=forward.prediction_variance,
    )
    return jnp.stack(smoothed)


def _filter(model: ShockModel, rows: Float[Array, "time 6"]) -> _ForwardPass:
    def step(belief: Belief, row: Float[Array, " 6"]) -> tuple[Belief, _ForwardPass]:
        *fields, push_variance, step_variance = row
        sample = LogSamples(*fields)
        observed = ~jnp.isnan(sample.y)

        belief = process.predict(model, belief, sample)
        prediction = belief.mean[0]
        prediction_variance = jnp.maximum(belief.covariance[0, 0], 0)
        innovation = jnp.where(observed, sample.y - prediction, 0)
        innovation_variance = prediction_variance + sample.noise_variance + push_variance + step_variance

        noise_variance = process.equivalent_variance(model, sample, innovation, innovation_variance, observed)
        belief = process.add_process_noise(model, belief, noise_variance, push_variance, step_variance)
        record = _ForwardPass(prediction, prediction_variance, innovation, belief.covariance[0])
        return process.update(belief, innovation, observed), record

    _, forward = jax.lax.scan(step, model.initial, rows)
    return forward


def _backward_pass(
    model: ShockModel, forward: _ForwardPass, observed: Bool[Array, " time"]
) -> tuple[Array, Array, Array]:
    """For each sample: the correction to its prediction, the variance that is left, and the smoothing error."""
    size = len(model.a)
    first_state = np.eye(size)[0]

    def transposed_times(x: Float[Array, "state *columns"]) -> Float[Array, "state *columns"]:
        """Tᵀx."""
        first_row = -(jnp.broadcast_to(model.a, x.T.shape) * x.T).sum(-1)
        return jnp.concatenate([first_row[None], x[:-1]])

    def step(later: _Adjoint, sample: tuple[Array, Array, Array]) -> tuple[_Adjoint, tuple[Array, Array, Array]]:
        cross_covariance, innovation, observed = sample
        gradient = transposed_times(later.gradient)
        curvature = transposed_times(transposed_times(later.curvature).T)

        precision = jnp.where(observed, 1 / cross_covariance[0], 0)
        gain = cross_covariance * precision
        smoothing_error = innovation * precision - (gain * gradient).sum()
        gradient += first_state * smoothing_error

        # N ← HᵀH/S + (I − KH)ᵀ N (I − KH), which changes only the first row and column.
        curvature_gain = (curvature * gain[None]).sum(1)
        first_row = first_state * (precision + (gain * curvature_gain).sum()) - curvature_gain
        curvature += jnp.outer(first_state, first_row) - jnp.outer(curvature_gain, first_state)

        correction = (cross_covariance * gradient).sum()
        variance = cross_covariance[0] - (jnp.outer(cross_covariance, cross_covariance) * curvature).sum()
        return _Adjoint(gradient, curvature), (correction, variance, smoothing_error)

    last = _Adjoint(jnp.zeros(size), jnp.zeros((size, size)))
    _, results = jax.lax.scan(step, last, (forward.cross_covariance, forward.innovation, observed), reverse=True)
    return results
