"""Whether a linear model's recent prediction errors still fit it.

A Kalman filter of its own gives the errors, so the signal is the same whichever estimator runs. Each of a few faults
has a cumulative sum of its log-likelihood ratio (Page's test): a gain that is halved or raised by half, an offset, and
more noise. One text serves NumPy, for a live row, and JAX, for a long log.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmhe.arguments import checks
from jaxmhe.armax import delay
from jaxmhe.engine import host, trees
from jaxmhe.engine.host import EitherArray
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.response import LinearSystem
from jaxmhe.models.state_space import StateSpace
from jaxmhe.models.units import natural_variances

_ALARM = 12.0  # in log-likelihood; chance takes one sum there less than once in e¹² samples
_MOST_EVIDENCE = 19.0  # so that an alarm ends soon after its cause
_MOST_FROM_ONE = 2.0  # sample, so that no few spikes raise it
_NU = 4.0  # of the errors, whatever the model's
_SUSPECT = 6.0  # in spreads
_GAIN_CHANGES = (-0.5, 0.5)
_OFFSETS = (-1.5, 1.5)  # in spreads
_WIDENING = 3.0
_UNKNOWN = 1e8  # the factor on a state's usual variance at the start
_CHUNK = 4096  # samples in one compiled call; a shorter log is quicker without it


class Plant(NamedTuple):
    """The model's numbers. The *core* is the first states, which noise reaches."""

    system: LinearSystem
    y_offset: Float[EitherArray, " outputs"]
    u_offset: Float[EitherArray, " inputs"]
    periods: Float[EitherArray, " outputs"]  #: 0 for an output that is no angle
    process: Float[EitherArray, "core core"]  #: the covariance of G w
    shared: Float[EitherArray, "core outputs"]  #: that of G w with v
    sensor: Float[EitherArray, " outputs"]
    unknown: Float[EitherArray, "core core"]

    @classmethod
    def of(cls, model: ARMAX | StateSpace) -> "Plant":
        with host.working():
            numbers = _numbers(checks.in_precision(model, np.float64))
            return cls(LinearSystem.of(model), *map(np.asarray, numbers))


@trees.compiled
def _numbers(model: ARMAX | StateSpace) -> tuple[Array, ...]:
    """Each noise gets the scale at which a t with this module's ν has about its interval."""
    outputs = math.prod(model.output_shape)
    sensor, process = (
        jnp.atleast_1d(jnp.maximum(noise.sigma**2, noise.interval_variance / 2))
        for noise in (model.sensor_noise, model.process_noise)
    )
    x = jnp.zeros(model.order)
    g = model.equations.g_at(x, model.u_offset)
    if isinstance(model, ARMAX):
        g = g[: delay.core_order(model)]
        shared = g * sensor[None]
        usual = sensor.repeat(len(g))
    else:
        shared = jnp.zeros((len(g), outputs))
        usual = natural_variances(model, x, model.u_offset)
    periods = jnp.array([period or 0.0 for period in model.equations.wrap or [None] * outputs])
    offsets = jnp.atleast_1d(model.y_offset), model.u_offset
    return *offsets, periods, g * process[None] @ g.T, shared, sensor * jnp.ones(outputs), _UNKNOWN * jnp.diag(usual)


class Health(NamedTuple):
    means: Float[EitherArray, "state 1+inputs"]  #: the predicted state; and the same from each input alone
    covariance: Float[EitherArray, "core core"]
    evidence: Float[EitherArray, "outputs fault"]
    age: Float[EitherArray, ""]  #: counted up to the order
    is_alarmed: Bool[EitherArray, ""]

    @classmethod
    def first(cls, plant: Plant) -> "Health":
        order, inputs = plant.system.b.shape
        faults = len(_GAIN_CHANGES) * inputs + len(_OFFSETS) + 1
        evidence = np.zeros((len(plant.sensor), faults))
        return cls(np.zeros((order, 1 + inputs)), plant.unknown, evidence, np.float64(0), np.False_)


class Reading(NamedTuple):
    y: Float[EitherArray, "*time outputs"]  #: less any season
    u: Float[EitherArray, "*time inputs"]
    scale: Float[EitherArray, "*time outputs"]


def step(plant: Plant, health: Health, reading: Reading) -> Health:
    xp = host.namespace(plant, health, reading)
    a, b, c, d = plant.system
    core = len(plant.process)
    centred = reading.u - plant.u_offset
    inputs = xp.column_stack([centred, xp.diag(centred)])
    observed = xp.isfinite(reading.y)
    scale = xp.where(observed, reading.scale, 1)

    # The first column is the error. Each other is what an input's gain would add to it, if that were doubled.
    outputs = c @ health.means + d @ inputs
    errors = xp.where(observed, reading.y - plant.y_offset - outputs[:, 0], 0)
    errors = errors - plant.periods * xp.round(errors / xp.where(plant.periods > 0, plant.periods, 1))
    errors = xp.column_stack([errors, -outputs[:, 1:]])
    cross = health.covariance @ c[:, :core].T
    spread = c[:, :core] @ cross + xp.diag(plant.sensor * scale**2)
    sizes = xp.clip(errors / xp.sqrt(xp.abs(xp.diag(spread)))[:, None], -1e6, 1e6)

    # A suspect reading is a gap. It may show a jump, so the state grows as uncertain as it is large.
    is_used = observed & (xp.abs(sizes[:, 0]) < _SUSPECT)
    doubt = xp.where(is_used, 0, sizes[:, 0] ** 2).max()
    noise_factor = xp.where(plant.shared.any(), scale[0] ** 2, 1)  # in an ARMAX model w is v
    shared = noise_factor * plant.shared
    moved = a[:core, :core]
    masked = xp.where(xp.outer(is_used, is_used), spread, xp.eye(len(c)))
    gain = xp.linalg.solve(masked, ((moved @ cross + shared) * is_used[None]).T).T
    closed = moved - gain @ c[:, :core]
    covariance = closed @ health.covariance @ closed.T + gain * (plant.sensor * scale**2)[None] @ gain.T
    covariance += noise_factor * plant.process - gain @ shared.T - shared @ gain.T
    covariance += doubt * (plant.process + plant.unknown / _UNKNOWN)
    is_young = health.age < len(a)
    is_lost = (health.age < len(a) - core) | ~(xp.abs(covariance).max() < 1e6 * plant.unknown.max())

    means = a @ health.means + b @ inputs + xp.vstack([gain @ errors, xp.zeros((len(a) - core, errors.shape[1]))])
    ratios = xp.where((observed & ~is_young)[:, None], _log_ratios(sizes[:, :1], -sizes[:, 1:]), 0)
    evidence = xp.clip(health.evidence + ratios, 0, _MOST_EVIDENCE)
    return Health(
        means=xp.where(xp.abs(means) < 1e100, means, 0),
        covariance=xp.where(is_lost, plant.unknown, (covariance + covariance.T) / 2),
        evidence=evidence,
        age=health.age + is_young,
        is_alarmed=evidence.max() > xp.where(health.is_alarmed, _ALARM / 4, _ALARM),
    )


def _log_ratios(error: Float[EitherArray, "outputs 1"], effects: Float[EitherArray, "outputs inputs"]) -> EitherArray:
    xp = host.namespace(error)

    def cost(error: EitherArray) -> EitherArray:
        return (_NU + 1) / 2 * xp.log1p(error**2 / _NU)

    shifted = [error - change * effects for change in _GAIN_CHANGES] + [error - offset for offset in _OFFSETS]
    costs = xp.hstack([cost(xp.hstack(shifted)), cost(error / _WIDENING) + np.log(_WIDENING)])
    return xp.clip(cost(error) - costs, -_MOST_FROM_ONE, _MOST_FROM_ONE)


def alarms(plant: Plant, record: Reading) -> Bool[np.ndarray, " time"]:
    """Follow a whole log."""
    health = Health.first(plant)
    samples = len(record.y)
    flags = []
    with host.working():
        if samples < _CHUNK:
            for row in zip(*record, strict=True):
                health = step(plant, health, Reading(*row))
                flags.append(health.is_alarmed)
            return np.array(flags)
        for start in range(0, samples, _CHUNK):
            rows = np.minimum(start + np.arange(_CHUNK), samples - 1)
            health, chunk = _scan(plant, health, Reading(*(field[rows] for field in record)))
            flags.append(chunk)
    return np.concatenate(flags)[:samples]


@jax.jit
def _scan(plant: Plant, health: Health, record: Reading) -> tuple[Health, Bool[EitherArray, " time"]]:
    def take(health: Health, reading: Reading) -> tuple[Health, EitherArray]:
        health = step(plant, health, reading)
        return health, health.is_alarmed

    return jax.lax.scan(take, health, record)
