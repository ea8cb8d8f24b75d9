"""The search for a window's global minimum.

Each local minimum treats some samples as outliers and fits the rest. So the candidate starts are least-squares fits
to subsets of the window. They are linear in the residuals and cheap to score; only the best few are descended from.
"""

import itertools
import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmhe.window import linalg
from jaxmhe.window.newton import Iterate, Problem, descend

DESCENTS = 4
_SUBSETS = 240
_LEFT_OUT = 32  # later samples have too little leverage to make a minimum of their own
_SAME_BASIN = 20.0  # a squared distance, in σ², within which a start is likely to find a known minimum again


def subset_fits(problem: Problem) -> Float[Array, "state start sample #lane"]:
    """The matrices that take a window's residuals to each candidate start."""
    basis = problem.basis
    samples, size, lanes = basis.shape
    orders, sizes = _subsets(samples, size)
    informative = (basis != 0).any(1)

    def fit(subset: tuple[Array, Array]) -> Array:
        order, size = subset
        rank = jnp.cumsum(informative[order], 0)
        kept = rank <= jnp.where(size > 0, size, rank[-1] + size)
        keep = jnp.zeros((samples, lanes), basis.dtype).at[order].set(kept.astype(basis.dtype))
        normal = linalg.gram(basis, keep) + 8 * jnp.finfo(basis.dtype).eps * linalg.identity(basis)
        normal = normal if problem.penalty is None else normal + problem.penalty
        return linalg.solve(normal, linalg.transposed(basis) * keep)[0]

    return jax.lax.map(fit, (orders, sizes)).swapaxes(0, 1)


def search(
    problem: Problem,
    fits: Float[Array, "state start sample #lane"],
    residuals: Float[Array, "sample lane"],
    max_steps: int,
) -> Iterate:
    """The best of `DESCENTS` descents: from the IF estimate, then from the best start in no basin seen so far."""
    size, count, samples, _ = fits.shape
    starts = linalg.times(fits.reshape(size * count, samples, -1), residuals).reshape(size, count, -1)
    scores = jax.vmap(lambda z: problem.cost(z, residuals - linalg.times(problem.basis, z)), 1)(starts)

    def attempt(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Iterate]:
        start, scores = carry
        found = descend(problem, residuals, start, max_steps)
        near = ((starts - found.z[:, None]) ** 2).sum(0) < _SAME_BASIN
        scores = jnp.where(near, 1e4 + scores, scores)
        choice = scores.argmin(0)
        scores = jnp.where(jnp.arange(count)[:, None] == choice, jnp.inf, scores)
        return (jnp.take_along_axis(starts, choice[None, None], 1)[:, 0], scores), found

    first = problem.influence_step(residuals), jnp.nan_to_num(scores, nan=jnp.inf)
    found = jax.lax.scan(attempt, first, length=DESCENTS)[1]
    # Among equal minima take the earliest that converged, so that rounding does not decide between them.
    cost = jnp.nan_to_num(found.cost, nan=jnp.inf)
    equal = cost <= cost.min(0) + 256 * jnp.finfo(cost.dtype).eps * (1 + cost.min(0))
    winner = jnp.argmax(equal.astype(jnp.int32) + (equal & found.converged), 0)
    return jax.tree.map(lambda part: jnp.choose(winner, part, mode="clip"), found)


@cache
def _subsets(samples: int, size: int) -> tuple[Int[np.ndarray, "start sample"], Int[np.ndarray, " start"]]:
    """Each subset as an order of the samples and how many of the first to keep (0: all, −1: all but the last).

    In that form a subset has the same size however many samples are missing. They are: all samples, all but one, and
    a fixed random choice of those with n and with n + 1 samples.
    """
    random = np.random.RandomState(0)  # its stream is the same in every NumPy release
    everything = np.arange(samples)
    subsets = [(everything, 0)]
    subsets += [(np.append(np.delete(everything, i), i), -1) for i in range(min(samples, _LEFT_OUT))]
    for kept in range(size, min(size + 2, samples - 1)):
        pool = min(samples, max(_LEFT_OUT, 2 * kept))
        if math.comb(pool, kept) <= 10_000:
            every = list(itertools.combinations(range(pool), kept))
            chosen = [every[i] for i in random.permutation(len(every))[: _SUBSETS // 2]]
        else:
            chosen = [random.choice(pool, kept, replace=False) for _ in range(_SUBSETS // 2)]
        subsets += [(np.append(first, random.permutation(np.setdiff1d(everything, first))), kept) for first in chosen]
    orders, sizes = zip(*subsets, strict=True)
    return np.array(orders, np.int32), np.array(sizes, np.int32)
