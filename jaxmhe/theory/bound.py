"""The posterior Cramér–Rao bound, by the recursion of Tichavský, Muravchik and Nehorai (1998).

It is the covariance of a Kalman filter in which each noise's variance is the inverse of its Fisher information. A
nonlinear model's slopes are averaged over simulated states.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.engine import factors, host, platform, trees
from jaxmhe.kalman import kernel
from jaxmhe.kalman.kernel import Belief, Readings
from jaxmhe.models import series, simulation
from jaxmhe.models.multivariate import JointNoise
from jaxmhe.models.noise import Noise
from jaxmhe.models.protocol import Model, require_model

Matrix = Float[Array, "state state"]
States = Float[Array, "run state"]


class _Information(NamedTuple):
    """The matrix `rows`ᵀ diag(`precisions`) `rows`."""

    rows: Float[Array, "entry entry"]
    precisions: Float[Array, " entry"]

    def about(self, slopes: Float[Array, "run entry state"]) -> Matrix:
        """Give the mean information on a state that moves the entries by `slopes`."""
        whitened = jnp.einsum("ij,rjs->ris", self.rows, slopes)
        return jnp.einsum("ris,i,rit->st", whitened, self.precisions, whitened) / len(slopes)


def cramer_rao(
    model: Model,
    steps: int,
    prior: Numbers,
    *,
    u: Numbers | None = None,
    x0: Numbers | None = None,
    runs: int = 4096,
    seed: int = 0,
) -> Float[Array, "steps state state"]:
    """Find the posterior Cramér–Rao bound, below which no filter's error covariance can lie.

    With Gaussian noise the Kalman filter of a linear model meets it. With t noise no filter need come close. It is for
    data without gaps or faults. Only a nonlinear model needs the arguments from `u` on.

    Args:
        model: Any model whose process noise does not depend on the state.
        steps: The number of samples.
        prior: The covariance of the Gaussian first state: one variance, one for each state, or a matrix.
        u: The inputs, a row for each sample. Without it they stay at the operating point.
        x0: The mean of the first state. None is 0.
        runs: How many simulated runs the model's slopes are averaged over.
        seed: That of those runs.

    Returns:
        A matrix for each sample, which bounds E (x̂[k] − x[k])(x̂[k] − x[k])ᵀ given the samples up to k.
    """
    equations = require_model(model).equations
    if prior is None:
        raise ValueError("The bound needs the covariance of the first state. If that is unknown, give a wide prior.")
    if equations.has_gain_of_state:
        raise ValueError("This bound needs a process noise whose gain G does not depend on the state.")
    inputs = simulation.driving_inputs(model, u, limits.count(steps, "steps", 1, limits.MAX_STEPS))
    covariance = checks.floats(checks.covariance(prior, "prior", model.order), inputs.dtype)
    mean = series.initial_state(x0, model, inputs.dtype)
    model.check_start(mean, inputs, slopes=True)
    runs = limits.count(runs, "runs", 2)
    numbers = model.order**2 * (len(inputs) + (0 if equations.is_linear else 8 * runs))
    platform.require_room(8 * numbers, "This bound", "Lower steps, or runs.")

    seed = limits.count(seed, "seed", 0, 2**31 - 1)
    arguments = model, inputs, mean, covariance
    runs = 1 if equations.is_linear else runs
    if checks.is_traced(arguments):
        return _bounds(*arguments, jax.random.key(seed), runs)
    with host.working():  # in float32, a wide prior would round the noises away
        bounds = np.asarray(_bounds(*checks.in_precision(arguments, np.float64), jax.random.key(seed), runs))
    if not equations.is_linear:
        _require_finite(bounds)
    return checks.floats(bounds, inputs.dtype)


@trees.compiled
def _bounds(
    model: Model, u: Float[Array, "steps inputs"], x0: Array, prior: Array, key: PRNGKeyArray, runs: int
) -> Float[Array, "steps state state"]:
    equations = model.equations
    sensors = _information(model.sensor_noise)
    process_variances = _inverse_or_zero(_information(model.process_noise).precisions)

    def step(carry: tuple[Matrix, States], item: tuple[Array, PRNGKeyArray]) -> tuple[tuple[Matrix, States], Matrix]:
        predicted, states = carry
        inputs, key = item
        c = jax.vmap(jax.jacfwd(equations.measurement), (0, None))(states, inputs).reshape(runs, -1, model.order)
        a = jax.vmap(jax.jacfwd(equations.without_noise), (0, None))(states, inputs)
        g = equations.g_at(states[0], inputs)
        bound = _updated(predicted, sensors.about(c))

        if model.is_innovation_form:  # y reveals the noise, so the error moves as the observer's does
            return (kernel.transformed(a[0] - g @ c[0], bound), states), bound
        noise = (g * process_variances[None]) @ g.T
        if equations.is_linear:
            return (kernel.transformed(a[0], bound) + noise, states), bound
        w = model.process_noise.sample(key, (runs, *equations.noise_shape))
        return (_predicted(bound, a, noise), jax.vmap(equations.transition, (0, None, 0))(states, inputs, w)), bound

    first_key, noise_key = jax.random.split(key)
    covariance = factors.covariance_matrix(prior, model.order)
    states = x0[None]
    if not equations.is_linear:
        normal = jax.random.normal(first_key, (runs, model.order), x0.dtype)
        states = states + normal @ factors.square_root(covariance, model.order).T
    keys = jax.vmap(jax.random.fold_in, (None, 0))(noise_key, jnp.arange(len(u)))
    return jax.lax.scan(step, (covariance, states), (u, keys))[1]


def _information(noise: Noise) -> _Information:
    """A t noise of d entries has (ν + d)/(ν + d + 2) times the inverse of its scale matrix."""
    if not isinstance(noise, JointNoise):
        precisions = jnp.atleast_1d(noise.information)
        return _Information(jnp.eye(len(precisions), dtype=precisions.dtype), precisions)
    _, decorrelation, variances = factors.ldl(noise.scale)
    is_same_block = np.equal.outer(noise.blocks, noise.blocks)
    sizes = (is_same_block & (variances > 0)[None]).sum(1, dtype=variances.dtype)
    share = (1 + sizes * noise.inverse_nu) / (1 + (sizes + 2) * noise.inverse_nu)
    return _Information(decorrelation, share * _inverse_or_zero(variances))


def _updated(covariance: Matrix, information: Matrix) -> Matrix:
    """Give (`covariance`⁻¹ + `information`)⁻¹. Either may be singular."""
    lower, _, precisions = factors.ldl(information)
    zeros = jnp.zeros_like(precisions)
    updated, _ = kernel.update_all(Belief(zeros, covariance), Readings(lower.T, zeros, precisions, zeros))
    return kernel.symmetric(updated.covariance) + 0 * information  # which keeps a NaN from being dropped


def _predicted(bound: Matrix, slopes: Float[Array, "run state state"], noise: Matrix) -> Matrix:
    """The mean slope moves the bound on. The slopes' spread about it counts as information on the state."""
    spread = slopes - slopes[:1]  # exactly 0 where the transition is linear
    mean_slope = slopes[0] + spread.mean(0)
    _, decorrelation, variances = factors.ldl(noise)
    least = jnp.finfo(bound.dtype).eps * jnp.diagonal(kernel.transformed(mean_slope, bound) + noise)
    process = _Information(decorrelation, _inverse_or_zero(jnp.maximum(variances, least)))
    return kernel.transformed(mean_slope, _updated(bound, process.about(spread - spread.mean(0)[None]))) + noise


def _inverse_or_zero(values: Float[Array, " entry"]) -> Float[Array, " entry"]:
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


def _require_finite(bounds: Float[np.ndarray, "steps state state"]) -> None:
    is_finite = np.isfinite(bounds).all((1, 2))
    if not is_finite.all():
        raise ValueError(
            f"The bound is not finite from sample {is_finite.argmin()}: a simulated run has blown up, or left the "
            "model's domain. Narrow the prior, or guard any root or logarithm."
        )
