"""Simulated runs of a model, with placed outliers and the faults of a real log."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import host, loops, trees
from jaxmhe.engine.exports import exportable
from jaxmhe.engine.recursion import linear_scan
from jaxmhe.models import series
from jaxmhe.models.protocol import Equations, Model, require_model
from jaxmhe.models.samplers import Sampler, draws

_USUAL_FAULT = 20  # in σ
# Each kind of event has random streams of its own, so adding one leaves the others as they were. Faults take two.
_SENSOR_NOISE = 0
_SPIKES = 1
_JUMPS = 3
_GAPS = 5
_PROCESS_NOISE = 6


@exportable
class Run(NamedTuple):
    """One simulated record, and the truth behind it.

    For a state-space model, e is the sensors' noise v, and `jumps` has what each process noise gained on the way into
    the sample.
    """

    y: Float[Array, "time *outputs"]  #: the measurements, NaN in a gap
    x: Float[Array, "time state"]  #: the true states
    e: Float[Array, "time *outputs"]  #: the noise
    signal: Float[Array, "time *outputs"]  #: the noise-free output, which `Estimate.y` estimates
    spikes: Float[Array, "time *outputs"]  #: what the sensor added to y
    jumps: Float[Array, "time *noises"]  #: what the first state gained just before it was measured


class Outliers(NamedTuple):
    is_placed: Bool[Array, " time"]
    values: Float[Array, "time *outputs"]  #: 0 where there is none


class Disturbances(NamedTuple):
    """What happens to a run besides its noise. None stands for a kind that never happens."""

    outliers: Outliers | None
    gap_rate: Float[Array, ""] | None
    spike_rate: Float[Array, ""] | None
    jump_rate: Float[Array, ""] | None
    fault_scale: Float[Array, ""] | None  #: None is 20 times each entry's own σ


class Response(NamedTuple):
    x: Float[Array, "time state"]
    signal: Float[Array, "time *outputs"]


class Draws(NamedTuple):
    """All that chance adds to a run, or to one sample of it. None stands for a kind that never happens."""

    e: Float[Array, "*time outputs"]
    w: Float[Array, "*time noises"]
    spikes: Float[Array, "*time outputs"] | None
    jumps: Float[Array, "*time noises"] | None
    is_missing: Bool[Array, "*time outputs"] | None

    def measured(self, signal: Float[Array, "*time outputs"]) -> Float[Array, "*time outputs"]:
        y = signal + self.e if self.spikes is None else signal + self.e + self.spikes
        return y if self.is_missing is None else jnp.where(self.is_missing, jnp.nan, y)

    def run(self, response: Response) -> Run:
        spikes = jnp.zeros_like(self.e) if self.spikes is None else self.spikes
        jumps = jnp.zeros_like(self.w) if self.jumps is None else self.jumps
        return Run(self.measured(response.signal), response.x, self.e, response.signal, spikes, jumps)


def simulate(
    model: Model,
    u: Numbers | None = None,
    *,
    key: PRNGKeyArray | None = None,
    steps: int | None = None,
    x0: Numbers | None = None,
    outliers: Mapping[int, float] | None = None,
    gap_rate: Numbers = 0.0,
    spike_rate: Numbers = 0.0,
    jump_rate: Numbers = 0.0,
    fault_scale: Numbers | None = None,
    noise: Sampler | None = None,
) -> Run:
    """Draw one run of a model.

    In a state-space model, `outliers` and `noise` set v. Gaps and spikes strike each sensor on its own, and jumps each
    entry of w.

    Args:
        model: Any model.
        u: The inputs, a row for each sample. Without it they stay at the operating point.
        key: A JAX random key. Without one, the run has no noise.
        steps: The number of samples. It is needed without `u`.
        x0: The first state. None is 0.
        outliers: Maps a time index to the value that e takes there: one for all sensors, or one for each.
        gap_rate: The probability that a sample is missing.
        spike_rate: The probability that a measurement gains N(0, `fault_scale`²).
        jump_rate: The probability that the process gains the same.
        fault_scale: The size of spikes and jumps. None is 20σ.
        noise: A distribution, or a function of (key, shape), that draws e in place of the model's noise.

    Returns:
        The measurements, and the truth behind them.
    """
    inputs = driving_inputs(require_model(model), u, steps)
    events = disturbances(model, len(inputs), outliers, gap_rate, spike_rate, jump_rate, fault_scale)
    if key is None and (noise is not None or any(rate is not None for rate in events[1:4])):
        raise ValueError("Noise, gaps, spikes and jumps are random, so they need a key, such as jax.random.key(0).")
    e = None if noise is None or key is None else noise_of(noise, key, (len(inputs), *model.output_shape))
    x0 = series.initial_state(x0, model, model.dtype)
    model.check_start(x0, inputs, slopes=False)
    run = draw(model, inputs, x0, events, key, e)
    if not model.equations.is_linear and not checks.is_traced(run):
        _warn_if_undefined(run)
    return run


def _warn_if_undefined(run: Run) -> None:
    is_finite = np.isfinite(np.asarray(run.x)).all(1) & np.isfinite(np.asarray(run.signal)).all(1)
    if not is_finite.all():
        warnings.warn(
            f"The run is not finite from sample {is_finite.argmin()}: it has blown up, or the noise has pushed it out "
            "of the model's domain. Guard any root or logarithm, as in jnp.sqrt(jnp.maximum(x, 1e-9)).",
            RuntimeWarning,
            stacklevel=3,
        )


def noise_of(noise: Sampler, key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "time *outputs"]:
    return draws(noise, jax.random.fold_in(key, _SENSOR_NOISE), shape)


def driving_inputs(model: Model, u: Numbers | None, steps: int | None) -> Float[Array, "time inputs"]:
    if steps is not None:
        steps = limits.count(steps, "steps")
    if u is not None:
        inputs = series.inputs(u, model.inputs, steps)
        limits.count(len(inputs), "The length of u")
        return checks.floats(inputs, model.dtype)
    if steps is None:
        raise ValueError("Give the inputs u, or the number of steps.")
    return jnp.broadcast_to(model.u_offset, (steps, model.inputs))


def placed(outliers: Mapping[int, float], steps: int, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> Outliers:
    times = np.array([limits.count(time, "An outlier's time index", 0) for time in outliers], int)
    if (times >= steps).any():
        raise ValueError(f"The outlier at index {times.max()} is past the last step, {steps - 1}. Indices start at 0.")

    def checked(value: Numbers) -> Numbers:
        value = checks.finite(value, "Each outlier")
        if value.shape not in ((), shape):
            advice = "Give one number, or one for each sensor." if shape else "Give one number."
            raise ValueError(f"An outlier has shape {value.shape}. {advice}")
        return value.astype(dtype) * np.ones(shape, dtype)

    values = checks.floats([checked(value) for value in (0, *outliers.values())], dtype)
    source = np.zeros(steps, int)
    source[times] = 1 + np.arange(len(times))
    return Outliers(source > 0, host.elementwise(lambda _, values: values[source], values))  # pyright: ignore


def disturbances(
    model: Model,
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

    # With one noise the default is one number, and a study's checkpoint is identified by it.
    usual = _USUAL_FAULT * model.sensor_noise.sigma if model.is_innovation_form else None
    return Disturbances(
        placed(outliers, steps, model.dtype, model.output_shape) if outliers else None,
        rate(gap_rate, "gap_rate"),
        rate(spike_rate, "spike_rate"),
        rate(jump_rate, "jump_rate"),
        usual if fault_scale is None else checks.positive(fault_scale, "fault_scale"),
    )


@trees.compiled
def draw(
    model: Model,
    u: Float[Array, "time inputs"],
    x0: Float[Array, " state"],
    events: Disturbances,
    key: PRNGKeyArray | None,
    e: Float[Array, "time *outputs"] | None = None,
) -> Run:
    """Simulate a run from checked arguments. `e` replaces the draws of the sensors' noise."""
    if key is None:
        e = jnp.zeros((len(u), *model.output_shape))
        w = None if model.is_innovation_form else jnp.zeros((len(u), *model.equations.noise_shape), u.dtype)
    else:
        e = sensor_draws(model, key, len(u)) if e is None else e
        w = process_draws(model, key, len(u))
    drawn = all_draws(model, events, key, e.astype(u.dtype), w)  # pyright: ignore[reportArgumentType]
    return drawn.run(in_season(model, respond(model, u, drawn.w, x0, drawn.jumps)))


def in_season(model: Model, response: Response) -> Response:
    if model.season is None:
        return response
    return response._replace(signal=response.signal + model.season.over(len(response.x)).astype(response.x.dtype))


def sensor_draws(model: Model, key: PRNGKeyArray, steps: int) -> Float[Array, "time *outputs"]:
    return noise_of(model.sensor_noise, key, (steps, *model.output_shape))


def process_draws(model: Model, key: PRNGKeyArray, steps: int) -> Float[Array, "time noises"] | None:
    """Draw w. It is None if w is e."""
    if model.is_innovation_form:
        return None
    return model.process_noise.sample(jax.random.fold_in(key, _PROCESS_NOISE), (steps, *model.equations.noise_shape))


def all_draws(
    model: Model,
    events: Disturbances,
    key: PRNGKeyArray,
    e: Float[Array, "time *outputs"],
    w: Float[Array, "time noises"] | None,
) -> Draws:
    """Complete the draws of the noises with outliers, faults and gaps."""

    def faults(stream: int, rate: Array | None, sigma: Array, shape: tuple[int, ...]) -> Array | None:
        if rate is None:
            return None
        scale = _USUAL_FAULT * sigma[None] if events.fault_scale is None else events.fault_scale
        size = scale.astype(e.dtype) * jax.random.normal(jax.random.fold_in(key, stream + 1), shape, e.dtype)
        return jnp.where(jax.random.bernoulli(jax.random.fold_in(key, stream), rate, shape), size, 0)

    if events.outliers is not None:
        e = jax.vmap(jnp.where)(events.outliers.is_placed, events.outliers.values, e)
    w = e if w is None else w
    spikes = faults(_SPIKES, events.spike_rate, model.sensor_noise.sigma, e.shape)
    jumps = faults(_JUMPS, events.jump_rate, model.process_noise.sigma, w.shape)
    if jumps is not None and not model.is_innovation_form:
        jumps = jumps.at[0].set(0)  # a jump comes with w, and none leads into x0
    is_missing = None
    if events.gap_rate is not None:
        is_missing = jax.random.bernoulli(jax.random.fold_in(key, _GAPS), events.gap_rate, e.shape)
    return Draws(e, w, spikes, jumps, is_missing)


def respond(
    model: Model,
    u: Float[Array, "time inputs"],
    w: Float[Array, "time *noise"],
    x0: Float[Array, " state"],
    jumps: Float[Array, "time *noise"] | None = None,
) -> Response:
    """Find the states and the noise-free output that given inputs and process noise produce."""
    equations = model.equations
    if equations.is_linear:
        return linear_scan(_step, equations, x0, (u, w, jumps))
    return loops.scan(partial(_step, equations), x0, (u, with_jumps(w, jumps), None))[1]


def with_jumps(w: Float[Array, "time noises"], jumps: Float[Array, "time noises"] | None) -> Array:
    """Add a state-space model's jumps to its process noise. G may change, so each goes with the w that leads to it."""
    return w if jumps is None else w + jnp.pad(jumps[1:], ((0, 1), (0, 0)))


def _step(equations: Equations, x: Array, sample: tuple[Array, Array, Array | None]) -> tuple[Array, Response]:
    u, w, jump = sample
    if jump is not None:
        x = equations.jumped(x, jump)
    return equations.transition(x, u, w), Response(x, equations.measurement(x, u))
