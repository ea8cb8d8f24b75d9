"""The exact minimiser as JAX sees it: how it batches, and its derivative by the implicit function theorem."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxmhe.blocks import map_batch
from jaxmhe.window import linalg
from jaxmhe.window.newton import Problem
from jaxmhe.window.schedule import Minimum, solve_all


def minimise(problem: Problem, residuals: Float[Array, "sample lane"], restarts: bool, max_steps: int) -> Minimum:
    if max_steps == 1 and not restarts:  # no minimum, so the step itself is differentiated
        lanes = residuals.shape[1]
        return Minimum(problem.influence_step(residuals), jnp.ones(lanes, jnp.int32), jnp.zeros(lanes, bool))
    found = _solver(restarts, max_steps)(*jax.lax.stop_gradient((problem, residuals[..., None])))
    found = jax.tree.map(lambda part: part[..., 0], found)
    return found._replace(z=_stationary(found.z, problem, residuals))


@jax.custom_jvp
def _stationary(z: Float[Array, "state lane"], problem: Problem, residuals: Array) -> Float[Array, "state lane"]:
    """`z`, known to be a minimum, as a function of the problem."""
    return z


@_stationary.defjvp
def _stationary_jvp(primals: tuple[Array, Problem, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The gradient stays zero at a minimum, so dz = −Hessian⁻¹ d(gradient). Where the Hessian is singular, dz = 0."""
    z, problem, residuals = _stationary(*primals), *primals[1:]

    def gradient(problem: Problem, residuals: Array) -> Array:
        return problem.gradient(z, residuals - linalg.times(problem.basis, z))

    hessian = problem.hessian(residuals - linalg.times(problem.basis, z))
    inverse, _ = linalg.solve(hessian, linalg.identity(hessian))
    return z, -linalg.times(inverse, jax.jvp(gradient, (problem, residuals), tangents[1:])[1])


@cache
def _solver(restarts: bool, max_steps: int) -> Callable[[Problem, Array], Minimum]:
    """Solves residuals of shape (sample, time, run). `vmap` over data adds to the runs, which share the problem."""

    def plain(problem: Problem, residuals: Array) -> Minimum:
        return solve_all(problem, residuals, restarts, max_steps)

    solver = custom_vmap(plain)

    @solver.def_vmap
    def batched(size: int, mapped: list[Any], problem: Problem, residuals: Array) -> tuple[Minimum, Minimum]:
        if any(jax.tree.leaves(mapped[0])):
            found = map_batch(plain, size, mapped, problem, residuals)
        else:
            _, samples, time, runs = residuals.shape
            found = solver(problem, jnp.moveaxis(residuals, 0, 2).reshape(samples, time, size * runs))
            found = jax.tree.map(lambda part: jnp.moveaxis(part.reshape(*part.shape[:-1], size, runs), -2, 0), found)
        return found, Minimum(*[True] * 3)  # pyright: ignore[reportArgumentType]

    return solver
