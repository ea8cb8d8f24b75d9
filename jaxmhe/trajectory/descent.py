"""Safeguarded Newton steps on many trajectories at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmhe.models.kalman import System
from jaxmhe.trajectory.problem import Errors, Path, Problem, cost, step
from jaxmhe.window.newton import next_caution


class Descent(NamedTuple):
    """A finished one has a `caution` of NaN, which makes every further step fail."""

    path: Path
    cost: Float[Array, " lane"]
    caution: Float[Array, " lane"]
    steps: Float[Array, " lane"]  #: negated once the descent has converged

    @property
    def busy(self) -> Bool[Array, " lane"]:
        return ~jnp.isnan(self.caution)


def begin(problem: Problem, start: Errors, wanted: Bool[Array, " lane"]) -> Descent:
    """A start is a guess at the errors. It need not be a trajectory, since the first step uses only its weights."""
    path = Path(jnp.zeros_like(problem.samples.drive), start, jnp.zeros_like(problem.arrival.mean))
    zero = jnp.zeros_like(path.pull[0])
    return Descent(path, zero + jnp.inf, jnp.where(wanted, zero + 1, jnp.nan), zero)


def newton_step(system: System, problem: Problem, max_steps: int, now: Descent) -> Descent:
    path, is_minimum = step(system, problem, now.path.errors, now.caution)
    value, noise = cost(problem, path), rounding(problem, path)
    accept = is_minimum & (value <= now.cost + noise * (1 + now.cost)) & jnp.isfinite(value)
    return judged(now, path, value, accept, noise, max_steps)


def judged(
    now: Descent, path: Path, value: Array, accept: Array, noise: Array, max_steps: int, ready: Array | bool = True
) -> Descent:
    """The descent after a trial step. It can converge only if it is `ready`."""
    eps = jnp.finfo(value.dtype).eps
    sensor, process = (
        (new - old) ** 2 / (1 + new * new) for new, old in zip(path.errors, now.path.errors, strict=True)
    )
    square = jnp.nan_to_num(sensor).max((0, 1)) + jnp.nan_to_num(process).max((0, 1))
    converged = accept & ready & (square < eps**0.45 + noise**2) & (now.caution < 0.01)
    steps, caution = now.steps + now.busy, next_caution(now.caution, accept, square)
    return Descent(
        jax.tree.map(lambda new, old: jnp.where(accept, new, old), path, now.path),
        jnp.where(accept, value, now.cost),
        jnp.where(converged | (steps >= max_steps) | (~accept & jnp.isinf(now.cost)), jnp.nan, caution),
        jnp.where(converged, -steps, steps),
    )


def rounding(problem: Problem, path: Path) -> Float[Array, " lane"]:
    """Of an error in units of σ. It is larger where the outputs are far from 0."""
    fitted = problem.samples.y * problem.samples.sharpness - path.errors.sensor
    return 64 * jnp.finfo(fitted.dtype).eps * (1 + jnp.abs(fitted).max((0, 1)))
