"""Starts from which descent reaches a window's global minimum.

Each local minimum treats some samples as outliers and fits the rest, so the candidates are least-squares fits to
subsets of the window. They are linear in the residuals and cheap to score, and only a few are worth a descent.
"""

import itertools
import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmhe.engine import linalg, pieces
from jaxmhe.window.newton import Problem

RESTARTS = 4
_SUBSETS = 96  # of each of two sizes; with the others, an index fits in 8 bits
_EARLY = 32  # later samples have too little leverage to make a minimum of their own
# The cost's shape depends on e/√ν alone, so these thresholds are in that unit. They were set by simulation.
_SAME_BASIN = 8.0  # two starts within this squared distance are likely to end at one minimum
_HOPELESS = 1.25  # a start whose Σ log(1 + e²/ν) is this far above the best one's is dropped


def further_starts(
    problem: Problem, residuals: Float[Array, "sample lane"], wanted: Bool[Array, " lane"]
) -> tuple[Float[Array, "lane restart state"], Bool[Array, "lane restart"]]:
    """More starts for the wanted windows that are in doubt, and which of them deserve a descent."""
    (samples, lanes), (_, size, designs) = residuals.shape, problem.basis.shape
    shared = designs < lanes  # windows with one design share the linear maps from residuals to fits
    maps = subset_fits(problem, jnp.eye(samples, dtype=residuals.dtype)).swapaxes(1, 2) if shared else None

    def candidates(some: Problem, values: Array) -> Array:
        if maps is None:
            one = jax.vmap(lambda lane: subset_fits(some.take(lane[None]), values[:, lane, None])[:, 0], out_axes=-1)
            return one(jnp.arange(values.shape[1]))
        return linalg.times(maps.astype(jnp.float32).reshape(-1, samples, 1), values.astype(jnp.float32))

    def best(lanes: Array) -> tuple[Array, Array]:
        some, values = problem.take(lanes), residuals.take(lanes, 1, mode="clip")
        return screen(some, candidates(some, values).reshape(size, -1, len(lanes)), values)

    none = jnp.zeros((lanes, RESTARTS, size), jnp.float32), jnp.zeros((lanes, RESTARTS), bool)
    numbers = _subsets(samples, size)[1].size * (samples + size + (designs > 1) * 4 * size * size)
    return pieces.where_chosen(best, wanted & in_doubt(problem, residuals), none, numbers)


def in_doubt(problem: Problem, residuals: Float[Array, "sample lane"]) -> Bool[Array, " lane"]:
    """Whether a window may have a second minimum. One that least squares fits closely has no outlier to blame."""
    fit = linalg.times(problem.basis, linalg.times(linalg.transposed(problem.basis), residuals))
    spare = (problem.basis != 0).any(1).sum(0) - problem.basis.shape[1] - 1
    return problem.tail * ((residuals - fit) ** 2).sum(0) > 3 + jnp.clip(spare, 0, 8) / 4


def subset_fits(problem: Problem, values: Float[Array, "sample k"]) -> Float[Array, "state k subset"]:
    """Each subset's fit to each column of `values`, for a problem with one design."""
    basis = problem.basis
    samples, size, _ = basis.shape
    orders, sizes = _subsets(samples, size)
    rank = jnp.cumsum((basis != 0).any((1, 2))[orders], 0)
    kept = rank <= jnp.where(sizes > 0, sizes, rank[-1] + sizes)
    keep = jnp.take_along_axis(kept, np.argsort(orders, 0), 0).astype(basis.dtype)
    normal = linalg.gram(basis, keep) + problem.stiffness + 8 * jnp.finfo(basis.dtype).eps * linalg.identity(basis)
    return linalg.solve(normal, jnp.einsum("si,sk,sl->ikl", basis[..., 0], values, keep, precision="highest"))[0]


def screen(
    problem: Problem, candidates: Float[Array, "state subset lane"], residuals: Float[Array, "sample lane"]
) -> tuple[Float[Array, "restart state lane"], Bool[Array, "restart lane"]]:
    """The cheapest candidates that lie apart from each other, and which of them deserve a descent.

    A ranking needs few digits, so it is made in float32, at twice the speed.
    """
    count = candidates.shape[1]
    problem, candidates, residuals = jax.tree.map(
        lambda part: part.astype(jnp.float32), (problem, candidates, residuals)
    )
    errors = residuals[:, None] - linalg.times(problem.basis, candidates)
    tail = problem.tail
    factors = jnp.pad(1 + tail * errors * errors, ((0, -len(errors) % 4), (0, 0), (0, 0)), constant_values=1)
    first, second, third, fourth = jnp.split(factors, 4)  # four share a logarithm
    scores = linalg.total(jnp.log(first * second * third * fourth)) + 2 * tail / (1 + tail) * problem.prior_cost(
        candidates
    )
    # Positive floats order as their bits do. With the index in the last bits, a plain minimum finds both.
    bits = jax.lax.bitcast_convert_type(jnp.abs(jnp.where(scores < 1e30, scores, 1e30)), jnp.int32)
    keys, taken = bits & -256 | jnp.arange(count, dtype=jnp.int32)[:, None], jnp.iinfo(jnp.int32).max

    starts, chosen, apart = [], [], jnp.asarray(True)
    for _ in range(RESTARTS):
        chosen.append(jnp.where(apart, keys, taken).min(0))
        starts.append(jnp.take_along_axis(candidates, (chosen[-1] & 255)[None, None], 1, mode="clip"))
        apart &= (
            sum((row - start) ** 2 for row, start in zip(candidates, starts[-1], strict=True)) >= _SAME_BASIN / tail
        )
    keys = jnp.stack(chosen)
    scores = jax.lax.bitcast_convert_type(keys, jnp.float32)
    return jnp.stack(starts)[:, :, 0], (keys != taken) & (scores <= scores[0] + _HOPELESS)


@cache
def _subsets(samples: int, size: int) -> tuple[Int[np.ndarray, "sample subset"], Int[np.ndarray, " subset"]]:
    """Each subset as an order of the samples and how many of the first to keep (0: all, −1: all but the last).

    In that form a subset has the same size however many samples are missing. They are: all samples, all but one, and
    a fixed random choice of those with n and with n + 1 samples.
    """
    random = np.random.RandomState(0)  # its stream is the same in every NumPy release
    everything = np.arange(samples)
    subsets = [(everything, 0)]
    subsets += [(np.append(np.delete(everything, i), i), -1) for i in range(min(samples, _EARLY))]
    for kept in range(size, min(size + 2, samples - 1)):
        pool = min(samples, max(_EARLY, 2 * kept))
        if math.comb(pool, kept) <= 10_000:
            every = list(itertools.combinations(range(pool), kept))
            chosen = [every[i] for i in random.permutation(len(every))[:_SUBSETS]]
        else:
            chosen = [random.choice(pool, kept, replace=False) for _ in range(_SUBSETS)]
        subsets += [(np.append(first, random.permutation(np.setdiff1d(everything, first))), kept) for first in chosen]
    orders, sizes = zip(*subsets, strict=True)
    return np.array(orders, np.int32).T, np.array(sizes, np.int32)
