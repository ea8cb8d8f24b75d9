"""Simulated runs of a model, with placed outliers and the faults of a real log."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe import checks, limits
from jaxmhe.checks import Numbers
from jaxmhe.engine import host, trees
from jaxmhe.engine.recursion import linear_scan
from jaxmhe.models import series
from jaxmhe.models.armax import ARMAX, a_tail, require_model
from jaxmhe.models.polynomials import companion_times
from jaxmhe.models.samplers import Sampler, draws


class Run(NamedTuple):
    """One simulated record, and the truth behind it."""

    y: Float[Array, " time"]  #: the measurements, NaN in a gap
    x: Float[Array, "time state"]
    e: Float[Array, " time"]
    signal: Float[Array, " time"]  #: the noise-free output, which `Estimate.y` estimates
    spikes: Float[Array, " time"]  #: what the sensor added to y
    jumps: Float[Array, " time"]  #: what the first state gained just before it was measured


class Disturbances(NamedTuple):
    """What happens to a run besides its noise. None stands for a kind that never happens."""

    outliers: tuple[Bool[Array, " time"], Float[Array, " time"]] | None
    gap_rate: Float[Array, ""] | None
    spike_rate: Float[Array, ""] | None
    jump_rate: Float[Array, ""] | None
    fault_scale: Float[Array, ""]


def simulate(
    model: ARMAX,
    u: Numbers | None = None,
    *,
    key: PRNGKeyArray,
    steps: int | None = None,
    x0: Numbers | None = None,
    outliers: Mapping[int, float] | None = None,
    gap_rate: Numbers = 0.0,
    spike_rate: Numbers = 0.0,
    jump_rate: Numbers = 0.0,
    fault_scale: Numbers | None = None,
    noise: Sampler | None = None,
) -> Run:
    """Draw one run from the state `x0` (default 0).

    Without `u`, give `steps`: the inputs stay at the operating point. `outliers` maps a time index to the value that
    e takes there. The rates are probabilities per sample; spikes and jumps are N(0, `fault_scale`²), by default 20σ.
    `noise`, a distribution or a function of (key, shape), draws e in place of the model's noise.
    """
    u = driving_inputs(require_model(model), u, steps)
    extras = disturbances(model, len(u), outliers, gap_rate, spike_rate, jump_rate, fault_scale)
    e = None if noise is None else noise_of(noise, key, len(u))
    return draw(model, u, series.initial_state(x0, model, model.a.dtype), extras, key, e)


def noise_of(noise: Sampler, key: PRNGKeyArray, steps: int) -> Float[Array, " time"]:
    return draws(noise, jax.random.fold_in(key, 0), (steps,))


def driving_inputs(model: ARMAX, u: Numbers | None, steps: int | None) -> Float[Array, "time inputs"]:
    steps = None if steps is None else limits.count(steps, "steps")
    if u is not None:
        given = series.inputs(u, model.inputs, steps)
        limits.count(len(given), "The length of u")
        return checks.floats(given, model.a.dtype)
    if steps is None:
        raise ValueError("Give the inputs u, or the number of steps.")
    return jnp.broadcast_to(model.u_offset, (steps, model.inputs))


def placed(outliers: Mapping[int, float], steps: int, dtype: Numbers) -> tuple[Array, Array]:
    """Where the outliers are, and their values (0 elsewhere)."""
    times = np.array([limits.count(time, "An outlier's time index", 0) for time in outliers], int)
    if (times >= steps).any():
        raise ValueError(f"The outlier at index {times.max()} is past the last step, {steps - 1}. Indices start at 0.")
    values = checks.floats(checks.finite([*outliers.values()] or [0], "Each outlier"), dtype)
    where, source = np.isin(np.arange(steps), times), np.zeros(steps, int)
    source[times] = np.arange(len(times))
    return where, host.elementwise(lambda xp, values: xp.where(where, values[source], 0), values)  # pyright: ignore


def disturbances(
    model: ARMAX,
    steps: int,
    outliers: Mapping[int, float] | None,
    gap_rate: Numbers,
    spike_rate: Numbers,
    jump_rate: Numbers,
    fault_scale: Numbers | None,
) -> Disturbances:
    def rate(value: Numbers, name: str) -> Array | None:
        checked = checks.probability(value, name)
        return checked if checks.is_traced(value) or value > 0 else None

    return Disturbances(
        placed(outliers, steps, model.a.dtype) if outliers else None,
        rate(gap_rate, "gap_rate"),
        rate(spike_rate, "spike_rate"),
        rate(jump_rate, "jump_rate"),
        20 * model.noise.sigma if fault_scale is None else checks.positive(fault_scale, "fault_scale"),
    )


@trees.compiled
def draw(
    model: ARMAX,
    u: Float[Array, "time inputs"],
    x0: Float[Array, " state"],
    extras: Disturbances,
    key: PRNGKeyArray,
    e: Array | None = None,
) -> Run:
    """Each kind of fault has its own random stream, so adding one leaves the others, and the noise, as they were."""
    shape = (len(u),)

    def strikes(stream: int, rate: Array) -> Array:
        return jax.random.bernoulli(jax.random.fold_in(key, stream), rate, shape)

    def faults(stream: int, rate: Array | None) -> Array | None:
        if rate is None:
            return None
        size = extras.fault_scale * jax.random.normal(jax.random.fold_in(key, stream + 1), shape, u.dtype)
        return jnp.where(strikes(stream, rate), size, 0).astype(u.dtype)

    e = (noise_of(model.noise, key, len(u)) if e is None else e).astype(u.dtype)
    if extras.outliers is not None:
        e = jnp.where(*extras.outliers, e)
    spikes, jumps = faults(1, extras.spike_rate), faults(3, extras.jump_rate)
    x, signal = respond(model, u, e, x0, jumps)
    y = signal + e if spikes is None else signal + e + spikes
    if extras.gap_rate is not None:
        y = jnp.where(strikes(5, extras.gap_rate), jnp.nan, y)
    none = jnp.zeros_like(e)
    return Run(y, x, e, signal, none if spikes is None else spikes, none if jumps is None else jumps)


def respond(
    model: ARMAX,
    u: Float[Array, "time inputs"],
    e: Float[Array, " time"],
    x0: Float[Array, " state"],
    jumps: Float[Array, " time"] | None = None,
) -> tuple[Float[Array, "time state"], Float[Array, " time"]]:
    """The states and the noise-free output that given inputs and noise produce."""
    u = u - model.u_offset

    def step(gains: tuple[Array, ...], x: Array, sample: tuple[Array, Array, Array | None]) -> tuple[Array, tuple]:
        (a, input_gain, noise_gain), (u, e, jump) = gains, sample
        x = x if jump is None else x.at[0].add(jump)
        return companion_times(a, x) + (input_gain * u).sum(1) + noise_gain * e, (x, x[0])

    x, first = linear_scan(step, (a_tail(model), model.input_gain, model.noise_gain), x0, (u, e, jumps))
    return x, first + (u * model.feedthrough).sum(1) + model.y_offset
