"""The one-step errors of a model in innovations form, and their slopes in its parameters.

A Kalman filter makes them, so a gap or an unknown start only widens the next errors. The slopes leave out how that
widening depends on the parameters. They depend on the past alone, so the fit stays consistent.

The parameters are changes of B, K, C and D, and a change of A by L C. Those reach every nearby model, with far fewer
numbers than A has.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmhe.engine import factors
from jaxmhe.engine.host import EitherArray
from jaxmhe.learning.subspace.autoregression import Record
from jaxmhe.learning.subspace.realisation import Innovations

_CHUNK = 512  # samples in one compiled call, so that one program serves every length
_FIRST_VARIANCE = 100.0  # of each state, whose usual size is 1


class Samples(NamedTuple):
    """All records, one after another, and padded with gaps to whole chunks."""

    y: Float[np.ndarray, "*time outputs"]
    u: Float[np.ndarray, "*time inputs+1"]
    is_first: Bool[np.ndarray, "*time"]  #: of its record

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Samples":
        y, u = map(np.vstack, zip(*records, strict=True))
        padding = -len(y) % _CHUNK
        is_first = np.concatenate([np.arange(len(record.y)) == 0 for record in records])
        return cls(
            np.pad(y, ((0, padding), (0, 0)), constant_values=np.nan),
            np.pad(np.column_stack([u, np.ones(len(u))]), ((0, padding), (0, 0))),
            np.pad(is_first, (0, padding), constant_values=True),
        )


class Errors(NamedTuple):
    """Divided by the root of their covariance, and 0 in a gap."""

    values: Float[np.ndarray, "*time outputs"]
    log_spread: Float[np.ndarray, "*time"]  #: the logarithm of that root's determinant
    slopes: Float[np.ndarray, "*time outputs parameter"] | None  #: of the predictions, divided alike


class _Filter(NamedTuple):
    x: Float[EitherArray, " state"]
    covariance: Float[EitherArray, "state state"]
    slopes: Float[EitherArray, "state parameter"] | None


def moved(model: Innovations, step: Float[np.ndarray, " parameter"]) -> Innovations:
    order, inputs = model.b.shape
    outputs = len(model.c)
    of_state, of_output = np.split(step, [order * (2 * outputs + inputs)])
    injection, b, k = np.split(of_state.reshape(order, -1), [outputs, outputs + inputs], 1)
    c, d = np.split(of_output.reshape(outputs, -1), [order], 1)
    return Innovations(model.a + injection @ model.c, model.b + b, model.c + c, model.d + d, model.k + k, model.scale)


def is_free(model: Innovations, is_direct: Bool[np.ndarray, " inputs+1"]) -> Bool[np.ndarray, " parameter"]:
    """Mark all parameters but the entries of D that stay 0."""
    order, inputs = model.b.shape
    outputs = len(model.c)
    of_output = np.tile(np.append(np.ones(order, bool), is_direct), outputs)
    return np.append(np.ones(order * (2 * outputs + inputs), bool), of_output)


def is_gain(model: Innovations) -> Bool[np.ndarray, " parameter"]:
    """Mark the entries of K."""
    order, inputs = model.b.shape
    outputs = len(model.c)
    of_state = np.tile(np.arange(2 * outputs + inputs) >= outputs + inputs, order)
    return np.pad(of_state, (0, outputs * (order + inputs)))


def errors(model: Innovations, samples: Samples) -> Errors:
    chunks = [chunk for _, chunk in by_chunk(model, samples, with_slopes=False)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def by_chunk(model: Innovations, samples: Samples, with_slopes: bool) -> Iterator[tuple[slice, Errors]]:
    order, inputs = model.b.shape
    slopes = np.zeros((order, len(is_free(model, np.ones(inputs, bool))))) if with_slopes else None
    state = jax.device_put(_Filter(np.zeros(order), np.zeros((order, order)), slopes))
    model = jax.device_put(model)
    for start in range(0, len(samples.y), _CHUNK):
        span = slice(start, start + _CHUNK)
        state, chunk = _filter(model, state, Samples(*(field[span] for field in samples)))
        yield span, jax.tree.map(np.asarray, chunk)


@jax.jit
def _filter(model: Innovations, state: _Filter, samples: Samples) -> tuple[_Filter, Errors]:
    return jax.lax.scan(lambda state, sample: _step(model, state, sample), state, samples)


def _step(model: Innovations, state: _Filter, sample: Samples) -> tuple[_Filter, Errors]:
    a, b, c, d, k, scale = model
    states = jnp.eye(len(a))
    outputs = jnp.eye(len(c))
    x = jnp.where(sample.is_first, 0, state.x)
    covariance = jnp.where(sample.is_first, _FIRST_VARIANCE * states, state.covariance)
    observed = ~jnp.isnan(sample.y)

    error = jnp.where(observed, sample.y - c @ x - d @ sample.u, 0)
    error_covariance = jnp.where(jnp.outer(observed, observed), c @ covariance @ c.T + scale, outputs)
    _, decorrelation, variances = factors.ldl(error_covariance)
    whitening = decorrelation * jnp.outer(variances**-0.5, observed)
    precision = whitening.T @ whitening
    gain = (a @ covariance @ c.T + k @ scale) @ precision
    transition = a - gain @ c
    unseen = k - gain

    next_slopes = prediction_slopes = None
    if state.slopes is not None:
        slopes = jnp.where(sample.is_first, 0, state.slopes)
        of_state = jnp.kron(states, jnp.concatenate([c @ x, sample.u, scale @ precision @ error])[None])
        of_output = jnp.kron(outputs, jnp.concatenate([x, sample.u])[None])
        next_slopes = transition @ slopes + jnp.hstack([of_state, -gain @ of_output])
        prediction_slopes = whitening @ (c @ slopes + jnp.pad(of_output, ((0, 0), (of_state.shape[1], 0))))

    next_covariance = transition @ covariance @ transition.T + unseen @ scale @ unseen.T
    # On complete data it dies away, and a CPU is slow on denormal numbers.
    following = _Filter(a @ x + b @ sample.u + gain @ error, next_covariance + 1e-100 * states, next_slopes)
    return following, Errors(whitening @ error, jnp.log(variances).sum() / 2, prediction_slopes)  # pyright: ignore[reportArgumentType]
