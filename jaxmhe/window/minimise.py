"""The exact minimiser as JAX sees it: how it batches, and its derivative by the implicit function theorem."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.blocks import block_width, map_blocks
from jaxmhe.window import linalg
from jaxmhe.window.newton import Problem, descend
from jaxmhe.window.restarts import search, subset_fits


class Minimum(NamedTuple):
    z: Float[Array, "state lane"]
    steps: Int[Array, " lane"]
    converged: Bool[Array, " lane"]


def minimise(problem: Problem, residuals: Float[Array, "sample lane"], restarts: bool, max_steps: int) -> Minimum:
    if max_steps == 1 and not restarts:  # no minimum, so the step itself is differentiated
        lanes = residuals.shape[1]
        return Minimum(problem.influence_step(residuals), jnp.ones(lanes, jnp.int32), jnp.zeros(lanes, bool))
    found = _solver(restarts, max_steps)(*jax.lax.stop_gradient((problem, residuals)))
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
    """Under `vmap`, the runs' windows join one pool of lanes, so that no run waits for another's slowest window."""
    plain = partial(_in_blocks, restarts=restarts, max_steps=max_steps)
    solver = custom_vmap(lambda problem, residuals: plain(problem, residuals))

    @solver.def_vmap
    def pooled(runs: int, batched: list[Any], problem: Problem, residuals: Array) -> tuple[Minimum, Minimum]:
        samples, lanes = residuals.shape[-2:]
        if any(jax.tree.leaves(batched[0])):  # each run has its own problem
            axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
            found = jax.vmap(plain, axes)(problem, residuals)
        elif problem.basis.shape[-1] == 1:
            found = solver(problem, residuals.swapaxes(0, 1).reshape(samples, runs * lanes))
            found = jax.tree.map(lambda part: jnp.moveaxis(part.reshape(*part.shape[:-1], runs, lanes), -2, 0), found)
        else:  # lanes differ and runs do not: solve one lane of all runs at a time

            def one_lane(parts: tuple[Array, Array | None, Array]) -> Minimum:
                basis, penalty = jax.tree.map(lambda part: part[..., None], parts[:2])
                return solver(Problem(basis, penalty, problem.tail), parts[2].T)

            parts = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), (problem.basis, problem.penalty, residuals))
            found = jax.tree.map(jnp.transpose, jax.lax.map(one_lane, parts))
        return found, jax.tree.map(lambda _: True, found)

    return solver


def _in_blocks(problem: Problem, residuals: Array, *, restarts: bool, max_steps: int) -> Minimum:
    samples, size, designs = problem.basis.shape

    def solve(problem: Problem, fits: Array | None, residuals: Array) -> Minimum:
        if fits is None:
            found = descend(problem, residuals, problem.influence_step(residuals), max_steps)
        else:
            found = search(problem, fits, residuals, max_steps)
        return Minimum(found.z, found.steps, found.converged)

    if designs == 1:
        fits = subset_fits(problem) if restarts else None
        return map_blocks(partial(solve, problem, fits), residuals, block_width(3 * samples + 2 * size * size))

    def own_designs(parts: tuple[Array, Array | None, Array]) -> Minimum:
        block = Problem(parts[0], parts[1], problem.tail)
        return solve(block, subset_fits(block) if restarts else None, parts[2])

    return map_blocks(own_designs, (problem.basis, problem.penalty, residuals), block_width(8 * samples * size))
